"""Tail draws whose chance depends on the lane and on the chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpu_raresim._compiler import cast
from gpu_raresim._engine import Floats
from gpu_raresim._model.state import INT
from gpu_raresim._numerics import vectors
from gpu_raresim._simulation.tail_draws import TailDraws

_LENGTHS = np.array([0.5, 1.1, 1.8])
"""Factors on a shift. One serves all states, of which some need far more than others."""


@dataclass(frozen=True, eq=False)
class GroupedDraws:
    """Each group of lanes has a chance of its own. All but the first have one lane.

    Attributes:
        groups: A row for each, with 1 in its lanes and 0 in the others.
        shifts: For each, a shift of the scores at right angles to its lane. It serves an event of
            two draws, such as a rare claim that is also large.
    """

    tails: TailDraws
    groups: Floats
    shifts: Floats

    @classmethod
    def of(cls, tails: TailDraws, lanes: Sequence[int], shifts: Floats) -> Self:
        """With a group for each of these lanes. What the `shifts` have along them is dropped."""
        own = np.eye(tails.masses.shape[2])[list(lanes)]
        ways, shifts = _ways(tails, shifts.shape[1], lanes), shifts.copy()
        shifts[1:] -= ways * (ways * shifts[1:]).sum(axis=1, keepdims=True)
        shifts *= np.append(False, ways.any(axis=1))[:, None]
        return cls(tails, np.vstack([1 - own.sum(axis=0), own]), shifts)

    def is_sound(self) -> bool:
        own = self.of(self.tails, self.lanes, self.shifts)
        return np.array_equal(own.groups, self.groups) and np.allclose(own.shifts, self.shifts)

    @property
    def lanes(self) -> list[int]:
        """Those that have a group to themselves."""
        return list(self.groups[1:].argmax(axis=1).tolist())

    @cached_property
    def masses(self) -> Floats:
        """Each group's share in the law of the `tails`."""
        return self.groups @ self.tails.masses.sum(axis=(0, 1))

    @cached_property
    def _stacked(self) -> TailDraws:
        each = (self.groups / self.masses[:, None])[:, None, None] * self.tails.masses
        return TailDraws(np.concatenate(each) / len(each))

    def drawn(self, point: Any, chances: Sequence[Any]) -> tuple[Any, Any, Any, Any]:
        """For a uniform point: the group, or 0 for none; the cell; and its `TailDraws.score`."""
        group: Any = np.int64(0)
        stacked: Any = len(chances) + 1.0
        for k, chance in enumerate(chances):
            is_own = (point >= 0) & (point < chance)
            stacked = np.where(is_own, k + np.clip(point / chance, 1e-12, 1 - 1e-12), stacked)
            group, point = np.where(is_own, k, group), point - chance
        cell, place = self._stacked.located(stacked * (1 / len(chances)))
        cell = cell - group * self.tails.masses.size
        return group, cell, *self.tails.score(cell, place)

    def shifted(self, scores: Sequence[Any], group: Any, u: Any) -> Sequence[Any]:
        """By the shift of each chain's group, at a length that the uniform picks."""
        length = np.take(_LENGTHS, cast(u * len(_LENGTHS), INT), mode="clip")
        return vectors.plus(scores, length, self.shifts, group)

    def density(self, chances: Sequence[Any], scores: Sequence[Any], *spare: Any) -> Any:
        """The part of the steps with a tail draw in a density, over that of a true step."""
        each = vectors.product(self.groups / self.masses[:, None], self.tails.terms(scores, *spare))
        halves = (np.square(self.shifts[1:]).sum(axis=1) / 2).tolist()
        moves = zip(each[1:], vectors.product(self.shifts[1:], scores), halves, strict=True)
        each[1:] = [own * _stretched(along, half) for own, along, half in moves]
        return vectors.inner(chances, each)


def _stretched(along: Any, half: float) -> Any:
    logs = (length * along - length**2 * half for length in _LENGTHS.tolist())
    return sum(np.exp(np.minimum(log, 100.0)) for log in logs) * (1 / len(_LENGTHS))


def _ways(tails: TailDraws, uniforms: int, lanes: Sequence[int]) -> Floats:
    """The unit vector of each lane. A spare lane has none that is fixed, and gets 0."""
    ways = np.zeros((len(lanes), uniforms))
    for way, lane in zip(ways, lanes, strict=True):
        if lane < uniforms:
            way[lane] = 1.0
        elif lane < uniforms + len(tails.axes):
            way[:] = np.asarray(tails.axes)[lane - uniforms]
    return ways
