"""From a program to the C++ that both compiled backends build on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpu_raresim._backends.contract import Move, Program, Step
from gpu_raresim._compiler import Graph, cast, trace
from gpu_raresim._compiler.nodes import CONSTANT, INPUT, Node
from gpu_raresim._model.state import FLOAT, INT

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries kernels/ inside the package; a checkout has it beside the package.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


@dataclass(frozen=True, eq=False)
class Lowered:
    """A traced program.

    The rule's inputs are: the columns, the uniforms, rank, step, stream, scale, the params.
    Its outputs are: the columns, the keys as doubles, and the copies if it branches.
    """

    graph: Graph
    inputs: int
    columns: int
    uniforms: int
    keys: int
    branches: bool
    clone_column: int  # -1 if there is none
    prelude: str  # macros that give this signature, and the headers that the rule needs


_lowered: WeakKeyDictionary[Program, Lowered] = WeakKeyDictionary()


def lower(program: Program) -> Lowered:
    """Trace a program, once. Raises TraceError if it is not traceable."""
    if program not in _lowered:
        _lowered[program] = _lower(program)
    return _lowered[program]


def _lower(program: Program) -> Lowered:
    if isinstance(program, Joint):
        return _joined(program)
    columns, uniforms = len(program.columns), program.uniforms
    keys, branches = 0, False

    def flat_rule(inputs: list[Any]) -> list[Any]:
        nonlocal keys, branches
        rank, step, stream, scale, *params = inputs[columns + uniforms :]
        chain = dict(zip(program.columns, inputs, strict=False))
        u = tuple(inputs[columns : columns + uniforms])
        named = dict(zip(program.params, params, strict=True))
        move = program.rule(Step(chain, u, rank, step, stream, scale, named))
        keys, branches = len(move.keys), move.copies is not None
        return [
            *(cast(move.chain[name], dtype) for name, dtype in program.outputs.items()),
            *(cast(key, FLOAT) for key in move.keys),
            *([cast(move.copies, INT)] if branches else []),
        ]

    inputs: list[np.dtype] = [*program.columns.values(), *[FLOAT] * uniforms, INT, INT, INT, FLOAT]
    inputs += [FLOAT] * len(program.params)
    graph = trace(flat_rule, inputs, range(columns, columns + uniforms), columns)
    names = list(program.outputs)
    clone_column = names.index("clone") if "clone" in names else -1
    macros = {
        "COLUMNS": columns,
        "UNIFORMS": uniforms,
        "PARAMS": len(program.params),
        "KEYS": keys,
        "BRANCHES": int(branches),
        "CLONE_COLUMN": clone_column,
    }
    prelude = "".join(f"#define RS_{name} {value}\n" for name, value in macros.items())
    prelude += '#include "branch.cuh"\n'
    return Lowered(graph, len(inputs), columns, uniforms, keys, branches, clone_column, prelude)


@dataclass(frozen=True, eq=False)
class Joint(Program):
    """Programs that differ only in float constants, as one that reads those from its last params.

    `values` has a row for each member. The param "member" is that row's number.
    """

    members: Sequence[Program] = ()
    constants: Sequence[int] = ()  # the nodes that differ
    values: Any = None

    @classmethod
    def of(cls, members: Sequence[Program]) -> "Joint":
        """They have one `outline`."""
        first, graphs = members[0], [lower(each).graph for each in members]
        floats = (k for k, node in enumerate(graphs[0].nodes) if _is_float(node))
        constants = [k for k in floats if len({graph.nodes[k].data for graph in graphs}) > 1]
        words = np.array([[graph.nodes[k].data for k in constants] for graph in graphs], np.uint64)
        values = np.column_stack([np.arange(len(members)), words.view(FLOAT)])

        def rule(s: Step) -> Move:
            """For the one chain that is replayed after a fault."""
            return members[int(np.ravel(s.params["member"])[0])].rule(s)

        params = *first.params, "member", *(f"constant{k}" for k in constants)
        own = first.columns, first.points, params, first.order, first.results
        return cls(rule, *own, members, constants, values)


def _is_float(node: Node) -> bool:
    return node.operation is CONSTANT and node.dtype == FLOAT


def outline(program: Program) -> str:
    """A digest of all that it computes, but the values of its float constants."""
    graph = lower(program).graph
    nodes = tuple(node._replace(data=0) if _is_float(node) else node for node in graph.nodes)
    return replace(graph, nodes=nodes).digest


def _joined(program: Joint) -> Lowered:
    first = lower(program.members[0])
    nodes = list(first.graph.nodes)
    for place, number in enumerate(program.constants, first.inputs + 1):
        nodes[number] = Node(INPUT, FLOAT, literals=(place,))
    return replace(
        first,
        graph=replace(first.graph, nodes=tuple(nodes), rolled=None),
        inputs=first.inputs + 1 + len(program.constants),
        prelude=re.sub(r"RS_PARAMS \d+", f"RS_PARAMS {len(program.params)}", first.prelude),
    )


@lru_cache(maxsize=64)
def inline_headers(source: str) -> str:
    """Replace each #include "name" by that file of kernels/, once, so that caches see its text."""
    seen: set[str] = set()

    def expand(match: re.Match[str]) -> str:
        if match[1] in seen:
            return ""
        seen.add(match[1])
        return inline((KERNELS / match[1]).read_text(encoding="utf-8").replace("#pragma once", ""))

    def inline(text: str) -> str:
        return re.sub(r'^#include "([^"]+)"', expand, text, flags=re.MULTILINE)

    return inline(source)
