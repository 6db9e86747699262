"""The nodes by which the entries of a vector reach other places, and the way around them.

Reading a memory at a constant place often needs no memory at all: a single value that was put
there is at hand, and an entry of a short vector is its formula with a number for the counter.
"""

from collections.abc import Sequence

import numpy as np

from gpu_raresim._compiler.nodes import (
    BUFFER,
    CONSTANT,
    COUNTER,
    ENTRY,
    FILLED,
    FOLD,
    LOAD,
    LOOK_UP,
    PUT,
    Node,
)
from gpu_raresim._compiler.recording import Recording
from gpu_raresim._model.state import INT


def counter(recording: Recording, size: int) -> int:
    return recording.once(Node(COUNTER, INT, size=size))


def table_of(recording: Recording, node: Node) -> np.ndarray | None:
    """The words of the table, if the node is a look-up."""
    if node.operation is not LOOK_UP:
        return None
    return np.frombuffer(recording.nodes[node.arguments[0]].data, np.uint64)


def fold_of(recording: Recording, node: Node) -> Node | None:
    """The reduction of which a node reads one result, if it does."""
    nodes = recording.nodes
    if node.operation is ENTRY and (memory := nodes[node.arguments[0]]).operation is FILLED:
        write = nodes[memory.arguments[-1]]
        return write if write.operation is FOLD else None
    return None


def filled(recording: Recording, dtype: np.dtype, pieces: Sequence[tuple[int, int]]) -> int:
    """A memory that holds these vectors, each with its size."""
    room, first, puts = sum(size for _, size in pieces), 0, []
    buffer = recording.add(Node(BUFFER, dtype, room=room))
    for node, size in pieces:
        turn = (counter(recording, size),) if size > 1 else ()
        puts.append(recording.operation(PUT, dtype, (buffer, node, *turn), (first,)))
        first += size
    memory = recording.add(Node(FILLED, dtype, (buffer, *puts), room=room))
    recording.pieces[memory] = pieces
    return memory


def stored(recording: Recording, vector: int, size: int) -> tuple[int, int]:
    """The memory that holds a vector, and the place of its first entry."""
    if (vector, size) not in recording.homes:
        memory = filled(recording, recording.nodes[vector].dtype, [(vector, size)])
        recording.homes[vector, size] = memory, 0
        recording.contents[memory, 0, size] = vector
    return recording.homes[vector, size]


def vector(recording: Recording, memory: int, first: int, size: int) -> int:
    if size == 1:
        return entry(recording, memory, first)
    if (memory, first, size) not in recording.contents:
        whole = load(recording, memory, first, counter(recording, size))
        recording.homes[whole, size] = memory, first
        recording.contents[memory, first, size] = whole
    return recording.contents[memory, first, size]


def load(recording: Recording, memory: int, first: int, index: int) -> int:
    return recording.operation(LOAD, recording.nodes[memory].dtype, (memory, index), (first,))


def entry(recording: Recording, memory: int, place: int) -> int:
    home = recording.nodes[memory]
    if home.input is not None:
        return home.input + place  # the inputs are a recording's first nodes
    within = place
    for piece, size in recording.pieces.get(memory, ()):
        if within < size:
            if size <= max(recording.longest_unrolled, 1):
                return _unrolled(recording, piece, within)
            break
        within -= size
    return recording.once(Node(ENTRY, home.dtype, (memory,), (place,)))


def _unrolled(recording: Recording, whole: int, place: int) -> int:
    """One entry of a vector, by its own formula."""
    nodes, known = recording.nodes, recording.unrolled
    missing, pending = set(), [whole]
    while pending:
        number = pending.pop()
        if nodes[number].size and (number, place) not in known and number not in missing:
            missing.add(number)
            pending += nodes[number].arguments
    for number in sorted(missing):
        arguments = tuple(known.get((a, place), a) for a in nodes[number].arguments)
        known[number, place] = single = _single(recording, nodes[number], arguments, place)
        if nodes[number].operation is not LOAD:  # what that reads has an origin of its own
            recording.origins.setdefault(single, (number, place))
    return known.get((whole, place), whole)


def _single(recording: Recording, node: Node, arguments: tuple[int, ...], place: int) -> int:
    if node.operation is COUNTER:
        return recording.add(Node(CONSTANT, INT, data=place))
    if (index := recording.nodes[arguments[-1]]).operation is CONSTANT:
        if node.operation is LOAD:
            return entry(recording, arguments[0], node.literals[0] + index.data)
        if (table := table_of(recording, node)) is not None:
            return recording.add(Node(CONSTANT, node.dtype, data=int(table[index.data])))
    return recording.operation(node.operation, node.dtype, arguments, node.literals, node.data)
