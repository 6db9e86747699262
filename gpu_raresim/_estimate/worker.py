"""Getting replications done: here or on a cluster, with progress, a deadline and a checkpoint."""

import itertools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from gpu_raresim import _calls, _clock
from gpu_raresim._engine import batch_size
from gpu_raresim._estimate.host_first import HostFirst
from gpu_raresim._estimate.placement import Placement
from gpu_raresim._estimate.plan import Plan, run
from gpu_raresim._learning.learner import OUT_OF_TIME
from gpu_raresim._results.diagnostics import FEW_REPLICATIONS
from gpu_raresim._simulation import Replication

if TYPE_CHECKING:
    from gpu_raresim._estimate.checkpoint import Checkpoint

T = TypeVar("T")
Progress = Callable[[int, int], None]
Batches = Iterator[tuple[int, list[Replication]]]
"""Consecutive replications, each list with the number of its first."""
_CHUNKS, _CHUNKS_IF_KEPT = 64, 1024
_BUSY_CHAINS = {"cuda": 2**22, "numpy": 2**12}
_PROBE_N, _LEAST_COUNTED_N, _CALLS_SHARE = 64, 16, 0.95
_GROUP_SECONDS = 2.0
"""A backend hands back nothing of a batch that is stopped, so a job runs in short groups."""


@dataclass
class Worker:
    """Runs replications, and reports how many of all that it was asked for are done."""

    progress: Progress | None = None
    client: Any = None
    deadline: float = math.inf  # on the clock of time.perf_counter
    checkpoint: "Checkpoint | None" = None
    _done: int = 0
    _seconds: dict[int, float] = field(default_factory=dict)
    _rounds: dict[int, tuple[Plan, dict[int, Replication]]] = field(default_factory=dict)
    _seconds_per_chain: float = math.inf
    _calls_each: float = 0.0

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def is_late(self) -> bool:
        """Whether the time, and not the calls, would end the job first."""
        return self.deadline < math.inf and (
            self._calls_each == 0 or self.affordable_replications >= 1
        )

    @property
    def affordable_replications(self) -> float:
        """Under a budget of calls, at the pace of the last ones."""
        return (
            _CALLS_SHARE * _calls.account().left / self._calls_each
            if self._calls_each
            else math.inf
        )

    def run(self, plan: Plan, first: int, count: int) -> list[Replication]:
        """All `count` replications, or those that the deadline allows: at least two.

        One worker serves one job, whose plans differ only in n.
        """
        kept = self.checkpoint.found[plan.n] if self.checkpoint else {}
        _, found = self._rounds[plan.n] = plan, self._rounds.get(plan.n, (plan, kept))[1]
        wanted, total = range(first, first + count), self._done + count
        self._done += sum(number in found for number in wanted)
        self._report(total)
        with _clock.stopwatch() as watch:
            booked = 0.0
            for start, batch in self._batches(plan, wanted, found):
                seconds = watch.seconds - watch.compiling - booked
                booked += seconds
                self._seconds[plan.n] = self.seconds_of(plan) + seconds
                found.update(enumerate(batch, start))
                if self.checkpoint:
                    self.checkpoint.add(plan.n, start, batch, seconds)
                self._done += len(batch)
                self._report(total)
        return _leading(found, wanted)

    def fitted(self, plan: Plan) -> Plan:
        """With fewer chains, if the pilots ran out of time and so may not have tried the method."""
        probe = plan.at_most(_PROBE_N)
        if probe.n == plan.n or OUT_OF_TIME not in (*plan.notes, *plan.leading().notes):
            return plan
        with _clock.stopwatch() as watch:
            self.call(partial(run, probe, 0, 1))
        room = self.seconds_left / (FEW_REPLICATIONS * (watch.seconds - watch.compiling))
        return plan.at_most(_PROBE_N << int(math.log2(max(room, 1.0))))

    def afforded(self, plan: Plan, count: int) -> Plan:
        """With as many chains as leave the calls for `count` replications."""
        account, probe = _calls.account(), plan.at_most(_LEAST_COUNTED_N)
        before = account.spent
        run(probe, 0, 1)
        each = max(account.spent - before, 1) / probe.n
        room = max(_CALLS_SHARE * account.left / (count * each), _LEAST_COUNTED_N)
        return plan.at_most(2 ** int(math.log2(room)))

    def seconds_of(self, plan: Plan) -> float:
        """The time that this call put into replications of this plan's size, compiling apart."""
        return self._seconds.get(plan.n, 0.0)

    def cost_of(self, plan: Plan, count: int) -> float:
        """The seconds that the first `count` took, in this call or in one that it resumes."""
        earlier = self.checkpoint.seconds.get(plan.n, 0.0) if self.checkpoint else 0.0
        return max(self.seconds_of(plan), earlier * count)

    def so_far(self) -> tuple[Plan, list[Replication]] | None:
        """The round with the most chains among those that give an interval.

        One that ended out of turn is left out, since the quick ones are no fair sample.
        """
        rounds = [(plan, _leading(x, range(len(x)))) for plan, x in self._rounds.values()]
        rounds = [(plan, found) for plan, found in rounds if found]
        return max(rounds, key=lambda x: (min(len(x[1]), 8), x[0].n * len(x[1])), default=None)

    def call(self, function: Callable[[], T]) -> T:
        """Call where the replications will run: only there is the backend sure to exist."""
        if self.client is None:
            return function()
        from gpu_raresim._cluster import spread

        ((_, result),) = spread(self.client, lambda _: function(), [None])
        return result

    def _report(self, total: int) -> None:
        if self.progress:
            self.progress(self._done, total)

    def _batches(self, plan: Plan, wanted: range, found: dict[int, Replication]) -> Batches:
        missing = [number for number in wanted if number not in found]
        account = _calls.account()
        timed = self.deadline < math.inf or account.budget < math.inf
        here = self.client is None
        # Under a deadline, two replications show the pace, and the rest go in growing groups.
        size = 2 if timed else self._short_group(plan) if here else len(missing)
        if self.checkpoint and 0 in found and 1 in found:
            size *= self.seconds_left > 2 * self.checkpoint.seconds.get(plan.n, 0.0)
        done, spent = 0, 1e-9
        while group := missing[done : done + size]:
            before = account.spent
            try:
                with _clock.stopwatch() as watch:
                    for _, pairs in itertools.groupby(enumerate(group), lambda x: x[1] - x[0]):
                        numbers = [number for _, number in pairs]
                        yield from self._consecutive(plan, numbers[0], len(numbers))
            except _calls.OutOfCalls:
                self._calls_each = account.budget
                if 1 in found:
                    return
                raise
            if account.budget < math.inf:
                self._calls_each = (account.spent - before) / len(group)
            seconds = max(watch.seconds - watch.compiling, 1e-9)
            done, spent = done + len(group), spent + seconds
            self._seconds_per_chain = seconds / (len(group) * plan.n)
            most = (
                min(4 * size, max(self.seconds_left, 0) * done / spent) if timed else len(missing)
            )
            most = min(most, self.affordable_replications)
            size = int(min(most, self._short_group(plan)) if here else most)

    def _short_group(self, plan: Plan) -> int:
        """As many as take a few seconds, but no fewer than keep the backend busy."""
        if plan.backend == "cpu" and isinstance(plan.placement.backend, HostFirst):
            return sys.maxsize  # it is short or will move, and no clock may decide which
        if plan.backend == "cpu":
            backend, shape = plan.placement.open(), plan.leading().simulator().shape
            width = max(batch_size(backend, shape, getattr(backend, "threads", 1)), 1)
        else:
            width = max(_BUSY_CHAINS.get(plan.backend, 1) // plan.n, 1)
        return width * max(int(_GROUP_SECONDS / (width * plan.n * self._seconds_per_chain)), 1)

    def _consecutive(self, plan: Plan, first: int, count: int) -> Batches:
        if self.client is None:
            for batch in plan.batches(first, count):
                yield first, batch
                first += len(batch)
            return
        from gpu_raresim._cluster import count_workers, spread

        size, end = -(-count // (_CHUNKS_IF_KEPT if self.checkpoint else _CHUNKS)), first + count
        if plan.backend == "cuda":
            # A GPU is kept busy by running many replications at once.
            share = -(-count // max(count_workers(self.client), 1))
            size = max(size, self.call(partial(_at_once, plan, share)))
        chunks = [(start, min(size, end - start)) for start in range(first, end, size)]
        for index, batch in spread(self.client, _OnWorker(plan), chunks):
            yield chunks[index][0], batch


def _leading(found: dict[int, Replication], wanted: range) -> list[Replication]:
    return [found[number] for number in itertools.takewhile(found.__contains__, wanted)]


_kept = threading.local()


def kept_open(placement: Placement) -> Placement:
    """For a cluster's worker, whose backend outlasts a task with its memory and its tables."""
    if getattr(_kept, "wanted", None) != placement:
        _kept.opened = _kept.wanted = None  # the old one's memory goes first
        _kept.opened, _kept.wanted = Placement(placement.open()), placement
    return _kept.opened


def _at_once(plan: Plan, wanted: int) -> int:
    return batch_size(kept_open(plan.placement).open(), plan.leading().simulator().shape, wanted)


@dataclass
class _OnWorker:
    """A worker keeps this between chunks, and so traces the plan once."""

    plan: Plan

    @cached_property
    def _placed(self) -> Plan:
        return self.plan.amended(placement=kept_open(self.plan.placement))

    def __call__(self, chunk: tuple[int, int]) -> list[Replication]:
        return run(self._placed, *chunk)
