"""Keeps the chains of a weighted ensemble spread evenly over its levels, whatever its bins say.

A pilot misjudges the chances of deep levels by orders of magnitude. Left alone, the chains of one
level would then push out all others. So each replication adds a correction to the log importance,
which is linear between a few knots. It depends on the past alone, and so adds no bias.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._numerics import wide

PARAMS = tuple(f"correction{k}" for k in range(12))
_SAMPLE, _SLACK, _GRAIN = 256, 0.6, 1 / 16
"""A knot's share may be off by the second, as a logarithm, since the sample is noisy."""


def place_of(log_importance: Any, depth: float) -> Any:
    """Among the knots."""
    return np.clip(log_importance * ((len(PARAMS) - 1) / depth), 0.0, len(PARAMS) - 1.0)


def correction(params: Mapping[str, Any], place: Any) -> Any:
    total = params[PARAMS[0]]
    for k, name in enumerate(PARAMS[1:]):
        total = total + (params[name] - params[PARAMS[k]]) * np.clip(place - k, 0.0, 1.0)
    return total


def corrected(corrections: Floats, ensemble: Ensemble) -> Floats:
    """The next ones, by replication and knot, from a sample of chains that were just resampled.

    Their columns "place" and "aim" hold their `place_of` and their corrected log importance.
    """
    chains, counts = ensemble.read(parked=False, limit=_SAMPLE)
    stakes = np.exp(np.clip(wide.log(chains["weight"]) + chains["aim"], -50.0, 50.0))
    knots, (size, count) = np.arange(len(PARAMS)), corrections.shape
    low = np.minimum(chains["place"].astype(int), count - 2)
    cells, upper = np.repeat(np.arange(size), counts) * count + low, chains["place"] - low

    def sums(values: Any) -> Floats:
        parts = np.concatenate([values * (1 - upper), values * upper])
        flat = np.bincount(np.append(cells, cells + 1), parts, size * count)
        return flat.astype(float).reshape(size, count)

    found = corrections.copy()
    for own, total, stake, is_seen in zip(
        found, counts, sums(stakes), sums(1.0) > 0.5, strict=True
    ):
        if is_seen.any():
            gaps = np.log(total / is_seen.sum() / stake[is_seen])
            moved = own[is_seen] + gaps - np.clip(gaps, -_SLACK, _SLACK)
            own[:] = np.interp(knots, knots[is_seen], moved)
    return np.round(found / _GRAIN) * _GRAIN
