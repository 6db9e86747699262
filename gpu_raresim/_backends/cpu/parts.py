"""Cuts a rule into parts, each of which gets a loop of its own over a chunk of chains.

A compiler's time grows faster than the length of a loop, and one call that it cannot vectorise
would make the whole loop scalar. Values that a later part needs are carried in rows of scratch.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from gpu_raresim._tracing import Graph, Statement

_PART_COST = 300
_SIGNATURE = (
    "RS_FN RsBool rs_part(Part<{}>, const u64* RS_RESTRICT data, const Lane& in, u64* out) {{\n"
)


class Parts(NamedTuple):
    source: str  # for kernels/cpu/advance.cpp
    carried: int  # rows of scratch


def cut(graph: Graph, columns: int) -> Parts:
    statements, parts = graph.statements, _schedule(graph.statements)
    needs = [{a for number in part for a in statements[number].arguments} for part in parts]
    needs[-1] |= {*graph.outputs, graph.failure}
    last_use = {number: k for k, numbers in enumerate(needs) for number in numbers}
    slots: dict[int, int] = {}
    free: list[int] = []
    functions = []
    for k, part in enumerate(parts):
        lines = []
        for number in sorted(needs[k].difference(part)):
            # Inputs and constants are simply read again.
            word = f"in.carried({slots[number]})" if number in slots else None
            lines.append(statements[number].definition(word))
            if word and last_use[number] == k:
                free.append(slots.pop(number))
        lines += [statements[number].definition() for number in part]
        for number in part:
            if last_use[number] > k:
                slots[number] = free.pop() if free else len(slots)
                lines.append(f"in.carried({slots[number]}) = {statements[number].word};")
        lines += graph.ending() if k == len(parts) - 1 else ["return false;"]
        functions.append(_SIGNATURE.format(k) + "".join(f"    {x}\n" for x in lines) + "}\n")
    kept = (statements[number].input == j for j, number in enumerate(graph.outputs[:columns]))
    flags = "".join(str(int(unchanged)) for unchanged in kept)
    header = f'#define RS_PARTS {len(parts)}\n#define RS_KEPT "{flags}"\n#include "cpu/lane.h"\n'
    return Parts(header + "".join(functions), len(free))


def _schedule(statements: Sequence[Statement]) -> list[list[int]]:
    """The operations of each part. Phases are by turns vector and scalar, and as few as can be."""
    phases: list[int] = []
    for statement in statements:
        phase = max((phases[argument] for argument in statement.arguments), default=0)
        phases.append(phase + (phase % 2 != statement.is_scalar))
    operations = (number for number, statement in enumerate(statements) if statement.arguments)
    parts: list[list[int]] = []
    for _, numbers in groupby(sorted(operations, key=phases.__getitem__), phases.__getitem__):
        cost = _PART_COST
        for number in numbers:
            if cost >= _PART_COST:
                parts.append([])
                cost = 0
            parts[-1].append(number)
            cost += statements[number].cost
    return parts or [[]]
