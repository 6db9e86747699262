"""Linear forecasts of each margin at the moment when payment opens, by regression on plain paths.

Until then a margin itself may say little, or mislead: the event may start upstream of it.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._pilots import binning
from gpu_raresim._pilots.genealogy import Shares, stride_for
from gpu_raresim._simulation.features import NO_FORECASTS, knot_of, margins, state_of

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

_PATHS, _KNOTS, _MOST_FIELDS, _MOST_STEPS, _MOST_ROWS = 1024, 24, 64, 4096, 4096
_MOST_OWN_KNOTS = 256
"""Up to so many steps get a forecast each, since a model may read a schedule."""
_ENDED = math.log(0.02)
_RIDGE = 1e-4


def forecasts_of(pilot: "Pilot") -> Floats:
    """The table that `features.forecasts` reads."""
    process = pilot.process()
    count, size = len(margins(process, process.starts())), len(process.fields)
    if not (process.form.opens and count and 1 < size <= _MOST_FIELDS and process.step_limit > 2):
        return NO_FORECASTS
    by_step = not process.time_limit and process.form.opens <= _MOST_OWN_KNOTS
    table = np.zeros((int(process.form.opens) + 2 if by_step else _KNOTS, count, size + 2))

    def unchanged(chains: Table, log_weights: Floats, step: int, found: float) -> Shares | None:
        is_open = np.min(process.now(chains)) >= process.form.opens
        if is_open or step >= _MOST_STEPS or np.logaddexp.reduce(log_weights) < _ENDED:
            return None
        stride = 1 if by_step else stride_for(process, chains, step)
        return Shares(np.ones(len(log_weights)), 0, stride, {"share": np.full(1, 1e-30)})

    blank = binning.blank(process, 0.0, binning.FIRST_DEPTH, pilot.axes, table)
    generations = binning.grown(pilot, blank, _PATHS, unchanged).generations
    if len(generations := [each for each in generations if len(each.log_live)]) < 2:
        return table
    now = [np.array(np.broadcast_arrays(*margins(process, each.live))) for each in generations]
    ends, changes = [x.copy() for x in now], []
    for k in reversed(range(1, len(now))):
        parents = generations[k].picked[generations[k].live["root"]]
        ends[k - 1][:, parents] = ends[k]
        changes.append(now[k] - now[k - 1][:, parents])
    states = np.hstack([state_of(process, each.live) for each in generations])
    places = np.hstack([knot_of(process, process.left(g.live), len(table)) for g in generations])
    # The last state on record is one step short of the end.
    floors = np.quantile(abs(np.hstack(changes)), 0.68, axis=1)
    at_hand, wanted = np.hstack(now), np.hstack(ends)
    for knot, rows in enumerate(table):
        near = np.flatnonzero(abs(places - knot) < 1)
        near = near[:: 1 + len(near) // _MOST_ROWS]
        for k in range(count * (len(near) > 2 * size)):
            known = np.vstack([states[:, near], at_hand[k, near]])
            rows[k] = _standardised_fit(known, wanted[k, near], floors[k])
    # Rounding hides the last bits, in which linear algebra libraries differ.
    return np.nan_to_num(table.astype(np.float32), posinf=0, neginf=0).astype(float)


def _standardised_fit(known: Floats, wanted: Floats, floor: float) -> Floats:
    """The coefficients and the constant, in units of the forecast's error."""
    mean, spread = known.mean(axis=1), known.std(axis=1)
    gain = np.divide(1, spread, where=spread > 1e-9 * abs(mean), out=np.zeros(len(mean)))
    x, y = (known - mean[:, None]) * gain[:, None], wanted - wanted.mean()
    weights = np.linalg.solve(x @ x.T + _RIDGE * len(y) * np.eye(len(x)), x @ y)
    error = np.hypot((y - weights @ x).std(), floor)
    return np.append(weights * gain, wanted.mean() - (weights * gain) @ mean) / error
