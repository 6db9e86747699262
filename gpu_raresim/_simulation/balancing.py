"""Keeps the chains of a weighted ensemble spread evenly over its levels, whatever its bins say.

A pilot misjudges the chances of deep levels by orders of magnitude. Left alone, the chains of one
level would then push out all others. So each replication adds a correction to the log importance,
which is linear between a few knots. It depends on the past alone, and so adds no bias.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_raresim._compiler import cast
from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import wide

PARAMS = "corrections0", "corrections1", "corrections2"
_EACH, _BITS, _GRAIN = 4, 13, 1 / 16
"""A param holds four knots as whole numbers of grains. One each would fill a GPU's registers."""
KNOTS, _ZERO = 9, 2 ** (_BITS - 1)
_ALL_ZERO = float(sum(_ZERO << k * _BITS for k in range(_EACH)))
_SAMPLE, _SLACK = 256, 0.6
"""A knot's share may be off by the second, as a logarithm, since the sample is noisy."""


def _place(log_importance: Any, depth: float) -> Any:
    """Among the knots."""
    return np.clip(log_importance * ((KNOTS - 1) / depth), 0.0, KNOTS - 1.0)


def packed(corrections: Floats) -> dict[str, Floats]:
    """The params for these corrections, which go by replication and knot."""
    corrections = np.pad(corrections, ((0, 0), (0, _EACH * len(PARAMS) - KNOTS)))
    grains = np.clip(np.rint(corrections / _GRAIN) + _ZERO, 0, 2 * _ZERO - 1)
    words = (grains.reshape(-1, len(PARAMS), _EACH) * 2.0 ** (_BITS * np.arange(_EACH))).sum(axis=2)
    return dict(zip(PARAMS, words.T - _ALL_ZERO, strict=True))


def correction(params: Mapping[str, Any], log_importance: Any, depth: float) -> Any:
    """It is 0 where the params are."""

    def at(knot: Any) -> Any:
        word = params[PARAMS[0]]
        for k, name in enumerate(PARAMS[1:], 1):
            word = np.where(knot >= k * _EACH, params[name], word)
        grains = cast(word + _ALL_ZERO, INT) >> (knot & (_EACH - 1)) * _BITS & (2 * _ZERO - 1)
        return cast(grains - _ZERO, FLOAT) * _GRAIN

    place = _place(log_importance, depth)
    knot = np.minimum(cast(place, INT), KNOTS - 2)
    low = at(knot)
    return low + (place - knot) * (at(knot + 1) - low)


def corrected(corrections: Floats, ensemble: Ensemble, depth: float) -> Floats:
    """The next ones, by replication and knot, from a sample of chains that were just resampled.

    Their column "aim" holds their log importance, without its `correction`.
    """
    chains, counts = ensemble.read(parked=False, limit=_SAMPLE)
    params = {name: np.repeat(x, counts) for name, x in packed(corrections).items()}
    logs = wide.log(chains["weight"]) + chains["aim"] + correction(params, chains["aim"], depth)
    stakes, place = np.exp(np.clip(logs, -50.0, 50.0)), _place(chains["aim"], depth)
    knots, (size, count) = np.arange(KNOTS), corrections.shape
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
