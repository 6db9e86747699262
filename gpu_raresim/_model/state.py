"""A state as the user sees it (a scalar or a tuple) and as the engine does (a list of fields)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_raresim._errors import InputError, ModelError

MAX_FIELDS = 256
FLOAT, INT, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)
WIDEST = {"f": FLOAT, "i": INT, "u": INT, "b": BOOL}


@dataclass(frozen=True)
class Layout:
    """The structure, field names, types and starting values of a state."""

    container: type | None
    names: tuple[str, ...]
    dtypes: tuple[np.dtype, ...]
    start: tuple[Any, ...]

    @classmethod
    def of(cls, start: Any) -> "Layout":
        """Read the layout off a starting state."""
        container = type(start) if isinstance(start, tuple) else None
        values = tuple(start) if container else (start,)
        if not 1 <= len(values) <= MAX_FIELDS:
            raise InputError(
                f"start has {len(values)} fields; a state takes 1 to {MAX_FIELDS}. "
                "Pack small counts or flags into the bits of one integer field."
            )
        numbered = tuple(f"x[{i}]" for i in range(len(values))) if container else ("x",)
        dtypes = tuple(_start_dtype(value) for value in values)
        return cls(container, getattr(start, "_fields", numbered), dtypes, values)

    def pack(self, fields: Sequence[Any]) -> Any:
        """Build the user's structure from one value per field."""
        if self.container is None:
            return fields[0]
        return getattr(self.container, "_make", tuple)(fields)

    def unpack(self, state: Any, source: str) -> list[Any]:
        """Split a state that the user's function `source` returned into its fields."""
        fields = list(state) if isinstance(state, tuple | list) else [state]
        if (
            len(fields) != len(self.names)
            or any(field is None or isinstance(field, tuple | list | dict) for field in fields)
            or (self.container is None and isinstance(state, tuple | list))
        ):
            shape = f"a tuple of {len(self.names)} fields" if self.container else "a single value"
            got = f"{len(fields)} values" if isinstance(state, tuple | list) else "one value"
            raise ModelError(
                f"{source} must give a state shaped like start, which is {shape}; "
                f"it gave {'None (is a return missing?)' if state is None else got}."
            )
        return fields

    def describe(self, fields: Sequence[Any], index: int) -> str:
        """Spell out the state of one chain, for an error message."""
        values = [np.ravel(field)[index if np.size(field) > 1 else 0].item() for field in fields]
        return repr(self.pack(values))


def _start_dtype(value: Any) -> np.dtype:
    kind = np.asarray(value).dtype.kind if np.isscalar(value) else "O"
    if kind not in WIDEST or value != value or (kind == "u" and value >= 2**63):
        raise InputError(
            "start must be a float, a 64-bit int, a bool, or a flat tuple or NamedTuple of them; "
            f"it holds {value!r}. Write a list or an array as tuple(...)."
        )
    return WIDEST[kind]
