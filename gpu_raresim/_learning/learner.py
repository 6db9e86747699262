"""From a problem to a method: ask the guides in turn, and let a contest judge what they offer."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from gpu_raresim import _clock
from gpu_raresim._dynamics import Biasing, Process
from gpu_raresim._engine import Backend
from gpu_raresim._errors import ModelError, TraceError
from gpu_raresim._learning import sorting
from gpu_raresim._learning.attempts import attempt
from gpu_raresim._learning.contest import Contest, Entry
from gpu_raresim._learning.context import Context
from gpu_raresim._learning.evidence import NOTHING, Evidence
from gpu_raresim._learning.fit import LearnedImportance
from gpu_raresim._learning.goal import Goal
from gpu_raresim._learning.guides import (
    GUIDES,
    RESORTS,
    UNSTEERED,
    Candidate,
    Guide,
    grid,
    network,
    plain,
    score,
    table,
)
from gpu_raresim._learning.search import Search, Starved
from gpu_raresim._learning.trials import Trial
from gpu_raresim._methods import AdaptiveSplitting, Direct, Method, Steering, WeightedEnsemble
from gpu_raresim._methods.supplemented import Supplemented
from gpu_raresim._model import Problem
from gpu_raresim._pilots import Pilot
from gpu_raresim._points import Classical, MonteCarlo, Points
from gpu_raresim._points.sets import ArrayPoints, has_vector
from gpu_raresim._simulation.doubt import Doubt
from gpu_raresim._simulation.steered import Proposal

_ENLARGEMENTS, _TURNS_BEFORE_RESORTS = 2, 2
_SAME_WAY = 0.1
"""A search that finds less of the mass that a method is known to starve has not found that way."""
_MOSTLY_RARE = 0.1
"""If plain chains starve more than this share, their ensemble is aimed only as a last resort."""
_GUIDES_SHARE = 0.85
"""Of the pilots' time. The rest is kept for the search, without which no winner is trusted."""
_LENT_SHARE, _JOB_MARGIN = 0.27, 1.5
"""The search may overrun the pilots' time by this share, less so many times the job's forecast."""
_NAMED_N, _LEAST_NAMED_N, _WORTH_A_WARNING = 1024, 64, 0.01
_CONFIRM = (
    "Confirm the result with another seed or method. A score that rises along every way to the "
    "target helps the pilots, and so does a state of fewer fields."
)
_LEAVE_IT = (
    "The true value lies above the interval. Leave method=None, which gives them their share."
)
_UNMEASURED = "Some paths carry a part of the answer, and no pilot met them often enough."
OUT_OF_TIME = Doubt(
    "The time budget ran out before the pilots had found a method that they trust. Allow a larger "
    "time_budget."
)
OUT_OF_CALLS = Doubt(
    "The budget of calls ran out before the pilots had found a method that they trust. Allow a "
    "larger call_budget."
)


@dataclass
class Shared:
    """What the cells of a study find out once, by the identity of the problem."""

    searches: dict[int, Search] = field(default_factory=dict)
    sorts: dict[tuple[int, Points], sorting.Sorted | None] = field(default_factory=dict)


class Choice(NamedTuple):
    method: Method
    points: Points | None  # None leaves them to the method


class Learner(Pilot):
    """Pilots that also learn. What they have to tell the user collects in `notes`."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        seed: int,
        goal: Goal,
        processes: Mapping[Biasing | None, Process] | None = None,
        shared: Shared | None = None,
    ) -> None:
        super().__init__(problem, backend, seed, processes)
        self._goal, self.notes = goal, list[str]()
        self.evidence: Evidence = NOTHING
        self.least_chains = 0  # below which the job proves nothing
        self._search: Search | None = None
        self._deadline = math.inf  # of the search, which may go on after the guides' time
        self._waiting: Entry | None = None  # plain chains whose ensemble is yet to be aimed
        self._lent = 0.0  # the seconds that a short job can spare for it
        self._shared = shared or Shared()
        self._points: Points | None = None  # those that the user named
        # A study needs one sort at all its sizes.
        self._sorts = bool(shared) or goal.n >= sorting.LEAST_N

    def choose(self, points: Points | None) -> Choice:
        """A tuned method for a user who named none."""
        branches = not isinstance(points, Classical)
        # Points that were picked for n, or that allow no branching, are of no use in pilots.
        usable = points if branches and not has_vector(points) else None
        contest, context = Contest(self, self._goal, usable), self._context(branches)
        self._search, self._points = Search(self, self._goal), points
        if winner := self._hold(contest, context, GUIDES, lambda candidate: True):
            found = None if contest.fault(winner) else self._sorted(winner.trial)
            return Choice(
                winner.trial.method, found.points if found else points or winner.trial.points
            )
        if not self.notes:
            return Choice(score.method(context), points)
        return Choice((points is None and context.untried) or self.untuned(points), points)

    def sorted(self, method: Method, points: Points) -> sorting.Sorted | None:
        """The best sort, if that is left open and the job can repay its trials."""
        if not (self._sorts and sorting.is_open(self.process(method._biasing), method, points)):
            return None
        if (key := (id(self.problem), points)) not in self._shared.sorts:
            self._shared.sorts[key] = sorting.best(self, points)
        return self._shared.sorts[key]

    def _sorted(self, trial: Trial) -> sorting.Sorted | None:
        points = self._points or trial.points
        if not self._points and isinstance(points, ArrayPoints):
            points = replace(points, sort="auto")
        return self.sorted(trial.method, points)

    def untuned(self, points: Points | None) -> Method:
        """The best method that needs no pilot, for when their time has run out."""
        form = self.process().form
        splits = form.target and form.score and isinstance(points, MonteCarlo | None)
        return AdaptiveSplitting() if splits else Direct()

    def examine(self, method: Method, points: Points) -> None:
        """Note it if a method that the user named starves a way. It stays the method."""
        starved = self.starved(method, points, aims=False)
        if starved and (starved.ratio > _WORTH_A_WARNING or not starved.is_measured):
            self.notes.append(Doubt(f"{method._name} {starved.fault} {_LEAVE_IT}"))

    def starved(self, method: Method, points: Points, *, aims: bool = True) -> Starved | None:
        """What a tuned method misses."""
        if isinstance(method, WeightedEnsemble):
            return None
        search = self._shared.searches.setdefault(id(self.problem), Search(self, self._goal))
        n = min(self._goal.n, max(_NAMED_N // method._replays, _LEAST_NAMED_N))
        if not method._suits_any_n or has_vector(points):
            n = self._goal.n  # it was picked for this size
        failures: list[Exception] = []
        trial = attempt(partial(Trial.run, self, method, points, n), failures)
        found = search.verdict(trial, aims=aims) if trial else f"failed in a trial: {failures[0]}"
        self.notes += filter(None, [search.doubt])
        if isinstance(found, str):
            self.notes.append(Doubt(f"{method._name} {found}"))
        return None if isinstance(found, str) else found

    def proposal(self, *, branching: bool) -> Proposal:
        def suits(candidate: Candidate) -> bool:
            method = candidate.method
            return isinstance(method, Steering) and method.branching == branching

        contest, context = Contest(self, self._goal, None), self._context(branching)
        guides = tuple(guide for guide in GUIDES if guide not in UNSTEERED)
        entry = self._hold(contest, context, guides, suits) or next(iter(contest.entries), None)
        if entry is None and self.notes:
            raise _clock.OutOfTime
        if entry is None:
            raise _nothing_learned(context, "leave method=None")
        assert isinstance(entry.trial.method, Steering) and entry.trial.method.proposal
        return entry.trial.method.proposal

    def fit(self) -> LearnedImportance:
        """An exact table, or else the fit behind the method that does best."""
        contest, context = Contest(self, self._goal, None), self._context(branches=True)
        if context.table and context.table.complete:
            return context.table.fit
        guides = (table.offer, grid.offer, network.importances)
        self._ask(contest, context, guides, lambda candidate: candidate.fit is not None)
        entry = contest.winner() or next(iter(contest.entries), None)
        if not (entry and entry.candidate.fit):
            raise _nothing_learned(context, "give rs.Branching a log_importance of your own")
        return entry.candidate.fit

    def _context(self, branches: bool, factor: float = 1.0) -> Context:
        return Context(self, factor * self._goal.effort, branches=branches)

    def _hold(
        self,
        contest: Contest,
        context: Context,
        guides: tuple[Guide, ...],
        suits: Callable[[Candidate], bool],
    ) -> Entry | None:
        """The whole contest. While no entry is sound, trials grow, and then all is learned anew."""

        def is_in_doubt() -> bool:
            winner = contest.winner()
            return winner is not None and contest.fault(winner) is not None

        def enlarge() -> None:
            for _ in range(_ENLARGEMENTS):
                if (
                    not is_in_doubt()
                    or self._must_hurry(contest)
                    or not context.attempt(contest.enlarge)
                ):
                    return

        finished, self._deadline = False, _clock.deadline()
        self._lent = _LENT_SHARE * _clock.seconds_left()
        with suppress(_clock.OutOfTime), _clock.limited(_GUIDES_SHARE * _clock.seconds_left()):
            contest.hear(context.opinion)
            self._ask(contest, context, guides, suits)
            enlarge()
            if is_in_doubt() and not self._must_hurry(contest):
                again = self._context(context.branches, 2.0)
                self._ask(contest, again, tuple(g for g in guides if g not in RESORTS), suits)
                enlarge()
            finished = True
        try:
            if not finished and self._search:
                self._try_the_last(contest, context)
            while self._mends(contest) or (finished and self._mends_at_last(contest)):
                enlarge()
        except _clock.OutOfTime:
            finished = False
        self.evidence, winner = contest.evidence, contest.winner()
        fault = winner and contest.fault(winner)
        if winner and fault and self._search and contest.is_promising(winner):
            fault, self.least_chains = None, contest.least_chains(winner)
        if self._search and self._search.doubt:
            self.notes.append(self._search.doubt)
        if not finished and (fault or not winner or self._is_due(contest, winner)):
            self.notes.append(OUT_OF_TIME)
        elif fault and not self.notes:
            self.notes.append(
                Doubt(
                    f"The pilots found no method that they trust. Of the best: {fault} {_CONFIRM}"
                )
            )
        return winner

    def _ask(
        self,
        contest: Contest,
        context: Context,
        guides: tuple[Guide, ...],
        suits: Callable[[Candidate], bool],
    ) -> None:
        """The guides take turns, with an offer in each. The last resorts sit out the first few."""
        passes: list[list[Candidate]] = [[]] * _TURNS_BEFORE_RESORTS
        waiting = deque((g, chain(passes * (g in RESORTS), g(context))) for g in guides)
        while waiting:
            guide, offers = waiting.popleft()
            if guide in RESORTS and (contest.has_promising() or self._mends_at_last(contest)):
                continue
            if (candidates := context.attempt(partial(next, offers, None))) is not None:
                waiting.append((guide, offers))
            for candidate in filter(suits, candidates or ()):
                if contest.has_refuted(candidate.method):
                    continue
                context.untried = candidate.method
                context.attempt(partial(contest.enter, candidate))
                if contest.is_dear() and self._is_settled(contest, guide):
                    return
            if (starving := contest.best_starving()) and self._search:
                self._mend(contest, starving, may_wait=False)
            if self._is_settled(contest, guide) or (
                guide is network.offer and self._must_hurry(contest)
            ):
                return

    def _try_the_last(self, contest: Contest, context: Context) -> None:
        """A fit that was still improving when the guides' time ran out may be good enough."""
        method, leader = context.untried, contest.winner()
        if not (isinstance(method, Steering) and method.proposal):
            return
        if leader and contest.is_promising(leader) and contest.job_seconds(leader) < self._lent:
            return
        if not any(entry.trial.method is method for entry in contest.entries):
            context.attempt(
                partial(contest.enter, Candidate(method, None, method.proposal.log_probability))
            )

    def _must_hurry(self, contest: Contest) -> bool:
        """Whether a promising method's job takes longer than the guides have left."""
        leader = contest.winner()
        is_promising = self._search and leader and contest.is_promising(leader)
        return bool(leader and is_promising and contest.job_seconds(leader) > _clock.seconds_left())

    def _is_settled(self, contest: Contest, guide: Guide) -> bool:
        while contest.is_settled(rough=guide is not plain.means):
            if not self._mends(contest):
                return True
        return False

    def _is_due(self, contest: Contest, entry: Entry) -> bool:
        """Whether the entry would be trusted, and is yet to be searched for what it starves."""
        is_covered = entry.searched or (entry.candidate.exhaustive and not self._goal.excess)
        is_covered |= isinstance(entry.trial.method, Supplemented | WeightedEnsemble)
        return bool(self._search) and not is_covered and contest.is_promising(entry)

    def _mends(self, contest: Contest) -> bool:
        """Search the leader. If it starves some paths, its mended form takes its place."""
        leader = contest.winner()
        if not (self._search and leader and self._is_due(contest, leader)):
            return False
        return self._mend(contest, leader, may_wait=leader.trial.method == Direct())

    def _mends_at_last(self, contest: Contest) -> bool:
        """Aim the ensemble that supplements plain chains, if no guide did better."""
        if not (entry := self._waiting) or not contest.fault(contest.winner() or entry):
            return False
        self._waiting = None
        return self._mend(contest, entry, may_wait=False) and contest.has_promising()

    def _mend(self, contest: Contest, leader: Entry, *, may_wait: bool) -> bool:
        assert self._search
        spare = self._lent - _JOB_MARGIN * contest.job_seconds(leader)
        with _clock.until(self._deadline + max(spare, 0.0)):
            # The smaller the job's error will be, the less mass may stay unseen.
            gain = found.gain if (found := self._sorted(leader.trial)) else 1.0
            starved = self._search.verdict(leader.trial, gain, aims=not may_wait)
            if may_wait and isinstance(starved, Starved) and starved.ratio < _MOSTLY_RARE:
                starved, may_wait = self._search.verdict(leader.trial, gain) or starved, False
            leader.searched = True
            if starved is None or (
                isinstance(starved, Starved)
                and starved.ratio < _SAME_WAY * leader.candidate.starves
            ):
                return False
            fault = starved if isinstance(starved, str) else starved.fault
            leader.candidate = leader.candidate._replace(doubt=f"It {fault}")
            if isinstance(starved, str):
                return True
            contest.hear(starved.evidence)
            self._waiting = leader if may_wait else self._waiting
            doubt = None if starved.is_measured else _UNMEASURED
            mended = Candidate(
                starved.method, None, starved.evidence.log_mean, doubt, leader.trial.points
            )
            if not isinstance(leader.trial.points, Classical):
                attempt(partial(contest.enter, mended, starved.n))
        return True


def _nothing_learned(context: Context, other_way: str) -> ModelError:
    # That the model cannot be compiled says less than any other error.
    if failures := sorted(context.failures, key=lambda error: not isinstance(error, TraceError)):
        error = ModelError(
            f"Learning met an error: {failures[-1]}\nIt visits very unlikely states too. Make the "
            f"model valid there, or {other_way}."
        )
        error.__cause__ = failures[-1]
        return error
    return ModelError(
        "Nothing could be learned. Check that the target can be reached, and give the problem a "
        "score that rises towards it; a state of many fields needs one."
    )
