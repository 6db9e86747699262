"""The one-step equation h(x) = E h(step(x, U)), solved for the entries of tables of log h.

Each entry answers for the visited states near its knots: over them, E h(next) / h(x) must average
1. That is also the condition under which branching by h keeps the population level.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._learning import linear
from gpu_raresim._learning.fit import Axis, Coordinates, Table, corners

Form = Sequence[tuple[Axis, ...]]
"""The axes of each table."""

_FLOOR = 13.0
"""Every state is granted the start's importance less this much, so that all logs are finite."""
_MOST_ITERATIONS, _MOST_REFINEMENTS, _LONGEST_STEP = 40, 10, 2.0


class Transitions(NamedTuple):
    """Visited states, and one step from each. The first state is the start."""

    here: Coordinates
    there: Coordinates
    parent: np.ndarray  # in rising order
    probability: Floats
    hit: Floats


def _shapes(form: Form) -> list[tuple[int, ...]]:
    return [tuple(len(axis.knots) for axis in axes) for axes in form]


def _offsets(form: Form) -> list[int]:
    return [0, *accumulate(map(math.prod, _shapes(form)))]


def _tables(form: Form, entries: Floats) -> list[Table]:
    parts = zip(form, np.split(entries, _offsets(form)[1:-1]), _shapes(form), strict=True)
    return [Table(axes, part.reshape(shape)) for axes, part, shape in parts]


def _design(form: Form, at: Coordinates) -> linear.Sparse:
    """The matrix that turns the tables' entries into the values at some states."""
    *offsets, width = _offsets(form)
    reads = [
        (i + o, w) for axes, o in zip(form, offsets, strict=True) for i, w in corners(axes, at)
    ]
    count = len(reads[0][0])
    columns, weights = np.empty((count, len(reads)), np.int32), np.empty((count, len(reads)))
    for k, (index, weight) in enumerate(reads):
        columns[:, k], weights[:, k] = index, weight
    starts = np.arange(count + 1, dtype=np.int32) * len(reads)
    design = linear.by_rows(weights.ravel(), columns.ravel(), starts, width)
    design.eliminate_zeros()
    return design


def _roughness(form: Form) -> linear.Sparse:
    """The matrix that takes from each entry the mean of its neighbours."""
    pairs, (*offsets, width) = [], _offsets(form)
    for shape, offset in zip(_shapes(form), offsets, strict=True):
        numbers = offset + np.arange(math.prod(shape)).reshape(shape)
        for dimension in range(len(shape)):
            line = np.moveaxis(numbers, dimension, 0)
            pairs += [(line[1:], line[:-1]), (line[:-1], line[1:])]
    rows, columns = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
    means = linear.matrix(1 / np.bincount(rows)[rows], rows, columns, (width, width))
    return linear.diagonal(np.ones(width)) - means


def solve_on_grid(axes: tuple[Axis, ...], moves: Transitions, log_guess: float) -> Table:
    """Solve for one table from scratch, with each visited state moved to its nearest node.

    Its successors move with it, so the nodes form a Markov chain. Newton's method is then policy
    iteration, which converges however the states were chosen. The price is a first-order error.
    """
    shape, parent = _shapes([axes])[0], moves.parent
    nearest = [np.rint(axis.position(moves.here[axis.source])).astype(int) for axis in axes]
    there = {
        axis.source: moves.there[axis.source] + (axis.knots[k] - moves.here[axis.source])[parent]
        for axis, k in zip(axes, nearest, strict=True)
    }
    node, count = np.ravel_multi_index(nearest, shape), math.prod(shape)
    visitors = np.bincount(node, minlength=count)
    order = np.argsort(node[parent], kind="stable")
    owner = node[parent][order]
    ahead = _design([axes], {source: values[order] for source, values in there.items()})
    starts = np.searchsorted(owner, np.arange(count + 1))
    probability = moves.probability[order] / visitors[owner]
    hit = np.bincount(node, moves.hit, count) / np.maximum(visitors, 1)
    # A node that no state came near takes the mean of its neighbours.
    visited = visitors > 0
    base = linear.diagonal(visited * (1 + 1e-9)) + linear.diagonal(1.0 - visited) @ _roughness(
        [axes]
    )

    def inverse(shares: Floats, right: Floats) -> Floats:
        onward = linear.by_rows(shares, np.arange(len(owner)), starts, len(owner)) @ ahead
        return linear.solver(base - onward, dominant=True)(right)

    # Interpolating h itself, not its log, makes the equation linear, and gives a first guess.
    excess = np.maximum(np.bincount(owner, probability, count) + hit, 1.0)
    log_h = np.log(np.maximum(inverse(probability / excess[owner], hit), 1e-300))
    for _ in range(_MOST_ITERATIONS):
        floor = max(log_h[node[0]], log_guess - _FLOOR) - _FLOOR
        log_h = np.clip(log_h, floor, 0.0)
        terms = probability * np.exp(np.minimum(ahead @ log_h - log_h[owner], 300))
        ratio = np.bincount(owner, terms, count) + hit * np.exp(np.minimum(-log_h, 300))
        ratio += np.exp(np.maximum(floor - log_h, -300))
        change = inverse(terms / ratio[owner], np.where(visited, np.log(ratio), -(base @ log_h)))
        log_h = log_h + change
        if abs(change[node]).mean() < 0.02:
            break
    return Table(axes, np.clip(log_h, floor, 0.0).reshape(shape))


def project(form: Form, at: Coordinates, values: Floats) -> list[Table]:
    """The smooth tables whose sum is nearest to `values`. The first takes all that it can."""
    design, rough = _design(form, at), _roughness(form)
    ridge = np.full(design.shape[1], 1.0)
    ridge[: _offsets(form)[1]] = 1e-9
    system = design.T @ design + 1e-3 * rough.T @ rough + linear.diagonal(ridge)
    return _tables(form, linear.solver(system, dominant=True)(design.T @ values))


def refine(tables: Sequence[Table], moves: Transitions, stiffness: float) -> list[Table] | None:
    """Solve the equation at the visited states themselves, starting from tables that are near.

    This is Galerkin's method. It is stable when the states follow the paths to the target; if it
    does not settle, the result is None. The correction is kept smooth, as if by `stiffness`
    further states at each entry, so entries with few states follow their neighbours.
    """
    form, parent, count = [table.axes for table in tables], moves.parent, len(moves.hit)
    here, ahead = _design(form, moves.here), _design(form, moves.there)
    first = entries = np.concatenate([table.values for table in tables], axis=None)
    starts, gather = np.searchsorted(parent, np.arange(count + 1)), here.T.tocsr()
    penalty = None
    for _ in range(_MOST_REFINEMENTS):
        log_h = here @ entries
        terms = moves.probability * np.exp(np.minimum(ahead @ entries - log_h[parent], 30))
        ratio = np.bincount(parent, terms, count) + moves.hit * np.exp(np.minimum(-log_h, 300))
        ratio += np.exp(np.minimum(log_h[0] - _FLOOR - log_h, 3))
        onward = linear.by_rows(terms, np.arange(len(parent)), starts, len(parent)) @ ahead
        system = gather @ (linear.diagonal(ratio) @ here - onward)
        if penalty is None:
            typical = np.median(
                abs(system.diagonal())[gather.sum(axis=1) > 0]
                / gather.sum(axis=1)[gather.sum(axis=1) > 0]
            )
            smooth = _roughness(form) + linear.diagonal(np.full(len(first), 1e-3))
            penalty = stiffness * typical * smooth
        residual = gather @ (ratio - 1) - penalty @ (entries - first)
        change = linear.solver(system + penalty, dominant=False)(residual)
        length = math.sqrt(np.mean((here @ change) ** 2))
        if not math.isfinite(length):
            return None
        entries = entries + change * min(
            1, _LONGEST_STEP / max(np.std(ahead @ change - (here @ change)[parent]) * 4, 1e-9)
        )
        if length < 0.03:
            return _tables(form, entries)
    return None
