"""Numbers that describe a path, whatever the method that made it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_raresim._compiler import cast, loops
from gpu_raresim._dynamics import Columns, Process, Transition
from gpu_raresim._engine import Floats
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import normal, vectors

NO_FORECASTS: Floats = np.zeros((0, 0, 0))
_LARGE = 1e300


def progress(process: Process, chain: Columns) -> Any:
    """The score, or else the size of the payoff. It is finite, or None if there is neither."""
    value = process.score(chain, False)
    if value is None and process.form.payoff:
        value = payoff_size(process, chain)
    return None if value is None else finite(value)


def finite(value: Any) -> Any:
    return np.fmin(np.fmax(value, -_LARGE), _LARGE)


def payoff_size(process: Process, chain: Columns) -> Any:
    """That of the whole problem, in any state: 0 where the payoff has no meaning."""
    (payoff,) = Process.payoffs(process, chain, False)
    return np.fmin(np.fmax(abs(payoff), 0.0), _LARGE)


def margins(process: Process, chain: Columns) -> list[Any]:
    """Each changes its sign where an outcome within the target or the payoff flips."""
    outcome = process.form.target or process.form.payoff
    return process.state(chain).margins(outcome) if outcome else []


def forecasts(process: Process, chain: Columns, table: Floats, left: Any = None) -> list[Any]:
    """Of each margin when payment opens, in units of the forecast's error.

    The table goes by knot of the time left and by margin. A row has the coefficients of the fields
    and of the margin as it is now, and then a constant.
    """
    if not table.size:
        return []
    place = knot_of(process, process.left(chain) if left is None else left, len(table))
    knot, (_, count, size) = cast(place, INT), table.shape
    state = loops.each(_bounded, state_of(process, chain))

    def read(rows: Floats, k: int, margin: Any) -> Any:
        rows, row = rows.reshape(-1, size), knot * count + k
        own = vectors.dot(rows[:, -2:], row, [_bounded(margin), 1.0])
        return own + vectors.dot(rows[:, :-2], row, state)

    found = []
    for k, margin in enumerate(margins(process, chain)[:count]):
        found.append(read(table, k, margin))
        if not _is_by_step(process, len(table)):
            found[k] = found[k] + (place - knot) * read(np.diff(table, axis=0, append=0), k, margin)
    return found


def _bounded(value: Any) -> Any:
    return np.clip(value, -1e100, 1e100)


def _is_by_step(process: Process, knots: int) -> bool:
    return not process.time_limit and knots == process.form.opens + 2


def knot_of(process: Process, left: Any, knots: int) -> Any:
    """From 0 where payment opens to below the last knot.

    Each step has its own if there are as many. Otherwise they lie closer near 0.
    """
    form = process.form
    wait = np.clip(left - ((form.limit or 0) - form.opens), 0.0, form.opens)
    if _is_by_step(process, knots):
        return wait
    return np.sqrt(wait * (1 / (form.opens or 1))) * (knots - 1.000001)


def inputs(process: Process, chain: Columns, table: Floats, left: Any = None) -> list[Any]:
    """What a network reads: fields, `progress`, `margins`, their `forecasts`, and `clocks`."""
    own, limit = progress(process, chain), process.form.limit
    values = [*state_of(process, chain), *([] if own is None else [own]), *margins(process, chain)]
    values += forecasts(process, chain, table, left)
    return (
        values + clocks(process.left(chain) if left is None else left, limit) if limit else values
    )


def clocks(left: Any, limit: float) -> list[Any]:
    """What is left, on three scales, since h changes fastest near the limit."""
    share = np.maximum(left * (1 / limit), 0.0)
    return [share, np.sqrt(share), np.log(share + 1e-3)]


def state_of(process: Process, chain: Columns) -> list[Any]:
    return [cast(chain[name], float) for name in process.fields]


class Recorded(Process):
    """A process whose chains remember what the last state may not show.

    "rise" is the largest gain of `progress` in one step. "rarest" is about minus the log of the
    chance of the most extreme draw; it stays 0 on a `JumpChain`, whose uniforms mean what a method
    makes of them.
    """

    def __init__(self, process: Process) -> None:
        vars(self).update(vars(process))
        self.columns = process.columns | {"rise": FLOAT, "rarest": FLOAT}
        self.start = process.start | {"rise": -_LARGE, "rarest": 0.0}

    def _move(self, chain: Columns, u: Sequence[Any]) -> tuple[Transition, Any]:
        moved, motion = super()._move(chain, u)
        rise, rarest = chain["rise"], chain["rarest"]
        if (before := progress(self, chain)) is not None:
            rise = np.maximum(rise, progress(self, moved.chain) - before)
        if not self.runs_in_time:
            odds = loops.each(lambda z: np.exp(np.minimum(0.5 * z * z, 690.0)), normal.scores(u))
            rarest = np.maximum(rarest, np.log(vectors.dot(np.ones((1, len(u))), 0, odds)))
        return moved._replace(chain=moved.chain | {"rise": rise, "rarest": rarest}), motion
