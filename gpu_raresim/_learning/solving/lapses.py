"""States in which a fit of log h is far below what it says itself one step ahead.

Chains are thinned there, so an ensemble seldom shows the error, and a job meets it as a rare huge
family or not at all. Trying single steps finds these states at little cost.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.sampling.successors import select

_TOO_LOW = 4.0
"""A lesser factor may be the noise of the steps that were tried."""
_ROUNDS_KEPT = 3


class Lapse(NamedTuple):
    """For each of some states."""

    chains: Table
    rows: Floats
    logs: Floats  # what log h should be
    shares: Floats  # of the answer


class Lapses(deque[Lapse]):
    """Those of the last few rounds."""

    def __init__(self) -> None:
        super().__init__(maxlen=_ROUNDS_KEPT)

    def note(self, fit: Lapse, ahead: Floats) -> None:
        """Given the fit in some states, and the factors by which one step ahead exceeds it."""
        if len(low := np.flatnonzero((ahead > _TOO_LOW) & np.isfinite(ahead))):
            logs, shares = fit.logs[low] + np.log(ahead[low]), fit.shares[low] * ahead[low]
            self.append(Lapse(select(fit.chains, low), fit.rows[low], logs, shares))
        elif self:
            self.popleft()
