"""Keeps the chains of a weighted ensemble spread evenly over its levels, whatever its bins say.

A pilot misjudges the chances of deep levels by orders of magnitude. Left alone, the chains of one
level would then push out all others. So each replication adds a correction to the log importance,
which is linear between a few knots. It depends on the past alone, and so adds no bias.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from gpu_raresim._compiler import cast
from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._model.state import FLOAT
from gpu_raresim._numerics import single, wide

PARAMS = tuple(f"correction{k}" for k in range(9))
_SAMPLE, _SLACK, _GRAIN = 256, 0.6, 1 / 16
"""A knot's share may be off by the second, as a logarithm, since the sample is noisy."""


def _place(log_importance: Any, depth: float) -> Any:
    """Among the knots."""
    return np.clip(log_importance * ((len(PARAMS) - 1) / depth), 0.0, len(PARAMS) - 1.0)


def correction(params: Mapping[str, Any], log_importance: Any, depth: float) -> Any:
    """In float32, which halves the registers that the knots take on a GPU."""
    knots, place = [single.of(params[x]) for x in PARAMS], single.of(_place(log_importance, depth))
    total = knots[0]
    for k, (low, high) in enumerate(pairwise(knots)):
        total = total + (high - low) * np.minimum(np.maximum(place - float(k), 0.0), 1.0)
    return cast(total, FLOAT)


def corrected(corrections: Floats, ensemble: Ensemble, depth: float) -> Floats:
    """The next ones, by replication and knot, from a sample of chains that were just resampled.

    Their columns "aim" and "extra" hold their log importance and its `correction`.
    """
    chains, counts = ensemble.read(parked=False, limit=_SAMPLE)
    logs = wide.log(chains["weight"]) + chains["aim"] + chains["extra"]
    stakes, place = np.exp(np.clip(logs, -50.0, 50.0)), _place(chains["aim"], depth)
    knots, (size, count) = np.arange(len(PARAMS)), corrections.shape
    low = np.minimum(place.astype(int), count - 2)
    cells, upper = np.repeat(np.arange(size), counts) * count + low, place - low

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
