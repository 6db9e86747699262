"""Calls into the user's functions, with their answers checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_raresim._errors import ModelError
from gpu_raresim._model import Layout
from gpu_raresim._model.state import BOOL, FLOAT, WIDEST
from gpu_raresim._tracing import Tracer, cast, dtype_of, fail_if, primitive, user_line


@primitive("rs_is_no_rate", (FLOAT,), BOOL)
def _is_no_rate(value: Any) -> Any:
    return ~((value >= 0) & (value < np.inf))


class Uniforms(tuple[Any, ...]):
    """The `u` of a step."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise ModelError(
                f"step reads u[{index}], but the chain has uniforms={len(self)}. "
                f"Pass uniforms={max(int(index) + 1, -int(index))} to rs.Chain.\n  {user_line()}"
            )
        return super().__getitem__(index)


@dataclass(frozen=True)
class State:
    """The fields of many chains, ready to be shown to the user's functions."""

    layout: Layout
    fields: Sequence[Any]

    def packed(self) -> Any:
        """The user's structure. Its fields are copies, so a function may change them in place."""
        return self.layout.pack([field.copy() for field in self.fields])

    def fail_if(self, bad: Any, message: str) -> None:
        """Stop with `message`, whose {state} becomes the state of a chain at fault."""
        fail_if(bad, lambda i: message.replace("{state}", self.layout.describe(self.fields, i)))

    def checked(self, name: str, value: Any) -> Any:
        """Make sure that the function `name` gave one real number for each chain."""
        if isinstance(value, Tracer):
            return value
        if isinstance(value, tuple) or np.asarray(value).dtype.kind not in WIDEST:
            got = "None (is a return missing?)" if value is None else type(value).__name__
            raise ModelError(f"{name} must give numbers or bools, one per chain; it gave {got}.")
        value = np.asarray(value)
        if value.ndim and (
            isinstance(self.fields[0], Tracer) or value.shape != self.fields[0].shape
        ):
            raise ModelError(
                f"{name} must give one value per chain, but gave an array of shape {value.shape}. "
                "Work elementwise, and take the uniforms one at a time: u[0], u[1], ..."
            )
        return value

    def test(self, name: str, function: Callable[[Any], Any]) -> Any:
        """Evaluate a condition."""
        value = self.checked(name, function(self.packed()))
        if dtype_of(value).kind == "f":
            raise ModelError(f"{name} must give a condition, such as x >= 4; it gave floats.")
        return value if dtype_of(value).kind == "b" else value != 0

    def number(self, name: str, value: Any, matters: Any = True) -> Any:
        """Check a number that the function `name` gave. NaN is an error where it `matters`."""
        value = self.checked(name, value)
        if dtype_of(value).kind == "f":
            self.fail_if(
                np.isnan(value) & matters,
                f"{name} gave NaN in the state {{state}}. Make it a number in every state that "
                "the chain can reach, with np.where if need be.",
            )
        return cast(value, FLOAT)

    def rate(self, name: str, value: Any) -> Any:
        """Check a rate or a likelihood ratio."""
        value = cast(self.checked(name, value), FLOAT)
        self.fail_if(
            _is_no_rate(value),
            f"{name} is negative, infinite or NaN in the state {{state}}. It must be a finite "
            "number of at least 0 in every state that the chain can reach.",
        )
        return value

    def log_importance(self, function: Any, left: Any, matters: Any = True) -> Any:
        """Evaluate a log importance. One marked `_timed` also takes the steps or the time left."""
        extra = (left,) if getattr(function, "_timed", False) else ()
        return self.number("log_importance", function(self.packed(), *extra), matters)
