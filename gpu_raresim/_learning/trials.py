"""Comparing tuned methods by short runs. Work is counted in chain-steps, never in seconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gpu_raresim._methods import Method, Pilot
from gpu_raresim._points import Points
from gpu_raresim._results import Summary
from gpu_raresim._results.diagnostics import unreliable

REPLICATIONS = 12
_ADVANTAGE = 1.5
"""Variances from so few replications are noisy: a later trial must be better by this factor."""
_UNRELIABLE = 8.0
"""The factor by which an unreliable trial is taken to understate its variance."""


@dataclass(frozen=True)
class Trial:
    method: Method
    points: Points
    n: int
    log_mean: float
    error: float  # the relative standard error; NaN if nothing was found
    steps: int
    sound: bool

    @classmethod
    def run(cls, pilot: Pilot, method: Method, points: Points, n: int) -> "Trial":
        found = pilot.run(method, n, REPLICATIONS, points)
        summary = Summary.of(found)
        error = summary.stderr / abs(summary.mean) if summary.mean else math.nan
        weighted = pilot.process(method.biasing).weighted
        sound = not math.isnan(error) and not unreliable(found, n, weighted=weighted)
        return cls(method, points, n, summary.log_mean, error, sum(r.steps for r in found), sound)

    def cost(self, log_least: float) -> float:
        """Work times squared relative error, if the truth is known to be at least so large.

        A method that misses a way to the target has a small variance, but falls short.
        """
        if math.isnan(self.error):
            return math.inf
        shortfall = max(log_least - self.log_mean - 2 * self.error, 0.0) if self.error else 0.0
        squared = self.error**2 + (0.0 if math.isnan(shortfall) else shortfall**2)
        return self.steps * squared * (1.0 if self.sound else _UNRELIABLE)


def best(trials: Sequence[Trial]) -> Trial | None:
    """The most efficient trial, with a bias towards the earlier. None if all found nothing."""
    bounds = (t.log_mean + math.log1p(-3 * t.error) for t in trials if t.error < 0.3)
    log_least = max((bound for bound in bounds if math.isfinite(bound)), default=-math.inf)
    winner, to_beat = None, math.inf
    for trial in trials:
        if (cost := trial.cost(log_least)) < to_beat:
            winner, to_beat = trial, cost / _ADVANTAGE
    return winner
