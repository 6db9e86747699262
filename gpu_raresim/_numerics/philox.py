"""Counter-based random bits: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A stream is a 64-bit key, one for each (seed, replication, stage). Within a stream, a draw is
addressed by (step, lane, index), so no generator has any state. Twin: kernels/philox.cuh.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._tracing import primitive

Words = NDArray[np.uint64]

# A lane is one of these purposes plus a coordinate.
INDEPENDENT, SHIFT, MATRIX, NESTED, OFFSET, RULE = (purpose << 16 for purpose in range(6))

_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_WEYL = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


def block(stream: Any, step: Any, lane: Any, index: Any) -> tuple[Words, Words]:
    """Return the two 64-bit words at an address. `lane` and `index` are below 2^32."""
    key, step, c1, c0 = (np.asarray(x).astype(np.uint64) for x in (stream, step, lane, index))
    c2, c3, k0, k1 = step & _LOW, step >> _HALF, key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = c0 * _MULTIPLIERS[0], c2 * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _WEYL[0]) & _LOW, (k1 + _WEYL[1]) & _LOW
    return c0 << _HALF | c1, c2 << _HALF | c3


def to_uniform(words: Words) -> NDArray[np.float64]:
    """Map 64 random bits to the middle of one of 2^52 cells, so never to 0 or 1."""
    return ((words >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


@primitive("rs_uniform_at", (INT,) * 4, FLOAT)
def uniform_at(stream: Any, step: Any, lane: Any, index: Any) -> Any:
    """The uniform at an address. Rules use it for draws that are not part of the point set."""
    return to_uniform(block(stream, step, lane, index)[0])


def streams(seed: int, replications: Any, stage: Any, purpose: int) -> Words:
    """The streams of some replications in a stage. Pilots differ from real runs in `purpose`."""
    return block(np.uint64(seed), replications, purpose, stage)[0]
