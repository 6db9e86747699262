"""Reads off a graph the faces of a region: its comparisons, with each choice taken apart."""

from collections.abc import Sequence
from itertools import islice, product

from gpu_raresim._compiler import margins, memories
from gpu_raresim._compiler.operations import COMPARISONS, NUMPY, SELECT
from gpu_raresim._compiler.recording import Recording
from gpu_raresim._compiler.tracer import Tracer

_MOST, _MOST_NODES = 256, 8000
_ARITHMETIC = {NUMPY[x] for x in ("add", "subtract", "multiply", "divide", "negative")}
Opened = dict[int, list[Tracer]]  # for a node, the values of which it is always one


def of(results: Sequence[Tracer]) -> list[Tracer]:
    """Floats and vectors of them. Wherever a result flips, one of their entries is most likely 0.

    Others mean nothing, so each must be tested. The recording must be one that unrolls no vector.
    """
    if not results:
        return []
    recording, opened = results[0].recording, Opened()
    pairs = list(margins.pairs(recording, [x.node for x in results]))
    room = len(recording.nodes) + _MOST_NODES
    for number in range(max((number for number, _, _ in pairs), default=0)):
        if 0 < len(pieces := _pieces(recording, number, opened)) <= _MOST:
            opened[number] = pieces
        if len(recording.nodes) > room:
            return []
    return [
        a - b
        for number, *sides in pairs
        if recording.nodes[number].operation in COMPARISONS
        for a, b in _meetings(recording, sides, opened)
    ]


def size_of(value: Tracer) -> int:
    return value.recording.nodes[value.node].size


def _pieces(recording: Recording, number: int, opened: Opened) -> list[Tracer]:
    """Empty for a node that is in one piece."""
    node = recording.nodes[number]
    if node.region:
        return []
    if node.operation in margins.EXTREMES or node.operation is SELECT:
        return [x for own in node.arguments[-2:] for x in _values(recording, own, opened)]
    if node.operation in margins.SIZES:
        return [y for x in _values(recording, node.arguments[0], opened) for y in (x, x * -1.0)]
    if node.operation in _ARITHMETIC and opened.keys() & set(node.arguments):
        return [node.operation.numpy(*x) for x in _meetings(recording, node.arguments, opened)]
    if (write := memories.fold_of(recording, node)) and write.literals[0] in margins.EXTREMES:
        return _values(recording, write.arguments[2], opened)
    return []


def _values(recording: Recording, number: int, opened: Opened) -> list[Tracer]:
    return opened.get(number) or [margins.value_of(recording, margins.Side(number))]


def _meetings(
    recording: Recording, operands: Sequence[int], opened: Opened
) -> list[tuple[Tracer, ...]]:
    """Each choice of the operands' pieces whose sizes go together."""
    choices = product(*(_values(recording, number, opened) for number in operands))
    return [x for x in islice(choices, _MOST + 1) if len(set(map(size_of, x)) - {0}) < 2]
