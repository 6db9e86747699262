"""Huge payments that hang on a field which a method never moves, such as the flag of a fine.

Their chance is so small that an ensemble which seldom gets there is too low by any factor. So a
small estimate of what they add proves nothing, unless its replications agree.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._learning.comparing import Paths, is_measured
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._simulation.features import payoff_size
from gpu_raresim._simulation.strata import Bound

_HUGE = math.log(1e6)
"""Over the answer. Where a smaller payment matters, it is common enough for any ensemble."""
_PATHS = 32


def unmeasured(
    process: Process, own: Paths, others: Sequence[Paths], log_size: float
) -> Iterator[Bound]:
    """Those that some of the other samples have met, and that none has measured."""
    for name in process.fields if process.form.payoff else ():
        if (own.chains[name] != (usual := own.chains[name][0])).any():
            continue
        for sign in (1, -1):
            bound = Bound(name, sign, sign * float(usual))
            met = [(x, sign * (x.chains[name] + 0.0) > bound.level) for x in others]
            if not met or any(is_measured(x.masses(among)) for x, among in met):
                continue
            paths, among = max(met, key=lambda pair: int(pair[1].sum()))
            if among.any():
                picked = np.flatnonzero(among)[:: 1 + among.sum() // _PATHS]
                chains = select(paths.chains, picked)
                without = chains | {name: np.full(len(picked), usual)}
                rise = np.median(payoff_size(process, chains) - payoff_size(process, without))
                if rise > 0 and math.log(rise) > log_size + _HUGE:
                    yield bound
