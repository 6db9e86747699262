"""Turns a Python function of one chain into a graph, and a graph into C++ or NumPy calls."""

from gpu_raresim._compiler import faces, integers, loops, margins, render, routines, uniforms
from gpu_raresim._compiler.arrays import flat
from gpu_raresim._compiler.arrays.array import (
    SINGLES,
    Array,
    as_array,
    elementwise,
    is_traced,
    mapped,
    unboxed,
)
from gpu_raresim._compiler.checks import check
from gpu_raresim._compiler.control.branches import distribute
from gpu_raresim._compiler.control.calls import call
from gpu_raresim._compiler.derivatives import Gradient
from gpu_raresim._compiler.effort import python_calls
from gpu_raresim._compiler.evaluation import CheckError, Evaluator
from gpu_raresim._compiler.graph import Graph
from gpu_raresim._compiler.inlining import inlined
from gpu_raresim._compiler.iterating import iterated
from gpu_raresim._compiler.location import untraceable, user_line
from gpu_raresim._compiler.loops import look_up
from gpu_raresim._compiler.model import fresh, options_in, running
from gpu_raresim._compiler.operations import LONG, NUMPY, SINGLE, Lanes
from gpu_raresim._compiler.portable import bit_field, cast, fail_if, primitive, repeated, shared
from gpu_raresim._compiler.schedule import Spelling
from gpu_raresim._compiler.shifting import shifts
from gpu_raresim._compiler.tables import bisect
from gpu_raresim._compiler.tracer import Traced, Tracer, dtype_of
from gpu_raresim._compiler.tracing import evaluator, trace

__all__ = [
    "LONG",
    "NUMPY",
    "SINGLE",
    "SINGLES",
    "Array",
    "CheckError",
    "Evaluator",
    "Gradient",
    "Graph",
    "Lanes",
    "Spelling",
    "Traced",
    "Tracer",
    "as_array",
    "bisect",
    "bit_field",
    "call",
    "cast",
    "check",
    "distribute",
    "dtype_of",
    "elementwise",
    "evaluator",
    "faces",
    "fail_if",
    "flat",
    "fresh",
    "inlined",
    "integers",
    "is_traced",
    "iterated",
    "look_up",
    "loops",
    "mapped",
    "margins",
    "options_in",
    "primitive",
    "python_calls",
    "render",
    "repeated",
    "routines",
    "running",
    "shared",
    "shifts",
    "trace",
    "unboxed",
    "uniforms",
    "untraceable",
    "user_line",
]
