"""Writes the live part of a recording as C++, and its constants as data."""

from collections.abc import Collection, Sequence

import numpy as np

from gpu_raresim._model.state import BOOL
from gpu_raresim._tracing._graph import Graph, Statement
from gpu_raresim._tracing._operations import FROM_WORD, ON_UNIFORMS
from gpu_raresim._tracing._recording import Node, Recording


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
    nodes, checks = _live_nodes(recording, outputs), set(recording.checks)
    statements: list[Statement] = []
    numbers: dict[int, int] = {}
    constants: list[Node] = []

    def add(dtype: np.dtype, template: str, *arguments: int, input: int | None = None) -> int:
        expression = template.format(*(statements[argument].name for argument in arguments))
        statements.append(Statement(f"v{len(statements)}", dtype, expression, arguments, input))
        return len(statements) - 1

    failure = add(BOOL, "false")
    for position, node in nodes.items():
        template, read = node.template, FROM_WORD[node.dtype.kind].format
        if template in ON_UNIFORMS and nodes[node.arguments[0]].input in uniforms:
            template = ON_UNIFORMS[template]
        elif node.input is not None:
            template = read(f"in[{node.input}]")
        elif not template:
            template = read(f"data[{len(constants)}]")
            constants.append(node)
        arguments = (numbers[argument] for argument in node.arguments)
        numbers[position] = add(node.dtype, template, *arguments, input=node.input)
        if position in checks:
            failure = add(BOOL, "{0} | {1}", failure, numbers[position])
    results = tuple(numbers[position] for position in outputs)
    return Graph(tuple(statements), results, failure, _lay_out(constants))
