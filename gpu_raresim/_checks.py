"""Checks of single arguments, with messages that name the argument and what it takes."""

import math
import numbers
from collections.abc import Iterable
from itertools import islice
from typing import Any

from gpu_raresim._errors import InputError


def whole(name: str, value: Any, low: int, high: int = 2**62) -> int:
    """Return `value` as an int in [low, high]. Floats such as 1e6 count if they are whole."""
    if not _is_real(value) or not low <= value <= high or value != int(value):
        limit = f"from {low:,} to {high:,}" if high != 2**62 else f"of at least {low:,}"
        raise InputError(f"{name} must be a whole number {limit}; got {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    if not _is_real(value) or not low < value < high:
        limit = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise InputError(f"{name} must be a finite number {limit}; got {value!r}.")
    return float(value)


def reals(name: str, values: Any, most: int = 100_000) -> tuple[float, ...]:
    """Return a sequence of finite numbers as a tuple of floats."""
    items: list[Any] = list(islice(values, most + 1)) if isinstance(values, Iterable) else [None]
    if len(items) > most:
        raise InputError(f"{name} may have at most {most:,} entries; give fewer.")
    if isinstance(values, str) or not all(_is_real(x) and math.isfinite(x) for x in items):
        raise InputError(f"{name} must be a list of finite numbers; got {values!r}.")
    return tuple(map(float, items))


def one_of(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        hint = nearest(value, [choice for choice in choices if isinstance(choice, str)])
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}; got {value!r}.{hint}")


def nearest(value: Any, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice most like `value`, if any is."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(value).lower(), by_lower, 1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def function(name: str, value: Any, example: str, *, optional: bool = False) -> None:
    """Refuse a value that cannot be called."""
    if not callable(value) and not (optional and value is None):
        raise InputError(f"{name} must be a function, such as {name}={example}; got {value!r}.")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
