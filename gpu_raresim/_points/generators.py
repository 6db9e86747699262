"""What each bit of a rank contributes to each coordinate of its point. See `PointTable`."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import count, islice

import numpy as np

from gpu_raresim._numerics.philox import Words, block

BITS = 32


def none(uniforms: int) -> Words:
    return np.zeros((BITS, uniforms, BITS), np.uint64)


def _rank_bits_of(axis: int, axes: int, rank_bits: int) -> range:
    """The bits of the rank that a batch sort gives to one key, most significant first."""
    before, through = (-(-rank_bits * position // axes) for position in (axis, axis + 1))
    return range(rank_bits - before - 1, rank_bits - through - 1, -1)


@cache
def sobol(uniforms: int, axes: int) -> Words:
    """Sobol' points whose first `axes` coordinates are spelt by the rank.

    With one axis, the rank over the count is that coordinate. With more, each cell of the batch
    sort gets the point that a batch sort of the net would put there.
    """
    table = none(uniforms)
    columns = _direction_numbers(uniforms + axes - 1)
    for m in range(1, BITS):
        if axes == 1:
            table[m, :, :m] = columns[:, :m]
            continue
        net = np.vstack([np.uint64(1) << np.arange(64 - m, 64, dtype=np.uint64), columns[:, :m]])
        # Row-reduce the net's basis until vector b moves just the digit that rank bit b spells.
        free = list(range(m))
        for axis in range(axes):
            digits = iter(range(63, 63 - m, -1))
            for bit in _rank_bits_of(axis, axes, m):
                # A digit that the earlier ones determine is skipped, as a sort would skip it.
                moves = next(
                    (row for d in digits if (row := net[axis] >> np.uint64(d) & 1)[free].any()),
                    np.arange(m) == free[0],
                ).astype(bool)
                pivot = next(b for b in free if moves[b])
                net[:, [bit, pivot]], moves[[bit, pivot]] = (
                    net[:, [pivot, bit]],
                    moves[[pivot, bit]],
                )
                free.remove(bit)
                moves[bit] = False
                net[:, moves] ^= net[:, [bit]]
        table[m, :, :m] = net[axes:]
    return table


def _direction_numbers(dimensions: int) -> Words:
    if dimensions == 1:  # van der Corput; spares the slow import of scipy.stats
        return np.uint64(1) << np.arange(63, 63 - BITS, -1, dtype=np.uint64)[None]
    from scipy.stats import qmc

    # SciPy ships the numbers of Joe and Kuo (2008), but only this attribute exposes all of them.
    return qmc.Sobol(dimensions, scramble=False, bits=64)._sv[:, :BITS].astype(np.uint64)


@cache
def kronecker(uniforms: int, axes: int) -> Words:
    """Multiples of quadratic irrationals, which are even for any count: first the golden ratio."""
    primes = (k for k in count(2) if all(k % p for p in range(2, math.isqrt(k) + 1)))
    radicands = islice((p for p in primes if p != 5), uniforms * axes - 1)
    golden = (math.isqrt(5 << 128) - (1 << 64)) // 2
    steps = [golden, *(math.isqrt(k << 128) for k in radicands)]
    table = none(uniforms)
    for m in range(1, BITS):
        for axis in range(axes):
            for place, bit in enumerate(reversed(_rank_bits_of(axis, axes, m))):
                own = steps[axes - 1 - axis :: axes]
                table[m, :, bit] = [(step << place) % 2**64 for step in own]
    return table


def rank_one(vector: Sequence[int], n: int) -> Words:
    """The lattice whose point i is i * vector / n, modulo 1."""
    row = [[(((z << bit) % n) << 64) // n for bit in range(BITS)] for z in vector]
    return np.tile(np.array(row, np.uint64), (BITS, 1, 1))


@cache
def strata(uniforms: int, axes: int, dimensions: int | None = None) -> Words:
    """Neighbouring chains share out the cells of a grid, as fine as the strata of the ranks.

    The finest bits of each axis pick the cell, one to one. All other bits shuffle the cells, or
    every group of neighbours would err in the same direction. A curve has one axis, but spans
    several `dimensions`, which makes its strata coarser.
    """
    table = none(uniforms)
    for m in range(1, BITS):
        finest = [list(_rank_bits_of(axis, axes, m))[::-1] for axis in range(axes)]
        bits = [own[place] for place in range(m) for own in finest if place < len(own)]
        digits = round(m * uniforms / (uniforms + (dimensions or axes)))
        shuffles = block(0, m, 0, np.arange(m))[0].tolist()
        for i, bit in enumerate(bits):
            for digit in range(min(i + 1, digits)):
                if digit == i or shuffles[i] >> digit & 1:
                    table[m, digit % uniforms, bit] |= np.uint64(1 << (63 - digit // uniforms))
    return table
