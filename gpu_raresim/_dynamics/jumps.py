"""One jump of a chain given by rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np

from gpu_raresim._dynamics.calls import State
from gpu_raresim._errors import ModelError
from gpu_raresim._model import Jump, JumpChain


def total(values: Sequence[Any]) -> Any:
    return reduce(add, values) if values else np.float64(0)


def quotient(numerator: Any, denominator: Any) -> Any:
    """numerator / denominator, where both are 0 if the denominator is."""
    return numerator / np.where(denominator > 0, denominator, 1.0)


@dataclass(frozen=True)
class Exits:
    """The ways out of a state."""

    state: State
    rates: list[Any]
    kinds: list[str | None]
    changes: list[dict[int, Any]]  # for each jump, the fields that it changes

    @classmethod
    def of(cls, chain: JumpChain, state: State) -> "Exits":
        packed = state.packed()
        given = state.layout.unpack(packed, "start")
        jumps = chain.jumps(packed)
        if not (
            isinstance(jumps, list | tuple) and jumps and all(isinstance(j, Jump) for j in jumps)
        ):
            raise ModelError(f"jumps must give a non-empty list of rs.Jump; it gave {jumps!r}.")
        if isinstance(given[0], np.ndarray) and not all(map(np.array_equal, given, state.fields)):
            raise ModelError("jumps must not change its state in place. Write x + 1, not x += 1.")
        rates, changes = [], []
        for k, jump in enumerate(jumps):
            rates.append(state.rate(f"The rate of jumps(x)[{k}]", jump.rate))
            name = f"jumps(x)[{k}].to"
            fields = enumerate(state.layout.unpack(jump.to, name))
            changes.append({i: state.checked(name, f) for i, f in fields if f is not given[i]})
        return cls(state, rates, [jump.kind for jump in jumps], changes)

    @cached_property
    def total(self) -> Any:
        return total(self.rates)

    def total_of(self, kind: str) -> Any:
        return total([rate for rate, k in zip(self.rates, self.kinds, strict=True) if k == kind])

    def destination(self, k: int) -> State:
        """Where jump k leads. Where it cannot happen, its `to` may be no valid state: stay put."""
        fields = list(self.state.fields)
        for i, value in self.changes[k].items():
            fields[i] = np.where(self.rates[k] > 0, value, fields[i])
        return State(self.state.layout, fields)

    def follow(self, picks: Sequence[Any]) -> list[Any]:
        """The fields after the picked jump."""
        fields = list(self.state.fields)
        for pick, change in zip(picks, self.changes, strict=True):
            for i, value in change.items():
                fields[i] = np.where(pick, value, fields[i])
        return fields


def pick(weights: Sequence[Any], weight_total: Any, u: Any) -> list[Any]:
    """Invert the distribution: one mask per jump, never true at a weight of 0."""
    # The total is the last running sum, and any u below 1 leaves the threshold below it.
    threshold = u * weight_total
    below = [threshold < running for running in accumulate(weights)]
    return [below[0], *(mask & ~earlier for earlier, mask in pairwise(below))]


def picked(picks: Sequence[Any], values: Sequence[Any]) -> Any:
    """The value of the picked jump, or 1 if there is none."""
    result: Any = 1.0
    for mask, value in zip(picks, values, strict=True):
        result = np.where(mask, value, result)
    return result
