"""Columns as typed arrays and as the 64-bit words that backends store."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def to_words(values: Any, dtype: np.dtype) -> NDArray[np.uint64]:
    """The bits of floats, two's complement for ints, 0 or 1 for bools."""
    typed = np.asarray(values).astype(dtype, copy=False)
    return typed.astype(np.uint64) if dtype.kind == "b" else typed.view(np.uint64)


def from_words(words: NDArray[np.uint64], dtype: np.dtype) -> NDArray[Any]:
    return words != 0 if dtype.kind == "b" else words.view(dtype)
