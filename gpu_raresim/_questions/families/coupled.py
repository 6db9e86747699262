"""The plans of a family, run on common random numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from gpu_raresim._engine import Backend
from gpu_raresim._estimate.plan import Plan, run
from gpu_raresim._questions.families.lending import TRIAL_N, Lender, sized
from gpu_raresim._questions.families.together import run_together
from gpu_raresim._results import Result
from gpu_raresim._simulation import Replication


@dataclass(frozen=True)
class Coupled(Plan):
    """A replication is one of each member, all from one seed. `shares` are their shares of n."""

    members: tuple[Plan, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, lender: Lender, members: Sequence[Plan], shares: Sequence[float], **own: Any
    ) -> Self:
        first = members[0]
        return cls(
            first.problem,
            first.method,
            first.points,
            min(member.n for member in members),
            lender.options["seed"],
            members[-1].placement,
            pilot_steps=lender.steps,
            notes=tuple(dict.fromkeys(note for member in members for note in member.notes)),
            known=first.known if all(member.known is not None for member in members) else None,
            members=tuple(members),
            shares=tuple(shares),
            **own,
        )

    @cached_property
    def _sized(self) -> list[Plan]:
        sizes = (max(round(self.n * share), min(self.n, TRIAL_N)) for share in self.shares)
        return [
            sized(member, n, seed=self.seed, placement=self.placement)
            for member, n in zip(self.members, sizes, strict=True)
        ]

    def leading(self) -> Plan:
        return self._sized[self.shares.index(max(self.shares))].leading()

    def largest_n(self, backend: Backend, most: int) -> int:
        shapes = {member.leading().simulator().shape: member for member in self._sized}
        return min(member.largest_n(backend, most) for member in shapes.values())

    def batches(self, first: int, count: int) -> Iterator[list[Replication]]:
        # On the host each member keeps the cores busy, and a joint kernel would gain nothing.
        if self.backend == "cuda":
            found = run_together(self._sized, first, count)
        else:
            found = [run(member, first, count) for member in self._sized]
        yield list(map(_joined, zip(*found, strict=True)))

    def results(self, found: Sequence[Replication]) -> list[Result]:
        """That of each member."""
        return [plan.result([r.terms[k] for r in found]) for k, plan in enumerate(self._sized)]

    def costing(self, result: Result, found: Sequence[Replication]) -> Result:
        """With the costs of the whole job."""
        steps = sum(r.steps for r in found)
        return replace(result, n=self.n, steps=steps, pilot_steps=self.pilot_steps, seed=self.seed)


def _joined(members: Sequence[Replication]) -> Replication:
    whole = Replication.of_outputs([output for member in members for output in member.each])
    return replace(whole, steps=sum(member.steps for member in members), terms=tuple(members))
