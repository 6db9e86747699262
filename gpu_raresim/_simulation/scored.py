"""A process whose chains add up the derivatives of their path's log likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import Array, cast, loops
from gpu_raresim._dynamics import Columns, Process, Transition, laws
from gpu_raresim._dynamics.jumps import quotient
from gpu_raresim._dynamics.motion import Moved
from gpu_raresim._dynamics.readings import Jumps, jumps_in
from gpu_raresim._model import Chain, JumpChain
from gpu_raresim._model.state import FLOAT
from gpu_raresim._numerics import normal, vectors

NUDGE = 2.0**-24
"""The relative change of a parameter by which the derivative of a likelihood is taken."""
_STEEPEST = 1e4
"""The elasticity beyond which a rate is taken to jump."""
_LARGEST_CHANGE = 0.05
"""Of the log likelihood of a step, under a nudge."""


class Nudged(NamedTuple):
    """The chain whose parameter of this name is larger by the factor 1 + NUDGE."""

    name: str
    chain: Chain | JumpChain


class Scored(Process):
    """Its `scores` are those of the path so far."""

    def __init__(self, process: Process, nudged: Sequence[Nudged]) -> None:
        vars(self).update(vars(process))
        self._nudged, self.scores = nudged, tuple(f"score{k}" for k in range(len(nudged)))
        self.columns = process.columns | dict.fromkeys(self.scores, FLOAT)
        self.start = process.start | dict.fromkeys(self.scores, 0.0)


class ScoredSteps(Scored):
    """For a `Chain`, whose parameters enter the laws of its draws."""

    def __init__(self, process: Process, nudged: Sequence[Nudged]) -> None:
        super().__init__(process, nudged)
        chains = self.form.chain, *(each.chain for each in nudged)
        chain, *others = (each for each in chains if isinstance(each, Chain))
        self._changes = laws.changes(chain, self.layout, others)

    def _move(self, chain: Columns, u: Sequence[Any]) -> tuple[Transition, Moved]:
        transition, moved = super()._move(chain, u)
        state, scores = self.state(chain), {}
        changes = self._changes([*state.fields, *normal.scores(u)])
        for column, (name, _), change in zip(self.scores, self._nudged, changes, strict=True):
            state.fail_if(
                ~(abs(change) < _LARGEST_CHANGE),
                f"A law jumps as {name} changes, or has no spread, in the state {{state}}. Write "
                "that draw as a shift or a multiple of a fixed one, or use rs.sweep.",
            )
            scores[column] = chain[column] + change * (1 / NUDGE)
        return transition._replace(chain=transition.chain | scores), moved


class ScoredJumps(Scored):
    """For a `JumpChain`, whose parameters enter its rates.

    Where a path may be paid between two jumps, the column "since" has the time of the last one.
    """

    def __init__(self, process: Process, nudged: Sequence[Nudged]) -> None:
        super().__init__(process, nudged)
        if self.pays_for_stays and self.time_limit:
            self.columns, self.start = self.columns | {"since": FLOAT}, self.start | {"since": 0.0}

    def _move(self, chain: Columns, u: Sequence[Any]) -> tuple[Transition, Moved]:
        """The chance of a step is its jump's rate, times exp(-total * time) or over the total."""
        transition, moved = super()._move(chain, u)
        exits = self.exits(chain)
        assert moved.choice
        number, rates = moved.choice.number, [cast(rate, float) for rate in exits.rates]
        stay = moved.duration if self.time_limit else quotient(1.0, exits.total)
        taken = vectors.tabulated(lambda j: np.where(number == j, 1.0, 0.0), len(rates), number)
        factors = loops.each(lambda x: x - stay, vectors.times(taken, _inverses(rates)))
        scores = dict(zip(self.scores, self._plus(chain, rates, factors), strict=True))
        if "since" in self.columns:
            scores["since"] = transition.chain["time"]
        return transition._replace(chain=transition.chain | scores), moved

    def final_scores(self, chain: Columns, matters: Any) -> list[Any]:
        """With the chance that no jump came after the last."""
        if "since" not in self.columns:
            return super().final_scores(chain, matters)
        # The model's rates may have no meaning in a state where a path has been lost.
        start = [np.where(matters, chain[name], self.start[name]) for name in self.fields]
        chain = {**chain, **dict(zip(self.fields, start, strict=True))}
        rates, waited = (
            [cast(x, float) for x in self.exits(chain).rates],
            chain["time"] - chain["since"],
        )
        return self._plus(chain, rates, loops.each(lambda rate: 0.0 * rate - waited, rates))

    def _plus(self, chain: Columns, rates: Sequence[Any], factors: Sequence[Any]) -> list[Any]:
        """Each score, plus the derivative of each rate times its factor."""
        state, inverses, scores = self.state(chain), _inverses(rates), []
        for column, (name, other) in zip(self.scores, self._nudged, strict=True):
            assert isinstance(other, JumpChain)
            listed = (rate for _, rate, _ in jumps_in(state.ask(other.jumps, Jumps("jumps"))))
            changes = vectors.added([x for rate in listed for x in _entries(rate)], -1.0, rates)
            relative = vectors.times(changes, inverses)
            state.fail_if(
                vectors.inner(relative, relative) > (_STEEPEST * NUDGE) ** 2,
                f"A rate jumps as {name} changes, in the state {{state}}, so the answer has no "
                "derivative. Use rs.sweep.",
            )
            scores.append(chain[column] + vectors.inner(factors, changes) * (1 / NUDGE))
        return scores


def _inverses(rates: Sequence[Any]) -> list[Any]:
    return loops.each(lambda rate: 1 / np.maximum(rate, 1e-300), rates)


def _entries(rate: Any) -> list[Any]:
    return rate.entries() if isinstance(rate, Array) else [rate]
