"""Fitting the tail draws of a step to a fit of log h: in which lanes, how far, and in which states.

Each pass tries one tail draw from each of some states. Its *stake* is what it adds to h there, as
a share of that, where the shift alone would make it far too seldom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.network import Network
from gpu_raresim._learning.proposals.network import Shift
from gpu_raresim._learning.solving.committor import Committor
from gpu_raresim._learning.solving.descent import Trainer
from gpu_raresim._learning.solving.soap import Singles
from gpu_raresim._learning.solving.tilting import Tilting
from gpu_raresim._learning.solving.tree import rows_of
from gpu_raresim._numerics import vectors
from gpu_raresim._pilots import Pilot
from gpu_raresim._simulation.grouped_draws import GroupedDraws
from gpu_raresim._simulation.tail_draws import TailDraws

# Budgets.
_STEPS, _RATES, _WIDTH, _OWN_LANES = 80, (1e-2, 2e-4), 12, 3

# Thresholds.
_UNCOVERED = 8.0
"""A draw needs the tail law if, without that, it would raise its chain's stake so many times."""
_MOST_STAKE = 100.0
"""A fit that is far too low in one state must not decide for all."""
_MARGIN = 3.0
"""Too few tail draws cost far more than too many, so the odds are so many times the stake."""
_LEAST_IN_A_PATH = 0.02
_SURE = 6.0
"""A shift moves only by what exceeds the root of this in standard errors."""


class _Tried(NamedTuple):
    """A tail draw from each of some states."""

    shift: Shift
    cells: np.ndarray
    lanes: np.ndarray
    scores: Sequence[Floats]
    gains: Floats  # h after the step, over h before it


class TailOdds:
    """`draws` and the `network` of their odds follow a `value` and its `tilting`."""

    def __init__(
        self,
        pilot: Pilot,
        value: Committor,
        tilting: Tilting,
        reach: float,
        rng: np.random.Generator,
    ) -> None:
        self._pilot, self._value, self._tilting, self._rng = pilot, value, tilting, rng
        uniforms = pilot.process().uniforms
        self._even = TailDraws.within(reach, uniforms, pilot.axes, spare=1)
        own = min(_OWN_LANES, self._even.masses.shape[2] - 1)
        self.draws = GroupedDraws.of(self._even, range(own), np.zeros((own + 1, uniforms)))
        self._trainer = Trainer(value.sample, value.fields, own + 1, 3.0, 0.01, rng, _WIDTH)
        self._trainer.raise_by(-4.0)

    @property
    def network(self) -> Network:
        return self._trainer.network

    def learn(self, chains: Table, length: float) -> None:
        """For paths of about this length."""
        if self._pilot.process().has_jumps:  # there the tilt can favour any jump
            return
        rows, draws, least = rows_of(self._pilot, chains), self.draws, _LEAST_IN_A_PATH / length
        shift, cells, lanes, scores, gains = self._tried(chains, rows)
        along = vectors.inner(shift.way, scores)
        is_uncovered = gains > _UNCOVERED * shift.density(along)
        stakes = np.where(
            is_uncovered, gains / draws.density(draws.masses.tolist(), scores, along), 0.0
        )
        stakes = np.minimum(np.nan_to_num(stakes), _MOST_STAKE)
        self.draws = self._refitted(cells, lanes, np.array(scores), stakes)
        wanted = _MARGIN * stakes[:, None] * self.draws.groups.T[lanes] + least

        def slope(out: Singles, rows: np.ndarray) -> Floats:
            odds = np.exp(np.minimum(out, 5.0))
            return (odds - wanted[rows]) / np.sqrt(odds + least)

        self._trainer.fit(self._trainer.standardised(rows), slope, _STEPS, _RATES)

    def ahead(self, chains: Table, rows: Floats) -> Floats:
        """What tail draws add to h, as a factor on the fit, by one from each state."""
        shift, _, _, scores, gains = self._tried(chains, rows)
        along, chances = vectors.inner(shift.way, scores), self.draws.masses.tolist()
        return gains / (shift.density(along) + self.draws.density(chances, scores, along))

    def _tried(self, chains: Table, rows: Floats) -> _Tried:
        draws, shift = self.draws, Shift.of(list(self._tilting.network.on(rows).T))
        group, cells, lanes, far = draws.drawn(self._rng.random(len(rows)), draws.masses.tolist())
        noise = list(self._rng.standard_normal((draws.shifts.shape[1], len(rows))))
        scores = shift.drawn(noise, draws.tails, lanes, far, np.False_)
        scores = draws.shifted(scores, group, self._rng.random(len(rows)))
        gains = np.exp(self._tilting.after(chains, scores) - self._value(rows))
        return _Tried(shift, cells, lanes, scores, gains)

    def _refitted(
        self, cells: np.ndarray, lanes: np.ndarray, scores: Floats, stakes: Floats
    ) -> GroupedDraws:
        """The lanes of most mass get a group each. One that had a group keeps it, with its odds."""
        tails, held = self._even.refitted(cells, stakes), self.draws.lanes
        best = np.argsort(-tails.masses.sum(axis=(0, 1)), kind="stable")[: len(held)].tolist()
        new, shifts = [lane for lane in best if lane not in held], self.draws.shifts.copy()
        for k, shift in enumerate(shifts[1:]):
            if held[k] not in best:
                held[k], shift[:] = new.pop(), 0.0
            if (weights := stakes * (lanes == held[k])).any():
                weights /= weights.sum()
                gaps = scores @ weights - shift
                shift += gaps * np.maximum(1 - _SURE * (weights @ weights) / (gaps**2 + 1e-9), 0)
        return GroupedDraws.of(tails, held, shifts)
