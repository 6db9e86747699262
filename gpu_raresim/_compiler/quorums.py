"""The margin of "k out of n": a count of comparisons that is itself compared with a constant.

The count moves only when a part flips, and the nearest part says nothing of the others. So this
margin adds up how far the k nearest parts have yet to go, each as a share of its whole way.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import loops, memories
from gpu_raresim._compiler.evaluation import CheckError, Evaluator
from gpu_raresim._compiler.graph import Graph
from gpu_raresim._compiler.nodes import CONSTANT
from gpu_raresim._compiler.operations import COMPARISONS, NUMPY
from gpu_raresim._compiler.recording import Recording
from gpu_raresim._compiler.tracer import Tracer, node_of
from gpu_raresim._model.state import FLOAT

_MOST_PARTS = 256
_FARTHEST, _HALVINGS = 4.0, 8
"""A part counts as at most so many of its ways off. The k-th nearest is found by bisection."""
_CASTS = "to_int", "to_float"
_SCALINGS = {NUMPY[name] for name in ("add", "subtract", "multiply", "divide")}


class Quorum(NamedTuple):
    margin: Any  # below 0 at the start, and above 0 once enough parts have flipped
    parts: list[int]  # the nodes of their comparisons


def of(recording: Recording, comparison: int, start: Sequence[np.ndarray]) -> Quorum | None:
    """None for any other comparison. `start` has the inputs of one chain."""
    nodes, path = recording.nodes, [comparison]
    while len(inner := _varying(recording, path[-1])) == 1 and (
        len(path) == 1 or nodes[path[-1]].operation in _SCALINGS or _is_cast(recording, path[-1])
    ):
        path += inner
    parts = _parts(recording, path[-1]) if path[1:] and not nodes[comparison].size else []
    if not 1 < (size := sum(nodes[k].size or 1 for k in parts)) <= _MOST_PARTS:
        return None
    gaps = loops.join(recording, FLOAT, [(_gap(recording, k), nodes[k].size or 1) for k in parts])
    known = [gaps.node, path[-1], *parts, *(x for k in path[:-1] for x in nodes[k].arguments)]
    try:
        values = Evaluator(Graph.of(recording, known), [None] * len(known))(start)
    except CheckError:
        return None
    at_start = dict(zip(known, values, strict=True))
    counts = outcomes = np.arange(size + 1)
    for number, inner_number in zip(path[-2::-1], path[:0:-1], strict=True):
        if not _is_cast(recording, number):
            given = (
                outcomes if k == inner_number else at_start[k] for k in nodes[number].arguments
            )
            outcomes = nodes[number].operation.numpy(*given)
    first = sum(int(np.sum(at_start[k])) for k in parts)
    if first != at_start[path[-1]] or not len(flipped := counts[outcomes != outcomes[first]]):
        return None
    goal = int(flipped[abs(flipped - first).argmin()])
    # A count that must fall is one of the parts that do not hold.
    sign, needed = (1, goal) if goal > first else (-1, size - goal)
    ways = np.nan_to_num(abs(np.ravel(at_start[gaps.node])), posinf=0)
    shares = gaps * loops.table(recording, sign / np.where(ways > 0, ways, 1.0))
    beyond = (Tracer(recording, path[-1]) - goal) * float(sign) + 0.5
    shortfall = np.minimum(_sum_of_nearest(shares, size, needed), -1e-9)
    return Quorum(np.where(beyond > 0, beyond, shortfall), parts)


def _varying(recording: Recording, number: int) -> list[int]:
    nodes = recording.nodes
    return [k for k in nodes[number].arguments if nodes[k].operation is not CONSTANT]


def _is_cast(recording: Recording, number: int) -> bool:
    return recording.nodes[number].operation.name in _CASTS


def _parts(recording: Recording, count: int) -> list[int]:
    """The comparisons that a node counts. Empty if it is anything else."""
    nodes, found, pending = recording.nodes, list[int](), [count]
    while pending and len(found) <= _MOST_PARTS:
        node = nodes[number := pending.pop()]
        write = memories.fold_of(recording, node)
        if COMPARISONS.get(node.operation):
            found.append(number)
        elif _is_cast(recording, number) or (node.operation is NUMPY["add"] and not node.size):
            pending += _varying(recording, number)
        elif write and write.literals[::2] == (NUMPY["add"], write.size):
            pending.append(write.arguments[2])
        else:
            return []
    return found


def _gap(recording: Recording, comparison: int) -> Any:
    """It is above 0 where the comparison holds."""
    node = recording.nodes[comparison]
    a, b = (
        Tracer(recording, node_of(Tracer(recording, k), FLOAT, recording)) for k in node.arguments
    )
    return a - b if COMPARISONS[node.operation] > 0 else b - a


def _sum_of_nearest(shares: Any, size: int, needed: int) -> Any:
    """Of the so many largest, each cut at 0. That is the least of k t + sum(max(x - t, 0))."""

    def total(terms: Any) -> Any:
        return loops.fold(NUMPY["add"], 0.0, terms, 1, size)

    shares = np.fmax(np.fmin(shares, 0.0), -_FARTHEST)
    level: Any = -_FARTHEST
    for halving in range(1, _HALVINGS + 1):
        tried = level + _FARTHEST / 2**halving
        level = np.where(total(np.where(shares > tried, 1.0, 0.0)) >= needed, tried, level)
    return needed * level + total(np.maximum(shares - level, 0.0))
