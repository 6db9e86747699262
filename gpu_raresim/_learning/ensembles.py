"""The weighted ensembles of a search. They rest on nothing that a method has learned."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_raresim._learning.attempts import attempt
from gpu_raresim._learning.budgets import step_work, thrift
from gpu_raresim._learning.comparing import Paths
from gpu_raresim._learning.goal import Goal
from gpu_raresim._learning.trials import REPLICATIONS
from gpu_raresim._methods import WeightedEnsemble
from gpu_raresim._pilots import Pilot, binning
from gpu_raresim._points import Sobol
from gpu_raresim._simulation import Replication, Setup
from gpu_raresim._simulation.spreading import DEEPEST, Bins
from gpu_raresim._simulation.strata import Restricted
from gpu_raresim._simulation.tail_draws import FARTHEST, TailDraws

_WORK, _SIZES, _NUMBERS_KEPT = 1.5e10, (128, 4096), 2e6
_LEAST_SHARE = 512
"""Fewer chains are not shared among several runs: each gets them all."""
_OVERRUN = 30
"""A run whose paths are this much longer than foreseen is given up."""
_SHALLOWER = 6.5, 4.5
"""The reaches of tail draws for a model that fails beyond them."""
_EDGE, _AT_THE_EDGE = 0.8, 1e-3
"""If draws in the last fifth of the reach carry this share of a mean, more lies beyond."""


class Run(NamedTuple):
    bins: Bins
    followed: np.ndarray  # which directions
    n: int
    found: list[Replication]


class Ensembles:
    """For one problem. Sizes of an answer are logarithms.

    Attributes:
        kept: How many paths a replication may keep.
        is_endless: Ever rarer draws go on adding to a mean.
    """

    def __init__(self, pilot: Pilot, goal: Goal) -> None:
        self._pilot, self._effort, self._length = pilot, goal.effort, 0.0
        self.process = Restricted(pilot.process(), inside=False)
        self._is_mean, self.is_endless = goal.excess or bool(self.process.form.payoff), False
        self.kept = max(int(_NUMBERS_KEPT / REPLICATIONS / len(self.process.columns)), 64)

    def size(self, length: float) -> int:
        """The chains of a replication whose paths take so many steps."""
        work = _WORK * self._effort / (REPLICATIONS * length * step_work(self.process))
        return int(np.clip(work, _SIZES[0] * thrift(self.process) ** 0.5, _SIZES[1]))

    def first(self, log_size: float, length: float) -> list[Run]:
        """With tail draws that reach as far as the answer needs. Empty if the model fails."""
        self._length = float(np.clip(length, 1, self.process.step_limit))

        def reaching(reach: float) -> list[Run]:
            return attempt(partial(self._spread, log_size, self._even(reach))) or []

        reach = binning.reach_for(binning.depth_for(log_size, is_mean=self._is_mean))
        reaches = reach, *_SHALLOWER[: 2 * (not self.process.has_jumps)]
        runs = next(filter(None, map(reaching, reaches)), [])
        while any(self._is_cut_short(run, log_size) for run in runs):
            reach = runs[0].bins.tails.reach
            if reach >= FARTHEST or not (farther := reaching(min(2 * reach, FARTHEST))):
                self.is_endless = True
                break
            runs = farther
        return runs

    def aimed(
        self, run: Run, paths: Paths, inside: np.ndarray, log_size: float, factor: int
    ) -> Run:
        """A larger run, whose tail draws are those that some of this one's paths took."""
        masses = paths.masses(inside)
        # Each replication has one vote, so that a single heavy path does not decide.
        weights = np.nan_to_num(paths.mass[inside] / masses[paths.replication[inside]])
        cells = np.concatenate([paths.chains[name][inside] for name in DEEPEST])
        tails = self._even(run.bins.tails.reach).refitted(cells, np.tile(weights, len(DEEPEST)))
        log_size += math.log(max(masses.mean(), 1.0))
        return self._spread(log_size, tails, factor, run.followed)[0]

    def _even(self, reach: float) -> TailDraws:
        return TailDraws.within(reach, self.process.uniforms, self._pilot.axes)

    def _is_cut_short(self, run: Run, log_size: float) -> bool:
        if not (self.process.form.payoff and (found := Paths.of(run.found, log_size))):
            return False
        edge = found.masses(found.chains["rarest"] > (_EDGE * run.bins.tails.reach) ** 2 / 2)
        return bool(np.median(edge) > _AT_THE_EDGE * max(np.median(found.masses()), 1))

    def _spread(
        self, log_size: float, tails: TailDraws, factor: int = 1, aim: np.ndarray | None = None
    ) -> list[Run]:
        """One pilot places the bins. Without an `aim`, the chains are shared among several runs."""
        depth = binning.depth_for(log_size, is_mean=self._is_mean)
        most, runs = REPLICATIONS * factor * self.size(self._length) // 4, list[Run]()
        with self._pilot.meter.allowing(_OVERRUN * 4 * most * (self._length + 32)):
            placed = binning.place(
                self._pilot, log_size, self._length, depth, tails, min(most, _SIZES[1] // 2), aim
            )
            aims = placed.bins.rarity.apart() if aim is None else [aim]
            n = factor * self.size(max(placed.length, 1))
            n = max(n // len(aims), min(n, _LEAST_SHARE))
            for followed in aims:
                bins = replace(placed.bins, rarity=placed.bins.rarity.along(followed))
                setup = Setup(self.process, Sobol(), n, self.kept)
                simulator = WeightedEnsemble(bins=bins)._simulator(setup)
                runs.append(Run(bins, followed, n, self._pilot.simulate(simulator, REPLICATIONS)))
        return runs
