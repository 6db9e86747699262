"""The way back through a memory: its reads become sums, and its reductions spread out again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import loops
from gpu_raresim._compiler.arrays import flat
from gpu_raresim._compiler.arrays.flat import Vector
from gpu_raresim._compiler.nodes import SCAN, Node
from gpu_raresim._compiler.tracer import Tracer
from gpu_raresim._errors import TraceError
from gpu_raresim._model.state import FLOAT, INT

_MOST_PAIRS = 2**14
"""Of an entry of a memory and a read at a place that varies. Each pair takes a comparison."""


class Read(NamedTuple):
    """The adjoint of what was read from a memory, and from which places."""

    adjoint: Tracer
    places: np.ndarray


def anywhere(adjoint: Tracer, places: Any, size: int, room: int) -> Read:
    """For so many places that differ from chain to chain."""
    if size > 1 and size * room > _MOST_PAIRS:
        raise TraceError("So many reads at places that depend on the state have no derivative.")
    entries: Any = loops.counter(adjoint.recording, room)
    if size > 1:
        entry, read = np.divmod(np.arange(room * size), size)
        entries = loops.table(adjoint.recording, entry)
        adjoint, places = (flat.gather(Vector(x, size), read) for x in (adjoint, places))
    pairs = Vector(np.where(entries == places, adjoint, 0.0), room * size)
    return Read(flat.accumulate(np.add, pairs, room, running=False), np.arange(room))


def summed(reads: Sequence[Read], room: int) -> Any:
    """The adjoint of each entry. All reads of only some entries share one sparse product."""
    from scipy import sparse  # slow to import

    terms, others = [], []
    for adjoint, places in reads:
        if len(places) == room and len(np.unique(places)) == room:
            terms.append(flat.gather(Vector(adjoint, room), np.argsort(places)))
        else:
            others.append(Read(adjoint, places))
    if others:
        rows = np.concatenate([read.places for read in others])
        matrix = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (room, len(rows))
        )
        pieces = [Vector(read.adjoint, len(read.places)) for read in others]
        terms.append(flat.product(matrix, flat.join(pieces, FLOAT)))
    return sum(terms[1:], terms[0])


def spread(write: Node, adjoint: Tracer) -> Any:
    """The adjoint of the vector that a FOLD or a SCAN reads, from that of what it writes."""
    how, _, length = write.literals
    size, vector = write.size, Tracer(adjoint.recording, write.arguments[2])
    groups, places, running = size // length, np.arange(size), write.operation is SCAN

    def accumulated(ufunc: np.ufunc, x: Any, *, running: bool = True) -> Any:
        return flat.accumulate(ufunc, Vector(x, size), groups, running=running)

    def backwards(ufunc: np.ufunc, x: Any) -> Any:
        totals = accumulated(ufunc, flat.gather(Vector(x, size), places[::-1]))
        return flat.gather(Vector(totals, size), places[::-1])

    def onward(x: Any) -> Any:
        """For each entry, the sum over the results that it has a part in."""
        return backwards(np.add, x) if running else flat.gather(Vector(x, groups), places // length)

    if how.name == "add":
        return onward(adjoint)
    if how.name == "multiply":
        return onward(adjoint * accumulated(np.multiply, vector, running=running)) / vector
    if how.name not in ("maximum", "minimum"):
        raise TraceError(f"A reduction by {how.name} has no derivative.")
    # Each result is the last entry that set a record, or equalled it.
    own: Any = loops.counter(adjoint.recording, size)
    if not running:
        is_record = vector == onward(accumulated(how.numpy, vector, running=False))
        last = accumulated(np.maximum, np.where(is_record, own, INT.type(0)), running=False)
        return np.where(own == onward(last), onward(adjoint), 0.0)
    is_record, totals = vector == accumulated(how.numpy, vector), onward(adjoint)
    records = backwards(np.minimum, np.where(is_record, own, INT.type(size)))
    following = flat.gather(Vector(records, size), np.minimum(places + 1, size - 1))
    has_next = (following < size) & loops.table(adjoint.recording, (places + 1) % length > 0)
    beyond = flat.pick(Vector(totals, size), np.minimum(following, size - 1))
    return np.where(is_record, totals - np.where(has_next, beyond, 0.0), 0.0)
