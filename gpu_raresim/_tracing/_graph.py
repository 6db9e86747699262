"""A traced function as straight-line C++."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_raresim._tracing._operations import C_TYPES, FROM_WORD, LONG_CALLS, SCALAR_CALLS, TO_WORD

_SIGNATURE = "template <typename Data> RS_FN bool rs_rule(Data data, const u64* in, u64* out)"
_LONG_CALL_COST = 30


class Statement(NamedTuple):
    """One value. Without arguments, it is an input or a constant."""

    name: str
    dtype: np.dtype
    expression: str
    arguments: tuple[int, ...] = ()  # the numbers of earlier statements
    input: int | None = None

    def definition(self, word: str | None = None) -> str:
        """The line that computes it, or that reads it from a 64-bit word."""
        kind = self.dtype.kind
        value = FROM_WORD[kind].format(word) if word else self.expression
        return f"const {C_TYPES[kind]} {self.name} = {value};"

    @property
    def word(self) -> str:
        return TO_WORD[self.dtype.kind].format(self.name)

    @property
    def is_scalar(self) -> bool:
        """Whether a processor must compute it for one chain at a time."""
        return self.expression.startswith(SCALAR_CALLS[self.dtype.kind])

    @property
    def cost(self) -> int:
        """About how many instructions it takes."""
        return _LONG_CALL_COST if any(call in self.expression for call in LONG_CALLS) else 1


@dataclass(frozen=True, eq=False)
class Graph:
    """Statements that compile after kernels/math.cuh, and the constants that they read.

    The statements do not depend on the values of constants: those are in `data`, which they index
    with a literal for a number and with an i64 for a table's entry. `outputs` and `failure` are
    numbers of statements; the latter is true if a check failed.
    """

    statements: tuple[Statement, ...]
    outputs: tuple[int, ...]
    failure: int
    data: np.ndarray

    @cached_property
    def source(self) -> str:
        """`rs_rule(data, in, out)`, which reads and writes one chain's values as 64-bit words."""
        lines = [*(statement.definition() for statement in self.statements), *self.ending()]
        return _SIGNATURE + " {\n" + "".join(f"    {line}\n" for line in lines) + "}\n"

    def ending(self) -> list[str]:
        """The lines that write the outputs and return."""
        lines = [f"out[{j}] = {self.statements[k].word};" for j, k in enumerate(self.outputs)]
        return [*lines, f"return {self.statements[self.failure].name};"]

    @property
    def output_dtypes(self) -> tuple[np.dtype, ...]:
        return tuple(self.statements[number].dtype for number in self.outputs)

    @cached_property
    def cost(self) -> int:
        return sum(statement.cost for statement in self.statements)

    @cached_property
    def used_inputs(self) -> frozenset[int]:
        return frozenset(each.input for each in self.statements if each.input is not None)

    @cached_property
    def same_as(self) -> tuple[int, ...]:
        """For each output, the first that is the same."""
        return tuple(map(self.outputs.index, self.outputs))
