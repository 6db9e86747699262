"""One operation on many values of each chain. Traced, it is a loop if they are many."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from gpu_raresim._compiler import NUMPY, Tracer, dtype_of, loops
from gpu_raresim._model.state import FLOAT


def dot(matrix: np.ndarray, row: Any, values: Sequence[Any]) -> Any:
    """The sum of matrix[row, j] * values[j], from the first term to the last."""
    if loops.is_long(values):
        terms = _row(matrix, row, values) * loops.vector(values, FLOAT)
        return loops.fold(NUMPY["add"], 0.0, terms, 1, len(values))
    total: Any = 0.0
    for entry, value in zip(_entries(matrix, row), values, strict=True):
        total = total + entry * value
    return total


def dots(matrices: np.ndarray, row: Any, values: Sequence[Any]) -> list[Any]:
    """The `dot` with each of `matrices[:, k]`. In a kernel they share one index."""
    count = matrices.shape[1]
    if loops.is_long(values) or not isinstance(row, Tracer):
        return [
            dot(matrices.reshape(-1, len(values)), row * count + k, values) for k in range(count)
        ]
    inside: Any = np.clip(row, 0, len(matrices) - 1)
    return [
        sum((loops.look_up(x, inside) * value for x, value in zip(own, values, strict=True)), 0.0)
        for own in matrices.transpose(1, 2, 0)
    ]


def plus(values: Sequence[Any], factor: Any, matrix: np.ndarray, row: Any) -> Sequence[Any]:
    """Each values[j] + factor * matrix[row, j]."""
    if loops.is_long(values):
        return loops.each(lambda vector: vector + factor * _row(matrix, row, values), values)
    return [v + factor * entry for v, entry in zip(values, _entries(matrix, row), strict=True)]


def scaled(values: Sequence[Any], matrix: np.ndarray, row: Any) -> Sequence[Any]:
    """Each values[j] * matrix[row, j]."""
    if loops.is_long(values):
        return loops.each(lambda vector: vector * _row(matrix, row, values), values)
    return [v * entry for v, entry in zip(values, _entries(matrix, row), strict=True)]


def _row(matrix: np.ndarray, row: Any, values: Sequence[Any]) -> Any:
    """The entries as one traced vector."""
    assert len(values) == matrix.shape[1]
    places = row * len(values) + loops.counter(values[0].recording, len(values))
    return np.take(matrix.ravel(), places, mode="clip")


def _entries(matrix: np.ndarray, row: Any) -> list[Any]:
    first, flat = row * matrix.shape[1], matrix.ravel()
    return [np.take(flat, first + j, mode="clip") for j in range(matrix.shape[1])]


def where(mask: Any, new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    """Each np.where(mask, new[j], old[j]). The two of a pair have one type."""
    chosen: list[Any] = []
    for dtype, pairs in groupby(zip(new, old, strict=True), lambda pair: dtype_of(pair[0])):
        news, olds = zip(*pairs, strict=True)
        if loops.is_long(news) and loops.is_long(olds):
            vector: Any = np.where(mask, *(loops.vector(each, dtype) for each in (news, olds)))
            chosen += loops.entries(vector, len(news))
        else:
            chosen += [np.where(mask, a, b) for a, b in zip(news, olds, strict=True)]
    return chosen


def tabulated(function: Callable[[Any], Any], count: int, beside: Any) -> list[Any]:
    """An elementwise function of each j below `count`. `beside` is any value of each chain."""
    if not loops.is_long([beside] * count):
        return [function(j) for j in range(count)]
    return loops.entries(function(loops.counter(beside.recording, count)), count)


def inner(first: Sequence[Any], second: Sequence[Any]) -> Any:
    """The sum of first[j] * second[j]."""
    return dot(np.ones((1, len(first))), 0, times(first, second))


def times(first: Sequence[Any], second: Sequence[Any]) -> Sequence[Any]:
    """Each first[j] * second[j]."""
    return _paired(np.multiply, first, second)


def added(values: Sequence[Any], factor: Any, others: Sequence[Any]) -> Sequence[Any]:
    """Each values[j] + factor * others[j]."""
    return _paired(lambda value, other: value + factor * other, values, others)


def product(matrix: Any, values: Sequence[Any]) -> list[Any]:
    """The entries of matrix @ values, for an array or a CSR matrix."""
    if (traced := next((x for x in values if isinstance(x, Tracer)), None)) is None:
        return list(matrix @ np.array(np.broadcast_arrays(*values)))
    vector = loops.join(traced.recording, FLOAT, list(loops.gathered(values)))
    rows = dense(matrix) if isinstance(matrix, np.ndarray) else matrix
    return loops.entries(loops.product(rows, vector), matrix.shape[0])


def dense(matrix: np.ndarray) -> Any:
    """For `loops.product`. Its zeros count too, so that the source depends on no entry."""
    from scipy import sparse

    rows = sparse.csr_array(np.ones(matrix.shape))
    rows.data[:] = matrix.ravel()
    return rows


def _paired(
    function: Callable[[Any, Any], Any], first: Sequence[Any], second: Sequence[Any]
) -> list[Any]:
    if loops.is_long(first) and loops.is_long(second):
        return loops.entries(
            function(*(loops.vector(x, FLOAT) for x in (first, second))), len(first)
        )
    return list(map(function, first, second))
