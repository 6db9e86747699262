"""Importance sampling that needs no knowledge of the model: now and then, one rare draw.

Splitting climbs only what shows in small steps. A failure with a chance of 1e-9, or one huge claim,
shows nothing before it happens. So in a share of the steps one uniform is drawn far in a tail, or
one of the possible jumps is taken whatever its rate. The likelihood ratio is that of the mixture.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from gpu_raresim._compiler import cast, loops
from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats, Step
from gpu_raresim._model.state import INT
from gpu_raresim._numerics import normal, philox, vectors
from gpu_raresim._simulation.tilted_jumps import tilted_jump

FARTHEST = 37.0
"""The normal score whose tail probability is near the smallest float."""
_NEAREST, _WIDTH = 1.5, 0.5
"""Where the cells of the normal scores begin, and how wide each is."""
_EVEN = 8.0
"""At first the cells get about even shares up to this score, and ever less beyond."""
_KEPT = 0.4
"""The share of the earlier law in one that is refitted."""
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class TailDraws:
    """The law of a tail draw. `masses` go by the cell of the score's size, its sign and its lane.

    So of two cells, the one with the higher number in the flat table lies no nearer. The lanes are
    the uniforms, and then the `axes`: unit vectors, along which many scores move together.
    """

    masses: Floats
    axes: Floats | tuple[()] = ()

    @classmethod
    def within(
        cls, reach: float, uniforms: int, axes: Floats | tuple[()] = (), spare: int = 0
    ) -> Self:
        """The uniforms get half, if there are axes or `spare` lanes for a caller's own."""
        cells, more = 1 / (1 + (np.arange(_NEAREST, reach, _WIDTH) / _EVEN) ** 2), len(axes) + spare
        lanes = np.repeat([1 / uniforms, 1 / max(more, 1)], [uniforms, more])
        masses = cells[:, None, None] * np.tile(lanes, (2, 1))
        return cls(masses / masses.sum(), axes)

    @property
    def reach(self) -> float:
        return _NEAREST + _WIDTH * len(self.masses)

    def refitted(self, cells: np.ndarray, weights: Floats) -> Self:
        """Towards the cells that paths of these weights drew from, and their neighbours."""
        drew = cells >= 0
        seen = np.bincount(cells[drew], weights[drew], self.masses.size).reshape(self.masses.shape)
        if not seen.any():
            return self
        padded = np.pad(seen, [(1, 1), (0, 0), (0, 0)])
        seen = 4 * seen + padded[:-2] + padded[2:]
        return replace(self, masses=_KEPT * self.masses + (1 - _KEPT) * seen / seen.sum())

    @cached_property
    def _bounds(self) -> Floats:
        return np.append(0.0, np.cumsum(self.masses)[:-1])

    def cell(self, s: Step, share: Any) -> tuple[Any, Any]:
        """The number of each chain's cell, or -1 if it takes no tail draw; and its place in it."""
        return self.located(lattice_point(s) / share)

    def located(self, point: Any) -> tuple[Any, Any]:
        """The same by inversion. A point from 1 on has no cell."""
        cell = np.searchsorted(self._bounds, point, "right") - 1
        low, mass = (np.take(x.ravel(), cell, mode="clip") for x in (self._bounds, self.masses))
        return np.where(point < 1, cell, -1), np.minimum((point - low) / mass, 1.0)

    def score(self, cell: Any, place: Any) -> tuple[Any, Any]:
        """The number of the lane, or -1 for no cell; and the normal score that it gets."""
        count = self.masses.shape[2]
        row = np.floor((cell + 0.5) / count)
        lane, depth = np.where(cell < 0, -1, cell - cast(row, INT) * count), np.floor(row / 2)
        return lane, (_NEAREST + _WIDTH * (depth + place)) * np.where(row > 2 * depth, 1.0, -1.0)

    def placed(self, scores: Sequence[Any], lane: Any, far: Any) -> Sequence[Any]:
        """The scores, with `far` in that lane."""
        if len(self.axes):
            axes, row = np.asarray(self.axes), lane - len(scores)
            is_axis, row = (row >= 0) & (row < len(axes)), np.clip(row, 0, len(axes) - 1)
            gap = np.where(is_axis, far - vectors.dot(axes, row, scores), 0.0)
            scores = vectors.plus(scores, gap, axes, row)
        return _numbered(lambda j, z: np.where(j == lane, far, z), scores)

    def density(self, scores: Sequence[Any], *spare: Any) -> Any:
        """That of a step with a tail draw, over that of a true step. `spare` lanes come last."""
        terms = self.terms(scores, *spare)
        return vectors.dot(np.ones((1, len(terms))), 0, terms)

    def terms(self, scores: Sequence[Any], *spare: Any) -> list[Any]:
        """Each lane's part in the `density`."""
        along = vectors.product(np.asarray(self.axes), scores) if len(self.axes) else []
        scores = [*scores, *along, *spare]
        count, flat = len(scores), self.masses.ravel() * (math.sqrt(math.tau) / _WIDTH)

        def over_normal(j: Any, z: Any) -> Any:
            size = np.minimum(abs(z), self.reach)
            row = 2 * cast(np.floor((size - _NEAREST) / _WIDTH), INT) + (z > 0)
            density = np.take(flat, row * count + j, mode="clip") * np.exp(0.5 * size * size)
            return np.where((size >= _NEAREST) & (size < self.reach), density, 0.0)

        return _numbered(over_normal, scores)

    def draw(
        self, process: Process, s: Step, share: Any, u: Sequence[Any]
    ) -> tuple[Sequence[Any], Any]:
        """The uniforms for the model, and their likelihood ratio, if this share takes a draw."""
        if process.has_jumps:
            return tilted_jump(process, s.chain, u, share)
        scores = self.placed(normal.scores(u), *self.score(*self.cell(s, share)))
        return normal.uniforms(scores), 1 / (1 - share + share * self.density(scores))


def lattice_point(s: Step) -> Any:
    """A uniform for each chain. As a shifted lattice, they give every cell its due share."""
    turns = s.rank * _GOLDEN
    point = turns - np.floor(turns) + philox.uniform_at(s.stream, s.step, philox.RULE, 0)
    return point - np.floor(point)


def _numbered(function: Callable[[Any, Any], Any], values: Sequence[Any]) -> list[Any]:
    """An elementwise function of each value's place and the value."""
    if not loops.is_long(values):
        return [function(j, value) for j, value in enumerate(values)]
    return loops.each(partial(function, loops.counter(values[0].recording, len(values))), values)
