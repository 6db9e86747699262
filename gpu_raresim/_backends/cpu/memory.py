"""Address space that takes memory only where it is written."""

import mmap
import sys
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gpu_raresim._backends.cpu.native import LANES
from gpu_raresim._errors import BackendError

_HUGE_PAGE = 1 << 21
# Python names this flag only from 3.13.
_NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)


def column_stride(capacity: int) -> int:
    """Words from one column to the next: an odd number of cache lines, to use every cache set."""
    return (-(-(capacity + LANES) // 8) | 1) * 8


def reserve(size: int, *, huge_pages: bool) -> NDArray[np.uint64]:
    """At least `size` zero bytes, which go back to the system with the last view of them."""
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE
    alignment = _HUGE_PAGE if huge_pages else mmap.PAGESIZE
    try:
        mapping = mmap.mmap(-1, (size // alignment + 2) * alignment, flags)
    except (OSError, OverflowError):
        raise BackendError(
            f"The system refused {size / 2**30:.1f} GiB of memory for the chains. Lower n."
        ) from None
    if huge_pages:
        with suppress(AttributeError, OSError):
            mapping.madvise(mmap.MADV_HUGEPAGE)
    words = np.frombuffer(mapping, np.uint64)
    return words[-words.ctypes.data % alignment // 8 :]
