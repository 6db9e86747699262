"""Reads off a graph where a function's outcomes flip: its comparisons and its kinks."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import loops, memories, quorums
from gpu_raresim._compiler.nodes import CONSTANT, LOOP, RESULT
from gpu_raresim._compiler.operations import AT_LEAST, AT_MOST, COMPARISONS, NUMPY
from gpu_raresim._compiler.recording import Recording
from gpu_raresim._compiler.tracer import Tracer, node_of
from gpu_raresim._model.state import BOOL, FLOAT

MOST = 8
_LARGE = 1e300
EXTREMES = {AT_LEAST, AT_MOST, *(NUMPY[x] for x in ("maximum", "minimum", "fmax", "fmin"))}
SIZES = {NUMPY["absolute"], NUMPY["fabs"]}


class Side(NamedTuple):
    node: int
    place: int | None = None  # the entry that counts, if only one does
    sign: int = 1


def of(results: Sequence[Tracer], start: Sequence[np.ndarray]) -> list[Any]:
    """Finite floats, each of which changes its sign where one outcome flips. The last come first.

    The recording must be one that unrolls no vector. What is within a loop has no margin.
    `start` has its inputs for a chain that has taken no step.
    """
    if not results:
        return []
    recording = results[0].recording
    found, spread = list(pairs(recording, [x.node for x in results])), set[int]()
    margins: list[Any] = []
    for k, (number, a, b) in enumerate(found):
        if number in spread or len(margins) == MOST:
            continue
        is_comparison = recording.nodes[number].operation in COMPARISONS
        if is_comparison and (quorum := quorums.of(recording, number, start)):
            margins.append(quorum.margin)
            spread.update(quorum.parts)
            continue
        opened: set[int] = set()
        ways = [(x, y) for x in _sides(recording, a, opened) for y in _sides(recording, b, opened)]
        later = sum(each not in spread | opened for each, _, _ in found[k + 1 :])
        size = recording.nodes[number].size
        if size:
            ways = [
                (x._replace(place=j), y._replace(place=j)) for x, y in ways for j in range(size)
            ]
        if len(margins) + len(ways) + min(later, 2) <= MOST:
            spread |= opened
            margins += [value_of(recording, x) - value_of(recording, y) for x, y in ways]
        else:
            margin = value_of(recording, Side(a)) - value_of(recording, Side(b))
            margins.append(_nearest(margin, size, recording.nodes[number].operation))
    return [np.fmin(np.fmax(margin, -_LARGE), _LARGE) for margin in margins]


def pairs(recording: Recording, results: Collection[int]) -> Iterator[tuple[int, int, int]]:
    """Each comparison and kink that the results depend on, with its operands."""
    nodes, needed = recording.nodes, set(results)
    for number in range(max(results), -1, -1):
        node = nodes[number]
        if number not in needed or node.region or node.operation in (LOOP, RESULT):
            continue
        needed.update(node.arguments)
        if node.operation in COMPARISONS or node.operation in EXTREMES:
            a, b = node.arguments
            if (
                nodes[a].dtype != BOOL
                and a != b
                and not nodes[a].operation is nodes[b].operation is CONSTANT
            ):
                yield number, a, b


def _sides(recording: Recording, number: int, opened: set[int]) -> list[Side]:
    """The values of which a node is the largest or the smallest."""
    nodes, found, pending = recording.nodes, list[Side](), [Side(number)]
    while pending:
        number, _, sign = side = pending.pop()
        node = nodes[number]
        write = memories.fold_of(recording, node)
        if len(found) + len(pending) > MOST:
            found.append(side)
        elif node.operation in EXTREMES:
            varying = [x for x in node.arguments if nodes[x].operation is not CONSTANT]
            opened.add(number) if len(varying) == 2 else None
            pending += [Side(x, None, sign) for x in varying[::-1]]
        elif node.operation in SIZES:
            pending += [Side(node.arguments[0], None, own) for own in (-1, 1)]
        elif write and write.literals[0] in EXTREMES:
            length = write.literals[2]
            first = node.literals[0] * length
            found += [Side(write.arguments[2], first + j, sign) for j in range(length)]
        else:
            found.append(side)
    return found


def value_of(recording: Recording, side: Side) -> Any:
    number, place, sign = side
    value, size = Tracer(recording, number), recording.nodes[number].size
    value = loops.entry(value, size, place) if size and place is not None else value
    value = Tracer(recording, node_of(value, FLOAT, recording))
    return value if sign > 0 else value * -1.0


def _nearest(margin: Tracer, size: int, operation: Any) -> Tracer:
    """Of a vector's margins, that of the entry for which the comparison first holds."""
    if not size:
        return margin
    falls = COMPARISONS.get(operation) == -1
    return loops.fold(NUMPY["maximum"], -np.inf, margin * -1.0 if falls else margin, 1, size)
