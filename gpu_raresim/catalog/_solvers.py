"""Hitting probabilities by linear solves that keep their relative accuracy however small."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gpu_raresim._model import Jump

# Past these, a solve would take more than a few seconds or a few hundred megabytes.
_MOST_STATES = 200_000
_MOST_WORK = 3e9

# A normal density underflows this many standard deviations from its mean.
_NORMAL_REACH = 38.0


def normal_cdf(z: Any) -> Any:
    """On a few nodes the standard library is quicker than importing SciPy."""
    return np.vectorize(math.erfc, otypes=[float])(-z / math.sqrt(2)) / 2


def _is_feasible(states: float, bandwidth: float) -> bool:
    return states <= _MOST_STATES and states * bandwidth**2 <= _MOST_WORK


def _hitting_probabilities(
    sources: np.ndarray, ends: np.ndarray, rates: np.ndarray, hit: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """P(hit before stop) from each state, given the rates between states and out of them.

    This is Gaussian elimination on a band, in the form of Grassmann, Taksar and Heyman: a pivot
    is the sum of the rates that leave its state, so nothing is ever subtracted.
    """
    size = len(hit)
    band = max(1, int(np.abs(sources - ends).max(initial=0)))
    storage = np.zeros(size * (2 * band + 1))
    # Indexed like the full matrix; entries outside the band alias others and are never touched.
    matrix = as_strided(storage, (size, size), (2 * band * storage.itemsize, storage.itemsize))
    np.add.at(storage, 2 * band * sources + ends, rates)
    exits = np.stack([hit, stop], axis=1)
    for state in reversed(range(size)):
        below = slice(max(0, state - band), state)
        leaving = matrix[state, below].sum() + exits[state].sum()
        matrix[state, below] /= leaving
        exits[state] /= leaving
        entering = matrix[below, state, None]
        matrix[below, below] += entering * matrix[state, below]
        exits[below] += entering * exits[state]
    probabilities = exits[:, 0]
    for state in range(size):
        below = slice(max(0, state - band), state)
        probabilities[state] += matrix[state, below] @ probabilities[below]
    return probabilities


def overflow_probability(
    jumps: Callable[[Any], Sequence[Jump]], target: Callable[[Any], Any], shape: Sequence[int]
) -> float | None:
    """P(target before return) from the origin, for a chain on the integer box `shape`.

    A jump that leaves the box without entering the target is left out.
    """
    size = math.prod(shape)
    if not _is_feasible(size, size // shape[0]):
        return None
    grid = np.indices(shape).reshape(len(shape), size)
    hit, stop = np.zeros(size), np.zeros(size)
    moves = []
    for jump in jumps(tuple(grid) if len(shape) > 1 else grid[0]):
        rate = np.broadcast_to(jump.rate, size)
        to = np.reshape(jump.to, grid.shape)
        hits = target(jump.to)
        inside = ~hits & np.all((to >= 0) & (to < np.reshape(shape, (-1, 1))), axis=0)
        end = np.ravel_multi_index(tuple(to), shape, mode="clip")
        hit += rate * hits
        stop += rate * (inside & (end == 0))
        moving = np.flatnonzero(inside & (end > 0))
        moves.append((moving, end[moving], rate[moving]))
    sources, ends, rates = map(np.concatenate, zip(*moves, strict=True))
    return _hitting_probabilities(sources, ends, rates, hit, stop)[0]


def gaussian_exit_probability(
    mean: Callable[[np.ndarray], np.ndarray], std: float, start: float, level: float
) -> float | None:
    """P(x >= level before x <= 0) for x' = mean(x) + std Z, by Nystrom's method."""
    panels, order = math.ceil(level / (4 * std)), 14
    if not _is_feasible(panels * order, min(panels, _NORMAL_REACH / 4) * order):
        return None
    abscissas, weights = np.polynomial.legendre.leggauss(order)
    width = level / panels
    nodes = width * (np.arange(panels)[:, None] + (abscissas + 1) / 2).ravel()
    weights = np.tile(weights, panels) * width / (2 * std * math.sqrt(2 * math.pi))

    def mass(centre: np.ndarray, end: np.ndarray) -> np.ndarray:
        return weights[end] * np.exp(-0.5 * ((nodes[end] - centre) / std) ** 2)

    means = mean(nodes)
    first = np.searchsorted(nodes, means - _NORMAL_REACH * std)
    last = np.searchsorted(nodes, means + _NORMAL_REACH * std)
    sources = np.repeat(np.arange(len(nodes)), last - first)
    ends = np.concatenate([np.arange(*span) for span in zip(first, last, strict=True)])
    if not _is_feasible(len(nodes), np.abs(sources - ends).max(initial=0)):
        return None
    probabilities = _hitting_probabilities(
        sources,
        ends,
        mass(means[sources], ends),
        normal_cdf((means - level) / std),
        normal_cdf(-means / std),
    )
    centre = mean(np.array(start))
    return normal_cdf((centre - level) / std) + mass(centre, np.arange(len(nodes))) @ probabilities
