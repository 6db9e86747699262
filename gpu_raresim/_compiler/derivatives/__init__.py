"""Derivatives in reverse mode. They are a graph like any other, so every backend runs them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpu_raresim._compiler.derivatives.sweep import swept
from gpu_raresim._compiler.inlining import inlined
from gpu_raresim._compiler.tracer import Tracer
from gpu_raresim._compiler.tracing import evaluator


class Gradient:
    """Of a function from single values to a float, by its inputs at the places `by`.

    It takes traced values and NumPy columns alike, and leaves out the function's checks.

    Raises:
        TraceError: If those inputs reach the result through a loop or a routine.
    """

    def __init__(
        self, function: Callable[[list[Any]], Any], dtypes: Sequence[np.dtype], by: Sequence[int]
    ) -> None:
        def slopes(inputs: list[Any]) -> list[Any]:
            if not isinstance(result := function(inputs), Tracer):
                return [0.0] * len(by)
            return swept(result, [inputs[k] for k in by])

        self._evaluator = evaluator(slopes, dtypes, is_inlined=True)

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        if any(isinstance(x, Tracer) for x in inputs):
            return inlined(self._evaluator, inputs)
        return self._evaluator(inputs)
