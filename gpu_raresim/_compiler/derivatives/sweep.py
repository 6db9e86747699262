"""One sweep back over a recording.

A node's *adjoint* is the derivative of the result by that node. It is complete once all later nodes
have passed theirs on. Integers and conditions have none, so a jump of the result goes unseen.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_raresim._compiler import loops, memories
from gpu_raresim._compiler import nodes as n
from gpu_raresim._compiler.arrays import flat
from gpu_raresim._compiler.derivatives import rules, transposes
from gpu_raresim._compiler.derivatives.transposes import Read
from gpu_raresim._compiler.nodes import Node
from gpu_raresim._compiler.shifting import SumReader
from gpu_raresim._compiler.tracer import Tracer, node_of
from gpu_raresim._errors import TraceError
from gpu_raresim._model.state import BOOL, FLOAT

_OPAQUE = n.LOOP, n.ASSIGN, n.ROUTINE


def swept(result: Tracer, inputs: Sequence[Tracer]) -> list[Any]:
    """The derivatives of a single float by some inputs of its trace."""
    sweep = _Sweep(result, {x.node for x in inputs})
    for number in sorted(sweep.active, reverse=True):
        sweep.pass_on(number)
    return [sweep.adjoints.get(x.node, 0.0) for x in inputs]


class _Sweep:
    def __init__(self, result: Tracer, inputs: set[int]) -> None:
        self._recording = recording = result.recording
        self._nodes, self._indices = recording.nodes, SumReader(recording.nodes)
        self.active = set(inputs)
        """The nodes that move with the inputs."""
        for number, node in enumerate(self._nodes[: result.node + 1]):
            own = (
                node.arguments if node.input is None else range(node.input, node.input + node.room)
            )
            can_move = node.dtype.kind == "f" or node.operation in _OPAQUE
            if can_move and not self.active.isdisjoint(own):
                self.active.add(number)
        self.adjoints: dict[int, Any] = {
            result.node: Tracer(recording, node_of(1, FLOAT, recording))
        }
        self._reads: dict[int, list[Read]] = defaultdict(list)
        self._masked: set[int] = set()
        """Nodes that some chains do not use. A partial that is NaN there must not count."""

    def pass_on(self, number: int) -> None:
        node = self._nodes[number]
        if number in self._reads:
            self._from_memory(node, transposes.summed(self._reads.pop(number), node.room))
        elif number not in self.adjoints or node.input is not None:
            return
        elif node.operation in (n.LOAD, n.ENTRY):
            self._reads[node.arguments[0]].append(self._read(node, self.adjoints.pop(number)))
        else:
            self._from_value(number, node, self.adjoints.pop(number))

    def _from_value(self, number: int, node: Node, adjoint: Any) -> None:
        partials = rules.partials(node, Tracer(self._recording, number))
        for argument, partial in zip(node.arguments, partials, strict=True):
            if partial is None or argument not in self.active:
                continue
            masked = number in self._masked
            if not isinstance(partial, Tracer):
                term = adjoint if partial > 0 else -adjoint
            elif partial.dtype == BOOL:
                term, masked = np.where(partial, adjoint, 0.0), True
            elif masked and self._nodes[partial.node].operation not in (n.CONSTANT, n.LOOK_UP):
                term = np.where(adjoint == 0, 0.0, adjoint * partial)
            else:
                term = adjoint * partial
            self._add(argument, term, node.size, masked=masked)

    def _read(self, node: Node, adjoint: Tracer) -> Read:
        memory, *index = node.arguments
        first, size = node.literals[0], node.size or 1
        if not index:
            return Read(adjoint, np.array([first]))
        if (places := self._indices.sums(index[0], size)).is_constant:
            return Read(adjoint, first + places.constants)
        varying = Tracer(self._recording, index[0]) + first
        return transposes.anywhere(adjoint, varying, size, self._nodes[memory].room)

    def _from_memory(self, memory: Node, adjoint: Tracer) -> None:
        if memory.input is not None:
            for number, term in enumerate(loops.entries(adjoint, memory.room), memory.input):
                self._add(number, term, 0)
            return
        if memory.operation is n.RESULT:
            raise TraceError("What goes through a loop has no derivative.")
        for write in (self._nodes[k] for k in memory.arguments[1:] if k in self.active):
            if write.operation is n.PUT:
                part = self._part(adjoint, memory.room, write.literals[0], write.size or 1)
                self._add(write.arguments[1], part, write.size)
            elif write.operation in (n.FOLD, n.SCAN):
                self._add(write.arguments[2], transposes.spread(write, adjoint), write.size)
            elif write.operation is n.PRODUCT:
                load, matrix = self._nodes[write.arguments[-1]], write.data.T.tocsr()
                places = load.literals[0] + np.arange(matrix.shape[0])
                self._reads[load.arguments[0]].append(Read(loops.product(matrix, adjoint), places))
            else:
                raise TraceError("What goes through a routine has no derivative.")

    def _part(self, vector: Tracer, room: int, first: int, size: int) -> Tracer:
        if size == room:
            return vector
        memory, offset = memories.stored(self._recording, vector.node, room)
        return Tracer(
            self._recording, memories.vector(self._recording, memory, offset + first, size)
        )

    def _add(self, number: int, term: Any, size: int, *, masked: bool = True) -> None:
        """A single value that met a vector of this size gets the sum over its entries."""
        if size and not self._nodes[number].size:
            term = flat.reduced(np.add, flat.Vector(term, size))
        self.adjoints[number] = self.adjoints[number] + term if number in self.adjoints else term
        if masked:
            self._masked.add(number)
