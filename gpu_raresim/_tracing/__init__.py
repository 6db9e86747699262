"""Turns elementwise NumPy code into one C++ function that CUDA and the CPU both compile."""

from gpu_raresim._tracing._functions import NUMPY_TAKE
from gpu_raresim._tracing._graph import Graph
from gpu_raresim._tracing._location import untraceable, user_line
from gpu_raresim._tracing._operations import SINGLE
from gpu_raresim._tracing._portable import (
    bit_field,
    cast,
    dtype_of,
    fail_if,
    primitive,
    repeated,
    shared,
)
from gpu_raresim._tracing._schedule import Spelling
from gpu_raresim._tracing._shifts import shifts
from gpu_raresim._tracing._statement import Statement
from gpu_raresim._tracing._tables import bisect
from gpu_raresim._tracing._trace import take_dispatching_on_indices, trace
from gpu_raresim._tracing._tracer import Tracer, narrowed
from gpu_raresim._tracing.loops import look_up

__all__ = [
    "NUMPY_TAKE",
    "SINGLE",
    "Graph",
    "Spelling",
    "Statement",
    "Tracer",
    "bisect",
    "bit_field",
    "cast",
    "dtype_of",
    "fail_if",
    "look_up",
    "narrowed",
    "primitive",
    "repeated",
    "shared",
    "shifts",
    "take_dispatching_on_indices",
    "trace",
    "untraceable",
    "user_line",
]
