"""Checks of the parameters of catalog problems."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpu_raresim._checks import between, whole
from gpu_raresim._errors import InputError

T = TypeVar("T")


def real(name: str, value: Any) -> float:
    return between(name, value, -math.inf)


def positive(name: str, value: Any) -> float:
    return between(name, value, 0)


def count(name: str, value: Any, most: int = 100_000) -> int:
    return whole(name, value, 1, most)


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def each(check: Callable[[str, Any], T], name: str, value: Any, size: int) -> tuple[T, ...]:
    """`size` checked values, from a sequence of that length or from one value for all."""
    values = value if is_sequence(value) else [value] * size
    if len(values) != size:
        raise InputError(f"{name} needs one value or {size}, not {len(values)}.")
    return tuple(check(name, item) for item in values)
