"""Trial runs that settle a method's open choices, on random streams of their own."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property

import numpy as np

from gpu_raresim._backends import open_backend
from gpu_raresim._dynamics import Biasing, Process, build_process
from gpu_raresim._engine import Backend, Ensemble, Floats
from gpu_raresim._methods import FixedEffort, Method
from gpu_raresim._model import Problem
from gpu_raresim._numerics import wide
from gpu_raresim._pilots import binning
from gpu_raresim._pilots.climbing import Climbing
from gpu_raresim._pilots.forecasting import forecasts_of
from gpu_raresim._pilots.gradients import axes_of
from gpu_raresim._pilots.meter import Meter
from gpu_raresim._pilots.placing import Placing
from gpu_raresim._pilots.profile import Profile, ScoreImportance
from gpu_raresim._pilots.stepping import Stepping
from gpu_raresim._points import MonteCarlo, Points
from gpu_raresim._simulation.levels import Levels
from gpu_raresim._simulation.replication import Replication
from gpu_raresim._simulation.rounds import SMALLEST, Rounds
from gpu_raresim._simulation.runner import Simulator, replicate
from gpu_raresim._simulation.setup import Setup
from gpu_raresim._simulation.spreading import Bins
from gpu_raresim._simulation.subsets import Moves

_PATHS, _GROWTH, _MOST_PATHS, _MOST_STEPS = 1024, 16, 2**18, 3e7
_GIVE_UP = math.log(1e4)
"""A pilot's path is dropped once it falls to a score this much likelier than the current one."""


class Pilot:
    """Runs trials for one problem, and counts their cost in `steps`.

    What it finds is frozen before the real replications start, so they stay unbiased.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        seed: int,
        processes: Mapping[Biasing | None, Process] | None = None,
    ) -> None:
        self.problem, self.meter, self.seed = problem, Meter(backend), seed
        self._runs, self._placing = 0, Placing(backend)
        self._processes = dict(processes or {})
        self._profiles: dict[Biasing | None, Profile] = {}

    @property
    def steps(self) -> int:
        return self.meter.steps

    def afresh(self) -> "Pilot":
        """One whose runs do not depend on what this one has run. Its steps count here."""
        other = Pilot(self.problem, self._placing.backend, self.seed, self._processes)
        other.meter = self.meter
        return other

    @cached_property
    def axes(self) -> Floats:
        """For tail draws."""
        with np.errstate(all="ignore"):
            return axes_of(self.process())

    @cached_property
    def forecasts(self) -> Floats:
        """Of the margins, for a weighted ensemble and a network."""
        with np.errstate(all="ignore"):
            return forecasts_of(self)

    @cached_property
    def step(self) -> Stepping:
        return Stepping(self)

    def process(self, biasing: Biasing | None = None) -> Process:
        if biasing not in self._processes:
            self._processes[biasing] = build_process(self.problem, biasing)
        return self._processes[biasing]

    def run(
        self,
        method: Method,
        n: int,
        replications: int = 1,
        points: Points | None = None,
        samples: int = 0,
    ) -> list[Replication]:
        """Try a tuned method, and keep up to `samples` states per level and replication."""
        process = self.process(method._biasing)
        setup = Setup(process, points or method._default_points(process), n, samples)
        return self.simulate(method._simulator(setup), replications)

    def simulate(
        self,
        simulator: Simulator,
        replications: int = 1,
        *,
        on_host: bool = False,
        together: bool = False,
    ) -> list[Replication]:
        """`on_host` runs it on the NumPy backend, which needs no kernel.

        Replications that run `together` are one batch, so that they can share their choices.
        """
        self._runs += 1
        shape, before = simulator.shape, self.steps
        backend = (
            open_backend("numpy") if on_host else self._placing.backend_for(shape, replications)
        )
        self.meter.backend = backend
        try:
            if together:
                numbers = np.arange(replications)
                with closing(Ensemble(self.meter, shape, self.seed, self._runs, numbers)) as chains:
                    found = simulator.simulate(chains)
            else:
                found = replicate(simulator, self.meter, self.seed, self._runs, replications)
            # A lock-step that replays a whole path was booked as one step.
            self.meter.spend(max(sum(r.steps for r in found) - (self.steps - before), 0))
            return found
        finally:
            self._placing.book(shape, self.steps - before)

    def profile(self, biasing: Biasing | None = None) -> Profile:
        """How hard each score is to reach, under the proposal if there is one."""
        paths = _PATHS
        while biasing not in self._profiles:
            before = self.steps
            profile = self._climb(biasing, paths)
            paths, cost = paths * _GROWTH, (self.steps - before) * _GROWTH
            # If every path died, more paths may get past that score.
            died = profile.log_target == -math.inf and profile.log_reach[-1] > SMALLEST / 2
            if not died or paths > _MOST_PATHS or cost > _MOST_STEPS:
                self._profiles[biasing] = profile
        return self._profiles[biasing]

    def _climb(self, biasing: Biasing | None, paths: int) -> Profile:
        """One run of adaptive splitting, whose rounds each show a piece of the profile."""
        kill, rounds = int(0.7 * paths), []
        floors: list[tuple[float, float]] = []

        def watch(best: Floats, unit: Floats) -> float:
            ordered, log_unit = np.sort(best[0]), float(wide.log(unit[0]))
            scores, below = np.unique(ordered, return_index=True)
            rounds.append((scores, log_unit + np.log(paths - below), ordered[kill - 1]))
            floors.append((log_unit, scores[0]))
            return max((s for log, s in floors[-64:] if log > log_unit + _GIVE_UP), default=-np.inf)

        self.simulate(Rounds(Setup(self.process(biasing), MonteCarlo(), paths), kill, watch))
        # Above its level, a round is superseded by the next.
        pieces = [(s[s <= level], log[s <= level]) for s, log, level in rounds[:-1]]
        scores, log_reach = map(np.concatenate, zip(*pieces, rounds[-1][:2], strict=True))
        log_target = float(log_reach[-1]) if scores[-1] == np.inf else -math.inf
        finite = np.isfinite(scores)
        if not finite.any():
            return Profile(np.zeros(1), np.zeros(1), log_target)
        return Profile(scores[finite], np.minimum(log_reach[finite], 0.0), log_target)

    def levels(
        self, levels: Levels, biasing: Biasing | None = None, share: float = 0.3
    ) -> tuple[float, ...]:
        if isinstance(levels, Sequence):
            return tuple(levels)
        return () if levels == 0 else self.profile(biasing).levels(levels, share)

    def subsets(self, levels: Levels, biasing: Biasing | None) -> tuple[tuple[float, ...], Moves]:
        found = Climbing(self, biasing).by_levels(levels if isinstance(levels, Sequence) else None)
        assert found.moves
        return found.levels, found.moves

    def bins(self) -> Bins:
        return binning.learned(self)

    def passing(self, levels: Sequence[float], biasing: Biasing | None = None) -> Floats:
        return self.profile(biasing).passing(levels)

    def importance(self, biasing: Biasing | None = None, *, ratio: bool = False) -> ScoreImportance:
        """The log importance of a score, taken as minus the log probability of reaching it.

        With `ratio`, it is divided by the same under the proposal, which leaves the mean
        likelihood ratio still to come.
        """
        process, profile = self.process(biasing), self.profile(biasing)
        end = max(profile.log_target, profile.log_reach[-1])
        levels = profile.levels(min(max(round(-1.5 * end), 30), 250), 0.5)
        knots = {float(profile.scores[0]): 0.0}
        if process.weighted:
            for score, log_reach in self._true_reach(biasing, levels):
                under_proposal = profile.log_reaching([score])[0] if ratio else 0.0
                if score > max(knots) + 1e-9 * abs(score):
                    knots[score] = float(under_proposal - log_reach)
        else:
            knots |= zip(levels, (-profile.log_reaching(levels)).tolist(), strict=True)
        assert process.form.score is not None
        return ScoreImportance(process.form.score, tuple(knots), tuple(knots.values()))

    def _true_reach(
        self, biasing: Biasing | None, levels: tuple[float, ...]
    ) -> Iterator[tuple[float, float]]:
        """Scores, and the log probability of reaching each once the proposal is undone.

        A good proposal makes all scores easy, so its profile cannot place the levels. They are
        spread evenly up to where chains hit, and each is moved to where chains really enter it.
        """
        process = self.process(biasing)

        def entrances(levels: Sequence[float], n: int) -> Iterator[tuple[float, float]]:
            (found,) = self.run(FixedEffort(levels, None, biasing=biasing), n, samples=256)
            for stage, sample in zip(found.stages, found.samples, strict=True):
                if stage.survivors:
                    weights = np.exp(sample["log_weight"] - sample["log_weight"].max())
                    with np.errstate(all="ignore"):
                        score = np.sum(process.score(sample, False) * weights) / weights.sum()
                    if np.isfinite(score):
                        yield float(score), stage.log_probability

        bottom = self.profile(biasing).scores[0]
        top = max([bottom, *levels, *(score for score, _ in entrances(levels, _PATHS))])
        return entrances(sorted({*np.linspace(bottom, top, 65)[1:-1], *levels}), 4 * _PATHS)
