"""Runs a function on tracers, and returns what it computed as a Graph."""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpu_raresim._tracing._functions import apply_function
from gpu_raresim._tracing._graph import Graph
from gpu_raresim._tracing._recording import Node, Recording, supported
from gpu_raresim._tracing._render import render
from gpu_raresim._tracing._tracer import Tracer, node_of, scalar

_NUMPY_TAKE = np.take
_take_lock = threading.RLock()


def _take(a: Any, indices: Any, *arguments: Any, **options: Any) -> Any:
    if isinstance(indices, Tracer):
        return apply_function(_NUMPY_TAKE, (a, indices, *arguments), options)
    return _NUMPY_TAKE(a, indices, *arguments, **options)


@contextmanager
def _take_dispatching_on_indices() -> Iterator[None]:
    """Stand in for np.take, which offers `__array_function__` to its table but not its indices.

    On arrays the stand-in is np.take itself, so other threads see no change.
    """
    with _take_lock:
        previous = np.take
        np.take = _take
        try:
            yield
        finally:
            np.take = previous


def trace(
    function: Callable[[list[Any]], Sequence[Any]],
    inputs: Sequence[Any],
    uniforms: Collection[int] = (),
) -> Graph:
    """Trace `function`, which maps a list of per-chain values of the dtypes `inputs` to several.

    The inputs at the positions `uniforms` are promised to lie in [2^-54, 1).
    """
    recording = Recording()
    tracers = [
        Tracer(recording, recording.add(Node(supported(dtype, "An input"), input=number)))
        for number, dtype in enumerate(inputs)
    ]
    try:
        with _take_dispatching_on_indices():
            results = list(function(tracers))
    finally:
        recording.is_open = False
    outputs = []
    for result in results:
        dtype = result.dtype if isinstance(result, Tracer) else scalar(result).dtype
        outputs.append(node_of(result, supported(dtype, "A result of the model"), recording))
    return render(recording, outputs, uniforms)
