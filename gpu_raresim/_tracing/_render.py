"""Writes the live part of a recording as C++, and its constants as data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_raresim._tracing._operations import C_TYPES, FROM_WORD, ON_UNIFORMS, TO_WORD
from gpu_raresim._tracing._recording import Node, Recording

_SIGNATURE = "RS_FN bool rs_rule(const u64* RS_RESTRICT data, const u64* in, u64* out)"


@dataclass(frozen=True, eq=False)
class Graph:
    """A traced function, ready to compile after kernels/math.cuh.

    `source` defines `rs_rule(data, in, out)`, which reads and writes one chain's values as
    64-bit words, and returns true if a check failed. It does not depend on the values of
    constants: those are in `data`. `same_as[j]` is the first output that is the same as output j.
    """

    source: str
    data: np.ndarray
    output_dtypes: tuple[np.dtype, ...]
    used_inputs: frozenset[int]
    same_as: tuple[int, ...]


def _live_nodes(recording: Recording, outputs: Sequence[int]) -> dict[int, Node]:
    live = {*outputs, *recording.checks}
    for position in reversed(range(len(recording.nodes))):
        if position in live:
            live.update(recording.nodes[position].arguments)
    return {position: recording.nodes[position] for position in sorted(live)}


def _lay_out(constants: Sequence[Node]) -> np.ndarray:
    """One word for each constant, then the tables; a table's word is its position."""
    words = []
    offsets: dict[bytes, int] = {}
    end = len(constants)
    for node in constants:
        if node.table is not None and node.table not in offsets:
            offsets[node.table] = end
            end += len(node.table) // 8
        words.append(node.word if node.table is None else offsets[node.table])
    tables = [np.frombuffer(table, np.uint64) for table in offsets]
    return np.concatenate([np.array(words or [0], np.uint64), *tables])


def render(recording: Recording, outputs: Sequence[int], uniforms: Collection[int]) -> Graph:
    nodes = _live_nodes(recording, outputs)
    names = {position: f"v{number}" for number, position in enumerate(nodes)}
    constants: list[Node] = []
    lines = []
    for position, node in nodes.items():
        kind = node.dtype.kind
        if node.template:
            template = node.template
            if template in ON_UNIFORMS and nodes[node.arguments[0]].input in uniforms:
                template = ON_UNIFORMS[template]
            value = template.format(*(names[argument] for argument in node.arguments))
        elif node.input is not None:
            value = FROM_WORD[kind].format(f"in[{node.input}]")
        else:
            value = FROM_WORD[kind].format(f"data[{len(constants)}]")
            constants.append(node)
        lines.append(f"const {C_TYPES[kind]} {names[position]} = {value};")
    for number, position in enumerate(outputs):
        word = TO_WORD[nodes[position].dtype.kind].format(names[position])
        lines.append(f"out[{number}] = {word};")
    lines.append("RsBool failed = false;")
    lines += [f"failed = failed | {names[check]};" for check in dict.fromkeys(recording.checks)]
    lines.append("return failed;")

    first: dict[int, int] = {}
    return Graph(
        source=_SIGNATURE + " {\n" + "".join(f"    {line}\n" for line in lines) + "}\n",
        data=_lay_out(constants),
        output_dtypes=tuple(nodes[position].dtype for position in outputs),
        used_inputs=frozenset(node.input for node in nodes.values() if node.input is not None),
        same_as=tuple(first.setdefault(node, number) for number, node in enumerate(outputs)),
    )
