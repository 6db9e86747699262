"""Turns elementwise NumPy code into one C++ function that CUDA and the CPU both compile."""

from gpu_raresim._tracing._graph import Graph, Statement
from gpu_raresim._tracing._location import user_line
from gpu_raresim._tracing._portable import cast, dtype_of, fail_if, primitive, repeated
from gpu_raresim._tracing._trace import trace
from gpu_raresim._tracing._tracer import Tracer

__all__ = [
    "Graph",
    "Statement",
    "Tracer",
    "cast",
    "dtype_of",
    "fail_if",
    "primitive",
    "repeated",
    "trace",
    "user_line",
]
