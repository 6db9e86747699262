"""Methods without stages: chains flow from the start to the target, and branch on the way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._dynamics import Transition
from gpu_raresim._engine import Ensemble, Move, Program, Step, copies
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import wide
from gpu_raresim._simulation.arrivals import Arrivals
from gpu_raresim._simulation.replication import Replication
from gpu_raresim._simulation.setup import Setup

HOLD_STEPS = 2048
"""How long a fixed number of chains is kept up. After that they branch freely, and so end."""


class Branch(NamedTuple):
    """What a method decides for a chain that goes on."""

    copies: Any
    columns: Mapping[str, Any]  # its weight, and any columns of the method's own
    guide: Any = None  # what to sort by, if not the score
    ties: bool = True  # different states may share a guide


class Held(NamedTuple):
    """After the steps in which the chains were held at n."""

    steps: int
    stalled: np.ndarray  # for each replication
    params: Mapping[str, Any]  # for the steps to come


class Flow:
    """Simulates a method that is one function: (step, transition, weight) -> Branch.

    Args:
        branch: That function, or None if chains never branch. The weight that it gets holds the
            likelihood ratio, unless `columns` has a "ratio" to keep that apart.
        columns: The method's own columns.
        step: What advances a chain, if not the setup's own step.
        start: Where the method's columns start, if not at 0.
        hold: Keep the live and the arrived chains at n in all.
        params: Those that the rule reads. A subclass that holds its chains sets them.
    """

    def __init__(
        self,
        setup: Setup,
        branch: Callable[[Step, Transition, Any], Branch] | None,
        columns: Mapping[str, np.dtype] | None = None,
        *,
        step: Callable[[Step], Transition] | None = None,
        start: Mapping[str, Any] | None = None,
        hold: bool = False,
        params: Sequence[str] = (),
    ) -> None:
        self._setup, self._branch, self._hold = setup, branch, hold
        self._step, self.start = step or setup.step, {**setup.process.start, **(start or {})}
        self.swells = branch is not None
        paid = {"paid": FLOAT} if setup.process.form.payoff else {}
        root = {"root": INT} if branch else {}
        self._columns = {"weight": FLOAT, **root, **setup.columns, **(columns or {}), **paid}
        capacity = copies.capacity(setup.n, elastic=not hold) if branch else setup.n
        self.shape = setup.shape(self._columns, capacity)
        self.programs: tuple[Program, ...] = (setup.program(self._rule, self._columns, params),)

    def _rule(self, s: Step) -> Move:
        moved = self._step(s)
        chain = {**s.chain, **moved.chain}
        if moved.ratio is not None:
            keeper = "ratio" if "ratio" in chain else "weight"
            chain[keeper] = wide.times(chain[keeper], moved.ratio)
        arriving = chain["weight"]
        if "ratio" in chain:
            arriving = wide.product(arriving, chain["ratio"])
        if self._hold:
            arriving = wide.product(arriving, s.scale)
        branch = Branch(1.0, {})
        if self._branch:
            branch = self._branch(s, moved, chain["weight"])
            chain |= {"root": np.where(s.step == 0, s.rank, chain["root"]), **branch.columns}
            chain["weight"] = np.where(moved.hit, arriving, chain["weight"])
        going = ~(moved.hit | moved.lost)
        weight = chain.get("ratio", chain["weight"])
        keys = self._setup.keys(chain, going, branch.guide, weight, ties=branch.ties)
        if (process := self._setup.process).scores:
            factor = wide.plain_product(arriving, wide.ONE) * process.paid(moved.chain, moved.hit)
            pairs = zip(process.scores, process.final_scores(moved.chain, moved.hit), strict=True)
            chain |= {name: np.where(moved.hit, x * factor, chain[name]) for name, x in pairs}
        if "paid" in chain:
            moved = self._pay(chain, moved)
        return Move(chain, copies.fate(moved.hit, moved.lost, branch.copies), keys)

    def _pay(self, chain: dict[str, Any], moved: Transition) -> Transition:
        """Put the payoff into an arriving chain: its size in the weight, and all of it in paid."""
        payoff = np.where(moved.hit, self._setup.process.paid(moved.chain, moved.hit), 1.0)
        chain["paid"] = payoff * wide.plain_product(chain["weight"], wide.ONE)
        chain["weight"] = wide.times(chain["weight"], abs(payoff))
        nothing = payoff == 0
        return moved._replace(hit=moved.hit & ~nothing, lost=moved.lost | nothing)

    def fill(self, ensemble: Ensemble) -> None:
        ensemble.fill(self._columns, self.start, self._setup.n)

    def _hold_up(self, ensemble: Ensemble, drain: Callable[[], None]) -> Held:
        n, last = self._setup.n, min(HOLD_STEPS, self._setup.process.step_limit)
        ensemble.advance(self.programs[0], 0, {}, 0, last, hold=n)
        stalled = (ensemble.live > 0) & (ensemble.parked < n / 2)
        drain()
        return Held(last, stalled, {})

    def simulate(self, ensemble: Ensemble) -> list[Replication]:
        process, n, (program,) = self._setup.process, self._setup.n, self.programs
        arrivals = Arrivals(self._setup, wide.over(np.full(ensemble.size, wide.ONE), n), final=True)

        summed = ["paid"] * ("paid" in self._columns) + list(process.scores)
        sums = [np.zeros((len(summed), ensemble.size))]

        def drain() -> None:
            if summed:
                ensemble.survey(summed, 0, lambda x, _: sums.append(np.array([y.total for y in x])))
            arrivals.add_parked(ensemble)
            ensemble.drop_parked()

        self.fill(ensemble)
        first, stalled, params = Held(0, np.zeros(ensemble.size, bool), {})
        if self._hold:
            first, stalled, params = self._hold_up(ensemble, drain)
        ensemble.finish(program, 0, params, process.step_limit, first, drain)
        found = arrivals.replications(ensemble, [arrivals.stages(None, ensemble.steps)])
        means = (sum(sums[1:], sums[0]) / n).T.tolist()
        if "paid" in self._columns:
            found = [r.with_mean(own.pop(0)) for r, own in zip(found, means, strict=True)]
            if not process.scores:
                return found
        found = [
            Replication.of_outputs([r, *map(Replication(0.0, 0.0, 0).with_mean, own)])
            for r, own in zip(found, means, strict=True)
        ]
        return [replace(r, stalled=True) if s else r for r, s in zip(found, stalled, strict=True)]
