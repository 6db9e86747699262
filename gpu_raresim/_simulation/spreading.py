"""A weighted ensemble: a fixed number of chains, spread over the orders of magnitude of rarity."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpu_raresim._dynamics import Columns, Learned, Process, Transition
from gpu_raresim._engine import Ensemble, Step, copies
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import wide
from gpu_raresim._simulation import balancing
from gpu_raresim._simulation.features import payoff_size, progress
from gpu_raresim._simulation.flow import Branch, Flow, Held
from gpu_raresim._simulation.rarity import Rarity
from gpu_raresim._simulation.setup import Setup
from gpu_raresim._simulation.tail_draws import TailDraws

DEEPEST = "deepest", "next_deepest"
"""The columns that hold the cells of the two farthest tail draws of a path."""
TAIL_SHARE = 0.3
"""The share of the chains that take a tail draw between two resamplings."""
_MOST_COPIES = 16.0
"""So that one chain, which the pilot did not foresee, cannot push out all the others."""
_PAYMENTS = 4.0
"""A payoff that accrues is paid at one moment, of a path in so many. The others go on."""
_PAYOFFS_SHARE = 4.0
"""Chains that are kept for their payoff get at most as many places as so many levels of rarity."""
_DRAIN_EVERY = 4


@dataclass(frozen=True, eq=False)
class Bins:
    """All that the pilot of a weighted ensemble chooses.

    Attributes:
        rarity: A row for each resampling.
        stride: The steps between two resamplings.
        tails: The law of a tail draw.
        size: About the mean size of what a path pays.
    """

    rarity: Rarity
    stride: int
    tails: TailDraws
    size: float

    def fits(self, process: Process) -> bool:
        shape = self.rarity.usual.mode.shape[1], self.tails.masses.shape[2] - len(self.tails.axes)
        return shape == (len(process.fields), process.uniforms)

    def log_importance(self, process: Process, chain: Columns, row: Any) -> Any:
        log = self.rarity.log(process, chain, row)
        if process.form.payoff is None:
            return log
        # Under a heavy tail, a chain that is too rare for any bin may still carry the mean.
        sizes = np.log(np.maximum(self.rarity.sizes / _PAYOFFS_SHARE, self.size))
        size = np.take(sizes, row, mode="clip")
        return np.maximum(log, np.log(payoff_size(process, chain) + 1e-300) - size)

    def __repr__(self) -> str:
        return f"{self.rarity.rows} resamplings, one in {self.stride} steps"


@dataclass(frozen=True)
class Worth(Learned):
    """An importance that takes every state to be worth the same."""

    log_probability: float

    def __call__(self, x: Any) -> float:
        return self.log_probability


def paying_once(setup: Setup, size: float) -> Setup:
    """A payoff that accrues, as one that each path pays in one state, drawn by what it earns."""
    return setup.guided_by(Worth(math.log(_PAYMENTS * size)))


class Spreading(Flow):
    """The ensemble's loop. After the last row of its bins, chains run on by the true law.

    With `resampling` off it is the same kernel, for a pilot that resamples on its own. The column
    "share" is the chance of a tail draw in each step.
    """

    def __init__(self, setup: Setup, bins: Bins, *, resampling: bool = True) -> None:
        process, self._bins = copy.copy(paying_once(setup, bins.size).process), bins
        process.columns = process.columns | dict.fromkeys(DEEPEST, INT)
        process.start = process.start | dict.fromkeys(DEEPEST, -1)
        setup = replace(setup, process=process)
        self._last = (bins.rarity.rows + 1) * bins.stride if resampling else process.step_limit
        last = float(self._last)
        period = bins.stride + 0.0 if resampling else 2.0**62

        def share(s: Step) -> Any:
            return np.where(s.step < last, s.chain["share"], 1e-30)

        def step(s: Step) -> Transition:
            draw = partial(bins.tails.draw, process, s, share(s))
            return setup.step(s, partial(process.step, draw=draw))

        def branch(s: Step, moved: Transition, weight: Any) -> Branch:
            turns = (s.step + 1.0) / period
            row = np.minimum(s.step // bins.stride, bins.rarity.rows - 1)
            aim = bins.log_importance(process, moved.chain, row)
            extra = balancing.correction(s.params, aim, bins.rarity.depth)
            log, is_due = wide.log(weight) + aim + extra, turns == np.floor(turns)
            expected = np.exp(np.clip(log, -50.0, math.log(_MOST_COPIES)))
            # Later, roulette alone ends the chains that have ceased to matter.
            expected = np.where(s.step < last, expected, np.clip(expected, 0.5, 1.0))
            factor, weight = copies.split(weight, np.where(is_due, expected, 1.0))
            own = {"weight": weight, "aim": aim}
            if not process.has_jumps:
                first, second = (s.chain[name] for name in DEEPEST)
                cell, _ = bins.tails.cell(s, share(s))
                cells = np.maximum(first, cell), np.maximum(second, np.minimum(first, cell))
                own |= zip(DEEPEST, cells, strict=True)
            return Branch(factor, own, guide=progress(process, moved.chain))

        start = {"share": TAIL_SHARE / bins.stride}
        columns = dict.fromkeys(("share", "aim"), FLOAT)
        super().__init__(
            setup, branch, columns, step=step, start=start, hold=True, params=balancing.PARAMS
        )
        self.swells = False

    def _hold_up(self, ensemble: Ensemble, drain: Callable[[], None]) -> Held:
        """Arrivals are taken out often, so that their places go to live chains."""
        stride, last = self._bins.stride, min(self._last, self._setup.process.step_limit)
        corrections = np.zeros((ensemble.size, balancing.KNOTS))
        for turn, first in enumerate(range(0, last, stride), 1):
            params = balancing.packed(corrections)
            end = min(first + stride, last)
            ensemble.advance(self.programs[0], 0, params, first, end, self._setup.n)
            if turn % _DRAIN_EVERY == 0 or end == last:
                drain()
            if not ensemble.live.any():
                break
            corrections = balancing.corrected(corrections, ensemble, self._bins.rarity.depth)
        return Held(last, np.zeros(ensemble.size, bool), balancing.packed(corrections))
