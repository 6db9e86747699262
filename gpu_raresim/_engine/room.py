"""How much fits on a backend, and beside it on the host."""

from bisect import bisect_left
from collections.abc import Callable

from gpu_raresim._backends import host
from gpu_raresim._backends.contract import MAX_CAPACITY, Backend, Shape


def batch_size(backend: Backend, shape: Shape, wanted: int) -> int:
    """How many of `wanted` replications to run at once; 0 if not even one fits."""
    if shape.capacity > MAX_CAPACITY:
        return 0
    if shape.host_copies:
        # A backend that runs on the host keeps up to three more.
        each = shape.host_bytes(3 * backend.on_host)
        if not (room := host.available_memory() // each):
            return 0
        wanted = min(wanted, max(room // 2, 1))
    return min(backend.batch_size(shape, wanted), wanted)


def largest_n(shape_of: Callable[[int], Shape], backend: Backend, most: int) -> int:
    """The largest n, up to `most`, whose replication fits."""
    sizes = range(1, most + 1)
    if batch_size(backend, shape_of(most), 1):
        return most
    return bisect_left(sizes, True, key=lambda n: not batch_size(backend, shape_of(n), 1))
