"""The method for a user who named none."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_raresim._dynamics import ImportanceBiasing
from gpu_raresim._learning.fit import LearnedImportance
from gpu_raresim._learning.learner import Lessons, fit_importance
from gpu_raresim._learning.trials import Trial, best
from gpu_raresim._methods import Branching, Direct, FixedEffort, Method, Pilot, Setup
from gpu_raresim._model import Hitting, JumpChain
from gpu_raresim._points import Classical, Lattice, Points, Sobol

_THOROUGH_N = 2**12
"""For a smaller run, a first candidate that proves sound is not worth challenging."""
_COMMON = math.log(0.02)
_CAUTIOUS_POWERS = (0.7, 0.4, 0.1)


def choose(pilot: Pilot, n: int, points: Points | None) -> tuple[Method, Points]:
    """A tuned method, and the points to use with it: the user's, if given."""
    contest = Contest(pilot, n, points)
    if not isinstance(pilot.problem, Hitting):
        return Direct(), points or contest.best_points_for_mean()
    method = contest.best_method()
    return method, points or method._default_points(pilot.process(method.biasing))


class Contest:
    """Trials for a run of n chains with the given points, or each method's own."""

    def __init__(self, pilot: Pilot, n: int, points: Points | None) -> None:
        self._pilot, self._process, self._n = pilot, pilot.process(), n
        self._branches = not isinstance(points, Classical)
        # A lattice that was picked for n is of no use at the size of a trial.
        bound_to_n = getattr(points, "vector", None) or getattr(points, "multiplier", None)
        self._points = None if bound_to_n else points
        self._size = 2 ** round(math.log2(np.clip(n / 16, 128, 4096)))
        self._trials: list[Trial] = []

    def _points_for(self, method: Method) -> Points:
        if self._points is None or not self._branches:
            return method._default_points(self._pilot.process(method.biasing))
        return self._points

    def _enter(self, method: Method, points: Points | None = None) -> Trial:
        trial = Trial.run(self._pilot, method, points or self._points_for(method), self._size)
        if not self._trials and trial.steps < 10**5 and self._size < min(self._n, 4096):
            # Paths are so short that larger trials cost next to nothing.
            self._size = min(self._n, 4096, 8 * self._size)
            trial = Trial.run(self._pilot, method, trial.points, self._size)
        self._trials.append(trial)
        return trial

    def lessons(self) -> Lessons:
        return fit_importance(self._pilot, self._n, self._points_for(Branching()))

    def best_method(self) -> Method:
        fits, exact, _ = self.lessons()
        if exact and not self._process.time_limit:
            return self._honest_sampling(fits[0])
        for method in self._candidates(fits):
            trial = self._enter(method)
            if self._n < _THOROUGH_N and len(self._trials) == 1 and _as_forecast(trial, fits):
                break
        winner = best(self._trials)
        return winner.method if winner else self._by_score() or Direct()

    def best_fit(self, fits: list[LearnedImportance]) -> LearnedImportance:
        """The fit by which branching does best."""
        trials = {self._enter(Branching(fit)): fit for fit in fits} if len(fits) > 1 else {}
        winner = best(list(trials))
        return trials[winner] if winner else fits[0]

    def _candidates(self, fits: list[LearnedImportance]) -> Iterator[Method]:
        """Methods, the likeliest winners first. Which come later depends on the trials so far."""
        jumps = isinstance(self._pilot.problem.chain, JumpChain)
        for fit in fits:
            if self._branches:
                yield Branching(fit)
                if _as_forecast(self._trials[-1], [fit]) and not jumps:
                    break
            if jumps and _cheap_per_jump(self._pilot, fit):
                biasing = ImportanceBiasing(fit, _power(fit))
                # Branching makes up for what biasing the jumps cannot do, such as hurry the clock.
                yield Branching(fit, biasing=biasing) if self._branches else Direct(biasing=biasing)
        if by_score := self._by_score():
            yield by_score
        common = max((t.log_mean for t in self._trials), default=-math.inf) > _COMMON
        if self._trials and (common or self._process.weighted):
            yield Direct()

    def _by_score(self) -> Method | None:
        if self._process.hitting.score is None:
            return None
        return FixedEffort(truncation="resplit" if self._branches else None)._tuned(self._pilot)

    def _honest_sampling(self, fit: LearnedImportance) -> Method:
        """Importance sampling by an exact fit, blunted until its error shows in the replications.

        At full strength all paths but very rare ones have the same weight, and the interval,
        which knows nothing of those, is too narrow.
        """
        for power in (_power(fit), *_CAUTIOUS_POWERS):
            method = Direct(biasing=ImportanceBiasing(fit, power))
            points = self._points_for(method)
            if Trial.run(self._pilot, method, points, min(self._n, 64)).error > 1e-9:
                return method
        return Direct(biasing=ImportanceBiasing(fit, _power(fit)))

    def best_points_for_mean(self) -> Points:
        """With several keys, the way in which they are joined matters more than anything else."""
        plain, process = Sobol(), self._process
        with np.errstate(all="ignore"):
            batched = replace(plain, sort="batch")
            keys = Setup(process, batched, 1).keys(process.starts(), matters=False)
        if self._n < 64 or not getattr(process.problem, "steps", 0):
            return plain
        self._size = min(self._n, max(self._size, 512))
        for points in [batched, plain] if len(keys) > 1 else [plain, Lattice()]:
            self._enter(Direct(), points)
        winner = best(self._trials)
        return winner.points if winner else plain


def _as_forecast(trial: Trial, fits: list[LearnedImportance]) -> bool:
    """Whether a trial was sound, and found about the probability that the first fit foretold."""
    return bool(fits) and trial.sound and abs(trial.log_mean - fits[0].log_probability) < 0.7


def _power(fit: LearnedImportance) -> float:
    """Leaves the weights a spread of about a tenth, however rare the event."""
    return round(1 - 0.1 / math.sqrt(1 + abs(fit.log_probability)), 4)


def _cheap_per_jump(pilot: Pilot, fit: LearnedImportance) -> bool:
    """Biasing reads the fit once for each jump, and compilers choke on very long code."""
    process = pilot.process()
    count = len(process.problem.chain.jumps(process.state(process.starts()).packed()))
    return count * sum(not axis.whole for table in fit.tables for axis in table.axes) <= 24
