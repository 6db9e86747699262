"""The randomised point of each rank. Twin: kernels/points.cuh."""

from typing import Any

import numpy as np

from gpu_raresim._backends.contract import Counts, Draw, Floats, PointTable
from gpu_raresim._numerics import philox
from gpu_raresim._numerics.philox import Words

_DIGITS = np.arange(32, dtype=np.uint64)
_TOP = np.uint64(1 << 63)


def draw(
    table: PointTable, streams: Words, step: int, rank_bits: Counts, owner: Counts, rank: Counts
) -> tuple[Floats, ...]:
    """The uniforms of each chain. `streams` and `rank_bits` are per replication.

    A fresh shift comes last, so each point is exactly uniform whatever the generators are.
    That alone makes every estimator unbiased; the generators only lower the variance.
    """
    if not table.generators.shape[1]:
        return ()
    bits = int(rank_bits.max())
    generators = table.generators[rank_bits][..., :bits]
    coordinates = np.arange(generators.shape[1])
    if Draw.MATRIX in table.draw:
        generators = _matrix_scramble(generators, streams, step)
    combine: Any = np.add if Draw.ADDITIVE in table.draw else np.bitwise_xor
    shifts = philox.block(streams[:, None], step, philox.SHIFT + coordinates, 0)[0]
    uniforms = []
    for j in coordinates:
        words = _span(generators[:, j], combine)[owner, rank]
        if Draw.NESTED in table.draw:
            seeds = philox.block(streams, step, philox.NESTED + j, 0)[0]
            words = _nested_scramble(words, seeds[owner], rank_bits[owner])
        words = combine(words, shifts[owner, j])
        if Draw.JITTER in table.draw:
            if j % 2 == 0:
                noise = philox.block(streams[owner], step, philox.INDEPENDENT + j // 2, rank)
            kept = np.bitwise_or.reduce(table.generators[rank_bits, j], axis=-1)[owner]
            words = (words & kept) | (noise[j % 2] & ~kept)
        if Draw.BAKER in table.draw:
            words = np.where(words & _TOP, ~(words << 1), words << 1)
        uniforms.append(philox.to_uniform(words))
    return tuple(uniforms)


def _span(generators: Words, combine: Any) -> Words:
    """For every rank, the combination of the generators that its bits select."""
    words = np.zeros((len(generators), 1 << generators.shape[1]), np.uint64)
    for bit, generator in enumerate(generators.T):
        combine(words[:, : 1 << bit], generator[:, None], out=words[:, 1 << bit : 2 << bit])
    return words


def _matrix_scramble(generators: Words, streams: Words, step: int) -> Words:
    """Multiply by a random lower triangular matrix (Matousek, 1998).

    The first 2^m points of a Sobol' sequence have only m digits, so m columns are enough.
    """
    digits = _DIGITS[: generators.shape[2]]
    lanes = philox.MATRIX + np.arange(generators.shape[1])[:, None]
    matrix = (philox.block(streams[:, None, None], step, lanes, digits)[0] | _TOP) >> digits
    selected = (generators[..., None] << digits) >> 63
    return np.bitwise_xor.reduce(selected * matrix[:, :, None, :], axis=-1)


def _nested_scramble(words: Words, seeds: Words, digits: Counts) -> Words:
    """Flip each digit by a hash of the digits before it, and fill the rest at random (Owen)."""
    flips = np.zeros_like(words)
    for digit in range(int(digits.max()) + 1):
        node = (words >> 1 | _TOP) >> (63 - digit)
        noise = _mix(seeds + node * np.uint64(0x9E3779B97F4A7C15))
        flips ^= np.where(digit < digits, noise & _TOP, noise * (digit == digits)) >> digit
    return words ^ flips


def _mix(z: Any) -> Words:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31
