"""A short search for the multiplier of a Korobov lattice, at a cost that does not grow with n."""

import math
from functools import cache

import numpy as np

_CANDIDATES, _FINALISTS, _HALF = 1024, 96, 5
_FREQUENCIES = np.arange(-2, 3)
_WEIGHTS = np.array([0.05, 0.3, 1.0, 0.3, 0.05])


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
    residues, weights = np.zeros(1, np.int64), np.ones(1)
    for j in range(_HALF):
        residues = (residues[:, None] + _FREQUENCIES * pow(a, j, n)).ravel() % n
        weights = np.outer(weights, _WEIGHTS).ravel()
    values, group = np.unique(residues, return_inverse=True)
    totals = np.bincount(group, weights)
    opposite = -values * pow(a, _HALF, n) % n
    _, first, second = np.intersect1d(values, opposite, assume_unique=True, return_indices=True)
    return float(totals[first] @ totals[second])
