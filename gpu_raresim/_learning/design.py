"""Tables as vectors of unknowns, and the matrices that act on them."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._learning import linear
from gpu_raresim._learning.fit import Axis, Coordinates, Table, corners


class Form:
    """The axes of some tables. Their entries, one table after another, make one vector."""

    def __init__(self, tables: Sequence[tuple[Axis, ...]]) -> None:
        self._axes = tables
        self.shapes = [tuple(len(axis.knots) for axis in axes) for axes in tables]
        *self._offsets, self.size = 0, *accumulate(map(math.prod, self.shapes))

    def tables(self, entries: Floats) -> list[Table]:
        parts = zip(self._axes, np.split(entries, self._offsets[1:]), self.shapes, strict=True)
        return [Table(axes, part.reshape(shape)) for axes, part, shape in parts]

    def design(self, at: Coordinates) -> linear.Sparse:
        """The matrix that turns the entries into the tables' sum at some states."""
        tables = zip(self._axes, self._offsets, strict=True)
        reads = [(i + offset, w) for axes, offset in tables for i, w in corners(axes, at)]
        count = len(reads[0][0])
        columns, weights = np.empty((count, len(reads)), np.int32), np.empty((count, len(reads)))
        for k, (index, weight) in enumerate(reads):
            columns[:, k], weights[:, k] = index, weight
        starts = np.arange(count + 1, dtype=np.int32) * len(reads)
        design = linear.by_rows(weights.ravel(), columns.ravel(), starts, self.size)
        design.eliminate_zeros()
        return design

    def _lines(self) -> Iterator[tuple[Axis, np.ndarray]]:
        """Each axis, with the numbers of its table's entries: one row for each of its knots."""
        for axes, shape, offset in zip(self._axes, self.shapes, self._offsets, strict=True):
            numbers = offset + np.arange(math.prod(shape)).reshape(shape)
            for dimension, axis in enumerate(axes):
                yield axis, np.moveaxis(numbers, dimension, 0).reshape(len(axis.knots), -1)

    def roughness(self) -> linear.Sparse:
        """The matrix that takes from each entry the mean of its neighbours."""
        pairs = [(line[1:], line[:-1]) for _, line in self._lines()]
        upper, lower = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
        rows, columns = np.append(upper, lower), np.append(lower, upper)
        means = linear.matrix(1 / np.bincount(rows)[rows], rows, columns, (self.size, self.size))
        return linear.diagonal(np.ones(self.size)) - means

    def curvature(self) -> linear.Sparse:
        """A quadratic form that measures how far the tables are from linear along each axis."""
        total = linear.diagonal(np.zeros(self.size))
        for axis, line in self._lines():
            gaps = np.diff(axis.knots)
            share = np.repeat(gaps[1:] / (gaps[1:] + gaps[:-1]), line.shape[1])
            values = np.concatenate([share, -np.ones(len(share)), 1 - share])
            columns = np.concatenate([line[:-2], line[1:-1], line[2:]], axis=None)
            rows = np.tile(np.arange(len(share)), 3)
            bends = linear.matrix(values, rows, columns, (len(share), self.size))
            total = total + len(gaps) ** 2 * (bends.T @ bends)
        return total
