"""The importance of listed states under a limit: the backward equation, from the limit to 0."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gpu_raresim import _clock
from gpu_raresim._engine import Floats
from gpu_raresim._learning.solving import linear
from gpu_raresim._learning.solving.axes import TIME_KNOTS
from gpu_raresim._model import Form

_MOST_PRODUCTS, _OVERHEAD = 1e9, 10_000
"""Multiplications for a few seconds, and those that take as long as to call a product at all."""
_STIFF_JUMPS, _MOST_IMPLICIT_STEPS, _SOLVE_COST = 2000, 512, 4
_OCTAVES = (10, 40)
_EXTRA_JUMPS = 24
"""Between two knots of time, a rare path makes up to so many more jumps than a usual one."""
_LOG_UNIT = 450.0
"""Values are scaled up by this much, which keeps 1e-500 within the range of a float."""


class Listed(NamedTuple):
    """A chain on the listed states, and what it pays."""

    inner: linear.Sparse  # the chances of the jumps between them
    beyond: Floats  # the chance of a jump to a state that is not listed
    hit: Floats  # the chance of a jump into the target's region
    total: Floats  # the rate of all jumps
    pays: Floats  # the size of the payoff; with a target, 1 in its region

    def within(self, kept: np.ndarray) -> "Listed":
        """On these states alone. A jump to one of the others ends the path."""
        return Listed(self.inner[kept][:, kept], *(column[kept] for column in self[1:]))

    @property
    def moves(self) -> linear.Sparse:
        """A jump out of the list counts as staying put, as a look-up beyond the table does."""
        return self.inner + linear.diagonal(self.beyond)

    @property
    def misses(self) -> linear.Sparse:
        """The moves that do not lead into the target's region."""
        unlisted = np.maximum(self.hit - self.inner @ self.pays, 0) if self.pays.any() else 0.0
        outside = self.inner @ linear.diagonal(1 - self.pays)
        return outside + linear.diagonal(np.maximum(self.beyond - unlisted, 0))


def solve(form: Form, chain: Listed, count: int) -> tuple[Floats, Floats] | None:
    """About `count` knots of what is left, and the log importance by state and knot.

    None if the chain is stiff, and too wide for implicit steps.

    No knot has nothing left. A logarithm interpolated from there would starve the last jumps.
    """
    for span in (form.time_limit - form.opens, form.opens) if form.time_limit else ():
        octaves = _stiff_octaves(chain.inner, span * chain.total.max())
        if octaves and not linear.affords(chain.inner, octaves):
            return None
    count = min(count, int(_MOST_PRODUCTS / (4 * _EXTRA_JUMPS * (chain.inner.nnz + _OVERHEAD))))
    log_unit = _LOG_UNIT - (0.0 if form.target else math.log(chain.pays.max()))
    log_unit = min(log_unit, 700.0)
    course = _in_time if form.time_limit else _in_steps
    knots, columns = zip(
        *course(form, chain, math.exp(log_unit), max(count, TIME_KNOTS)), strict=True
    )
    if len(knots) == 1:  # an axis needs two
        knots, columns = (knots[0], 2 * knots[0]), 2 * columns
    return np.array(knots, float), np.log(np.maximum(np.column_stack(columns), 0)) - log_unit


def _in_steps(form: Form, chain: Listed, unit: float, count: int) -> Iterator[tuple[float, Floats]]:
    assert form.horizon
    moves, stuck, h = chain.moves, chain.total == 0, np.zeros(len(chain.hit))
    if form.accrues:
        paying, gain = moves, chain.pays / np.where(stuck, np.inf, chain.total)
    else:
        paying, gain = chain.misses, chain.hit + stuck * chain.pays
        moves = moves + linear.diagonal(stuck + 0.0)
    # A step that arrives just as the window opens counts.
    waits = max(int(form.opens) - (not form.accrues), 0)
    done = 0
    for span, onward, paid in ((form.horizon - waits, paying, unit * gain), (waits, moves, 0.0)):
        marks = _marks(span, count)
        for left in range(1, span + 1):
            h = onward @ h + paid
            if left in marks:
                yield done + left, h
        done += span


def _marks(steps: int, count: int) -> set[int]:
    """Numbers of steps, that crowd where few are left: the importance falls ever faster there."""
    order = np.arange(1, count + 1)
    return set((order + np.rint(max(steps - count, 0) * (order / count) ** 2)).astype(int).tolist())


def _in_time(form: Form, chain: Listed, unit: float, count: int) -> Iterator[tuple[float, Floats]]:
    assert form.time_limit
    window, rates, h = form.time_limit - form.opens, chain.total, np.zeros(len(chain.hit))
    settled = np.zeros(len(h), bool) if form.accrues else chain.pays > 0
    if window:
        moves, gain = (
            (chain.moves, chain.pays) if form.accrues else (chain.misses, rates * chain.hit)
        )
        for left, h in _course(moves, rates, np.zeros(len(rates)), unit * gain, window, count):
            yield left, np.where(settled, unit, h)
    if form.opens:
        h = np.where(settled, unit * chain.pays, h)
        for left, column in _course(chain.moves, rates, h, 0 * h, form.opens, count):
            yield window + left, column


def _course(
    moves: linear.Sparse, rates: Floats, h: Floats, gain: Floats, span: float, count: int
) -> Iterator[tuple[float, Floats]]:
    """Solve h' = rates (moves h - h) + gain over this span, and give h at knots.

    The time is cut into octaves, down to where even the fastest state seldom jumps. Each has even
    knots, the late ones more, and is solved by uniformisation unless it holds too many jumps.
    """
    fastest, identity = max(rates.max(), 1 / span), linear.diagonal(np.ones(len(h)))
    change = linear.diagonal(rates) @ moves - linear.diagonal(rates)
    onward, cost = identity + change / fastest, moves.nnz + _OVERHEAD
    octaves = int(np.clip(math.ceil(math.log2(TIME_KNOTS * span * fastest)), *_OCTAVES))
    stiff = _stiff_octaves(moves, span * fastest)
    steps = min(_MOST_PRODUCTS / (_SOLVE_COST * cost * (stiff + 1)), _MOST_IMPLICIT_STEPS)
    for octave in range(octaves, -1, -1):
        end = span / 2**octave
        length = end if octave == octaves else end / 2
        knots = 1 if octave == octaves else round(count * max(0.75**octave / 5, 1 / TIME_KNOTS))
        gap = length / knots
        if is_stiff := octave < stiff:
            parts = math.ceil(steps / knots)
            implicit = linear.solver(identity - change * (gap / parts), dominant=True)
        for knot in range(knots - 1, -1, -1):
            _clock.check()
            if is_stiff:  # Euler's implicit scheme stays positive, so tiny values keep their digits
                for _ in range(parts):
                    h = implicit(h + gain * (gap / parts))
            else:
                h = _uniformised(onward, h, gain / fastest, gap * fastest)
            yield end - knot * gap, h


def _stiff_octaves(moves: linear.Sparse, jumps: float) -> int:
    """How many of them are too long to uniformise, if the whole span holds so many jumps."""
    most = min(_STIFF_JUMPS, _MOST_PRODUCTS / (moves.nnz + _OVERHEAD) / 2)
    return math.ceil(math.log2(max(jumps / 2 / most, 1)))


def _uniformised(onward: linear.Sparse, h: Floats, gain: Floats, mean: float) -> Floats:
    """After a Poisson number of steps."""
    counts = np.arange(math.ceil(mean + 6 * math.sqrt(mean)) + _EXTRA_JUMPS)
    first, *chances = np.exp(counts * math.log(mean) - mean - special.gammaln(counts + 1))
    term, h = h, first * h
    for chance in chances:
        term = onward @ term + gain
        h += chance * term
    return h
