"""Finds the line of the user's code that an error belongs to."""

import linecache
import sys
import traceback
from types import FrameType

from gpu_raresim._errors import TraceError

_LIBRARIES = frozenset({"gpu_raresim", "numpy", "scipy", "contextlib", "functools"})


def _is_user_code(frame: FrameType) -> bool:
    package, _, rest = str(frame.f_globals.get("__name__", "")).partition(".")
    in_catalog = package == "gpu_raresim" and rest.lstrip("_").startswith("catalog")
    return in_catalog or package not in _LIBRARIES


def user_line(error: BaseException | None = None) -> str:
    """Return "file:line: text" for the innermost frame outside this package, NumPy and SciPy.

    The frames are those of `error`'s traceback, then those of the current stack. Where Python
    keeps no source (`exec`, the prompt before 3.13), the function's name stands for the text.
    """
    frames = list(traceback.walk_tb(error.__traceback__))[::-1] if error is not None else []
    for frame, line in [*frames, *traceback.walk_stack(sys._getframe())]:
        if _is_user_code(frame):
            code = frame.f_code
            text = linecache.getline(code.co_filename, line, frame.f_globals).strip()
            return f"{code.co_filename}:{line}: {text or f'in {code.co_name}'}"
    return "<unknown line>"


def untraceable(reason: str) -> TraceError:
    """The error to raise when the user's current line cannot be compiled."""
    return TraceError(f"{user_line()}\n{reason}")
