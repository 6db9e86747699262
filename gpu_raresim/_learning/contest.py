"""Choosing among the guides' candidates by the evidence of trials."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from gpu_raresim._learning.budgets import job_work, thrift
from gpu_raresim._learning.evidence import NOTHING, Evidence
from gpu_raresim._learning.goal import FIRST_CHAINS, Goal
from gpu_raresim._learning.guides import Candidate
from gpu_raresim._learning.trials import REPLICATIONS, Trial
from gpu_raresim._methods import Direct, Method
from gpu_raresim._methods.supplemented import Supplemented
from gpu_raresim._pilots import Pilot
from gpu_raresim._points import Points

_SIZES, _GROWTH, _CHEAP, _DEAR = (256, 4096), 8, 2e5, 2e8
_ADVANTAGE = 1.5
"""Variances from so few replications are noisy: a later trial must be better by this factor."""
_FORECAST_ERROR = math.log(3)
_EXCELLENT, _FAIR = 4.0, 400.0
"""Relative variances of one chain. Below the first, another guide has little to gain. Above the
second, a small replication rests on one chain or none."""
_SMALL_JOB, _TINY_JOB = 5e10, 5e9
"""In instructions. The first take about as long as to learn and compile another guide, and the
second are not worth a thought, whatever the variance."""
_CURE = 4
"""A job with so many times the chains of a trial would meet its few heavy paths again."""
_log = logging.getLogger("gpu_raresim")


@dataclass
class Entry:
    candidate: Candidate
    trial: Trial
    searched: bool = False  # for mass that it starves

    @property
    def is_foreseen(self) -> bool:
        """What forecasts its own result has understood the problem."""
        forecast = self.candidate.forecast
        return forecast is not None and abs(self.trial.log_mean - forecast) < _FORECAST_ERROR


class Contest:
    """Trials of candidates, with the given points or else each one's own."""

    def __init__(self, pilot: Pilot, goal: Goal, points: Points | None) -> None:
        self._pilot, self._goal, self._points = pilot, goal, points
        self.entries: list[Entry] = []
        self._evidence = [NOTHING]

    @property
    def evidence(self) -> Evidence:
        """That which sets the highest bound. A method that misses a way falls short of it."""
        return max(self._evidence, key=lambda evidence: evidence.log_least)

    def hear(self, evidence: Evidence) -> None:
        _log.debug("gpu-raresim: %s", evidence)
        self._evidence.append(evidence)

    def enter(self, candidate: Candidate, n: int = 0) -> None:
        """Try it, with at least n chains."""
        method = candidate.method
        points = self._points or candidate.points
        points = points or method._default_points(self._pilot.process(method._biasing))
        method._check(self._pilot.process(method._biasing), points)
        share = thrift(self._pilot.process())
        n = max(n, 2 ** round(math.log2(np.clip(self._goal.n / 16, *_SIZES) * share**0.5)))
        self.entries.append(entry := Entry(candidate, self._run(method, points, n)))
        larger = min(_GROWTH * n, _SIZES[1])
        cheap = (
            _CHEAP
            * self._goal.effort
            * share**2
            / (4 if entry.is_foreseen and not entry.trial.fault else 1)
        )
        if 0 < entry.trial.steps < cheap and larger > n:
            entry.trial = self._run(method, points, larger)

    def enlarge(self) -> bool:
        """Spend more on the trials that found the most. False if none can be afforded."""
        found = [e for e in self.entries if 0 < e.trial.steps * _GROWTH < _DEAR]
        found = [e for e in found if e.trial.log_mean > -math.inf and not e.candidate.doubt]
        for entry in sorted(found, key=self._cost)[:3]:
            method, points, n = entry.trial.method, entry.trial.points, entry.trial.n
            entry.trial = self._run(method, points, _GROWTH * n)
            if not self.fault(entry):
                break
        return bool(found)

    def fault(self, entry: Entry) -> str | None:
        """Why this entry's results could not be trusted."""
        trial, evidence = entry.trial, self.evidence
        if trial.log_mean > -math.inf and evidence.contradicts(trial.log_mean, trial.error):
            return f"It fell short of what {evidence.source} found."
        return entry.candidate.doubt or trial.fault

    def is_promising(self, entry: Entry) -> bool:
        """Whether it is sound, or has only a fault that more chains may cure.

        It must then have forecast its own result. The job's own warnings decide, if it has at least
        the `least_chains`.
        """
        trial = entry.trial
        if not (fault := self.fault(entry)):
            return True
        return fault == trial.fault and entry.is_foreseen and trial.variance < _FAIR

    def has_promising(self) -> bool:
        return any(map(self.is_promising, self.entries))

    def has_refuted(self, method: Method) -> bool:
        """Whether the search found fault with it. Other points would not mend that."""
        searched = (entry.candidate for entry in self.entries if entry.searched)
        return any(own.doubt and own.method == method for own in searched)

    def least_chains(self, entry: Entry) -> int:
        return _CURE * REPLICATIONS * entry.trial.n * bool(entry.trial.fault)

    def job_seconds(self, entry: Entry) -> float:
        """A forecast, for a job with a time budget."""
        trial = entry.trial
        least = max(self.least_chains(entry), FIRST_CHAINS) / (REPLICATIONS * trial.n)
        if not self._goal.rtol:
            return trial.seconds * max(self._goal.n / trial.n, least)
        return trial.seconds * max(self._job_steps(trial) / trial.steps, least)

    def best_starving(self) -> Entry | None:
        """An entry whose only fault is a way that it misses, if none such was searched yet."""
        own = [e for e in self.entries if e.candidate.doubt and e.candidate.starves]
        good = [e for e in own if not e.trial.fault and e.trial.variance < _FAIR]
        if any(entry.searched for entry in own):
            return None
        return min(good, key=lambda entry: entry.trial.cost, default=None)

    def is_dear(self) -> bool:
        """Whether a variant of a good method is not worth a trial, which takes as long as a job."""
        trials = (entry.trial for entry in self.entries)
        return any(t.steps > min(_DEAR / 20, self._job_steps(t)) for t in trials)

    def is_settled(self, *, rough: bool = True) -> bool:
        """Whether some entry is sound, and so good that no further guide is worth its cost.

        Unless the guides that are left are all `rough`, they will beat a weighted ensemble.
        """
        for entry in self.entries:
            trial = entry.trial
            if self.fault(entry) or (isinstance(trial.method, Supplemented) and not rough):
                continue
            work = self._job_steps(trial) * job_work(self._pilot.process())
            is_small = work < (_SMALL_JOB if trial.variance < _FAIR else _TINY_JOB)
            # What one guide has missed, the later and rougher ones miss too.
            is_mended = isinstance(trial.method, Supplemented) and trial.method.method != Direct()
            if trial.variance < _EXCELLENT or (entry.is_foreseen and is_small) or is_mended:
                return True
        return False

    def winner(self) -> Entry | None:
        """The most efficient sound entry, or else the least bad. None if all found nothing."""
        sound = [entry for entry in self.entries if not self.fault(entry)]
        sound = sound or list(filter(self.is_promising, self.entries))
        winner, to_beat = next(iter(sound), None), math.inf
        for entry in sound or self.entries:
            if (cost := self._cost(entry)) < to_beat:
                winner, to_beat = entry, cost / _ADVANTAGE
        return winner

    def _job_steps(self, trial: Trial) -> float:
        if self._goal.rtol:
            return trial.cost * (2 / self._goal.rtol) ** 2
        return trial.steps * self._goal.n / trial.n

    def _cost(self, entry: Entry) -> float:
        """What a trial falls short by counts as error, so that it cannot win for being cheap."""
        trial = entry.trial
        shortfall = (
            max(self.evidence.log_least - trial.log_mean, 0.0) if trial.cost < math.inf else 0
        )
        return trial.cost + trial.steps * REPLICATIONS * math.expm1(min(shortfall, 100)) ** 2

    def _run(self, method: Method, points: Points, n: int) -> Trial:
        trial = Trial.run(self._pilot, method, points, n)
        _log.debug(
            "gpu-raresim: %s at n=%d: log mean %.4g, error %.2g, %.2g steps. %s",
            *(method, n, trial.log_mean, trial.error, trial.steps, trial.fault or ""),
        )
        self._evidence.append(trial.evidence)
        return trial
