"""A short search for the multiplier of a Korobov lattice, at a cost that does not grow with n."""

import math
from functools import cache

import numpy as np

_CANDIDATES, _FINALISTS, _HALF, _WAVES = 1024, 64, 5, 20_000
_FREQUENCIES = np.arange(-9, 10)
_WEIGHTS = np.where(
    _FREQUENCIES, 0.4 / np.maximum(_FREQUENCIES**2, 1), 1.0
)  # as of a step function


@cache
def multiplier(n: int) -> int:
    """Among multipliers that are even in pairs of coordinates, the best in ten at once."""
    tried = {n * (2 * i + 1) // (4 * _CANDIDATES) + i % 7 for i in range(_CANDIDATES)}
    coprime = [a for a in sorted(tried) if 1 < a < n and math.gcd(a, n) == 1]
    finalists = sorted(coprime, key=lambda a: _unevenness_of_pairs(a, n))[:_FINALISTS]
    return min(finalists, key=lambda a: _aliased_weight(a, n), default=1)


def _unevenness_of_pairs(a: int, n: int) -> float:
    """A pair is even when the partial quotients of a^lag / n are small (Zaremba, 1966)."""
    total = 0.0
    for lag in range(1, 9):
        numerator, denominator = pow(a, lag, n), n
        while numerator:
            total += (denominator // numerator) ** 2 / lag
            numerator, denominator = denominator % numerator, numerator
    return total


def _aliased_weight(a: int, n: int) -> float:
    """The weight of the slow waves that the lattice takes for constants, which make its variance.

    A wave h is aliased if h . (1, a, a^2, ...) is 0 modulo n. Its two halves are listed apart.
    """
    waves, weights = _heaviest_waves()
    residues = waves @ [pow(a, j, n) for j in range(_HALF)] % n
    values, group = np.unique(residues, return_inverse=True)
    totals = np.bincount(group, weights)
    opposite = -values * pow(a, _HALF, n) % n
    _, first, second = np.intersect1d(values, opposite, assume_unique=True, return_indices=True)
    return float(totals[first] @ totals[second])


@cache
def _heaviest_waves() -> tuple[np.ndarray, np.ndarray]:
    waves, weights = np.zeros((1, 0), np.int64), np.ones(1)
    for _ in range(_HALF):
        products = np.outer(weights, _WEIGHTS).ravel()
        kept = np.argsort(-products, kind="stable")[:_WAVES]
        old, new = np.divmod(kept, len(_WEIGHTS))
        waves, weights = np.column_stack([waves[old], _FREQUENCIES[new]]), products[kept]
    return waves, weights
