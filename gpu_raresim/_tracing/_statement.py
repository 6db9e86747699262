"""One line of a traced function."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpu_raresim._tracing._operations import (
    C_TYPES,
    FROM_WORD,
    LONE_ROW_CALLS,
    ROW_CALLS,
    SCALAR_CALLS,
    TO_WORD,
    cost_of,
    kind_of,
)


class Role(Enum):
    """What a statement is. A memory is a row of words that each chain has to itself."""

    VALUE = auto()
    INDEX = auto()  # the counter of a loop
    LOAD = auto()  # a word of the memory that is its first argument
    PUT = auto()  # writes a word of the memory that is its first argument
    INPUTS = auto()  # a memory: consecutive inputs
    BUFFER = auto()  # a memory, not yet written
    FILLED = auto()  # a memory: its first argument, after the puts that are the others


class Statement(NamedTuple):
    """One value, or with a `size`, one for each turn of a loop of that length."""

    name: str
    dtype: np.dtype
    expression: str
    arguments: tuple[int, ...] = ()  # the numbers of earlier statements
    input: int | None = None
    role: Role = Role.VALUE
    size: int = 0
    room: int = 0  # the words of a memory

    def definition(self, word: str | None = None) -> str:
        """The line that computes it, or that reads it from a 64-bit word."""
        if self.role == Role.PUT:
            return f"{self.expression};"
        value = FROM_WORD[kind_of(self.dtype)].format(word) if word else self.expression
        return f"const {self.c_type} {self.name} = {value};"

    @property
    def c_type(self) -> str:
        return C_TYPES[kind_of(self.dtype)]

    @property
    def word(self) -> str:
        return TO_WORD[kind_of(self.dtype)].format(self.name)

    @property
    def is_scalar(self) -> bool:
        """Whether it stays out of a processor's vector loops, mostly to go one chain at a time.

        A look-up is such: a vector's gather is no quicker, and stalls all that depends on it.
        """
        looks_up = bool(self.arguments) and "data[" in self.expression  # a constant has none
        is_call = self.expression.startswith(SCALAR_CALLS[kind_of(self.dtype)])
        return looks_up or is_call or self.takes_rows

    @property
    def takes_rows(self) -> bool:
        """Whether it is a call that has a twin for a whole row of chains."""
        return self.expression.startswith(ROW_CALLS if self.size else ROW_CALLS + LONE_ROW_CALLS)

    @property
    def cost(self) -> int:
        """About how many instructions it takes, in one turn of its loop."""
        return cost_of(self.expression)


class Span(NamedTuple):
    """Consecutive values of a list that are consecutive words of a memory."""

    first: int
    length: int
    memory: int
    offset: int
