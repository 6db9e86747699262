"""How rare a state is at a given step: the bins of a weighted ensemble, as a function.

Chains are grouped by how far their discrete fields have left their usual values. Within a group,
a chain is as rare as its highest quantile along any of a few directions. Chains that are kept in
proportion to weight times rarity spread evenly over the orders of magnitude. Only ranks are used,
so the units of a score do not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_raresim._compiler import cast, loops
from gpu_raresim._dynamics import Columns, Process
from gpu_raresim._engine import Floats
from gpu_raresim._numerics import vectors
from gpu_raresim._simulation import features
from gpu_raresim._simulation.features import margins, payoff_size, progress, state_of

_GROUPS, _KNOTS = 8, 64
_SELDOM = 0.2
"""A field counts as discrete where less than this share of the weight is off its usual value."""
_UNSEEN = 1e-4
"""The chance that is assumed of a departure which the sample does not hold."""
_POWERS = 2, 8, 32
_MOST_UNITS = 8.0
_SCORE_FIRST = 1.0
"""The log of how many more chains the first direction gets than each of the others."""


class Usual(NamedTuple):
    """What is usual for each field, with a row for each weighted sample."""

    mode: Floats
    surprise: Floats  # minus the log of the chance to be off the mode; 0 where that is common
    mean: Floats
    precisions: Floats  # by row and power: one over the square of the norm of that power

    @classmethod
    def of(cls, states: Floats, weights: Floats) -> Self:
        """One row, from states by field and chain."""
        weights = weights / weights.sum()
        # A value that holds most of the weight holds most of any even sample by weight.
        picks = np.searchsorted(np.cumsum(weights), (np.arange(15) + 0.5) / 15)
        mode = np.median(states[:, picks.clip(0, len(weights) - 1)], axis=1)
        off = (states != mode[:, None]) @ weights
        surprise = np.where(off < _SELDOM, -np.log(np.where(off > 0, off, _UNSEEN)), 0.0)
        states = np.clip(states, -1e70, 1e70)
        mean = states @ weights
        gaps = abs(states - mean[:, None])
        largest = np.maximum(gaps.max(axis=1), 1e-50)
        norms, powers = [], np.square(gaps / largest[:, None])
        for power in _POWERS:
            norms.append(largest * np.maximum(powers @ weights, 1e-300) ** (1 / power))
            powers = np.square(np.square(np.maximum(powers, 1e-70)))
        precisions = np.where((surprise > 0) | (largest == 1e-50), 0.0, np.array(norms) ** -2.0)
        return cls(mode[None], surprise[None], mean[None], precisions)

    def departure(self, row: Any, state: Sequence[Any]) -> Any:
        """About minus the log of the chance that the discrete fields are so far off."""
        gaps = vectors.plus(state, -1.0, self.mode, row)
        units = loops.each(lambda gap: np.ceil(np.minimum(abs(gap), _MOST_UNITS)), gaps)
        return vectors.dot(self.surprise, row, units)

    def excursion(self, row: Any, state: Sequence[Any]) -> Any:
        """It is large where any one of the other fields is far from its mean.

        By Markov's inequality each term, a power of a gap over its mean, is at most one over the
        chance of such a gap. With several powers that puts light and heavy tails on one scale.
        """
        gaps = vectors.plus(state, -1.0, self.mean, row)
        squares = loops.each(lambda gap: np.square(np.minimum(abs(gap), 1e25)), gaps)
        ones, total = np.ones((1, len(gaps))), 0.0
        for k in range(len(_POWERS)):
            ratios = vectors.scaled(squares, self.precisions, row * len(_POWERS) + k)
            total = total + vectors.dot(ones, 0, loops.each(partial(_raised, 2 * k), ratios))
        return total


def _raised(squarings: int, x: Any) -> Any:
    x = np.clip(x, 1e-15, 1e15)
    for _ in range(squarings):
        x = x * x
    return x


@dataclass(frozen=True, eq=False)
class Rarity:
    """A table of quantiles, by row, group, direction and level of rarity.

    A value above knot k has a chance below exp(-(k + 1) * depth / knots), together with its group.
    """

    depth: float
    usual: Usual
    sides: Floats  # for each margin, the sign that makes it rise towards its rarer outcome
    knots: Floats
    sizes: Floats  # for each row, the mean size of the payoff
    forecasts: Floats  # where there are such, they stand in for the margins

    @classmethod
    def of(
        cls, process: Process, chains: Columns, log_weights: Floats, depth: float, forecasts: Floats
    ) -> Self:
        """One row, from a weighted sample. The weights are chances, and need not sum to 1."""
        state, weights = state_of(process, chains), np.exp(np.maximum(log_weights, -700))
        usual = Usual.of(np.array(state), weights)
        group = _group(usual, 0, state, depth)
        gaps = _gaps(process, chains, forecasts)
        sides = np.array(
            [[*(-1.0 if np.sum(np.sign(x) * weights) > 0 else 1.0 for x in gaps), 0.0]]
        )
        directions = _directions(process, chains, usual, sides, 0, state, gaps)
        values = np.array(np.broadcast_arrays(*directions))
        levels = np.exp(-np.arange(1, _KNOTS + 1) * (depth / _KNOTS))
        knots = np.empty((_GROUPS, len(values), _KNOTS))
        for number, own in enumerate(knots):
            members = np.flatnonzero(group == number)
            if not len(members):
                own[:] = np.where(np.arange(_KNOTS) < number * _KNOTS / _GROUPS, -np.inf, np.inf)
                continue
            for row, along in zip(own, values[:, members], strict=True):
                row[:] = _quantiles(along, weights[members], levels)
        size = np.sum(weights * payoff_size(process, chains)) if process.form.payoff else 0.0
        return cls(depth, usual, sides, knots[None], np.full(1, size), forecasts)

    def apart(self) -> list[np.ndarray]:
        """Sets of directions: the score with the margins, and the `excursion`.

        A pilot misjudges the deep quantiles of the second by many orders of magnitude. In one
        ensemble its chains may then fill a level, and push out all that climb the others.
        """
        count = self.knots.shape[2]
        is_excursion = np.arange(count) == count - self.sides.shape[1]
        return [own for own in (~is_excursion, is_excursion) if own.any()]

    def along(self, followed: np.ndarray) -> Self:
        """With only these directions, which then get all the chains."""
        return replace(self, knots=np.where(followed[:, None], self.knots, np.inf))

    @classmethod
    def joined(cls, rows: Sequence[Self]) -> Self:
        usual = Usual(*map(np.concatenate, zip(*(row.usual for row in rows), strict=True)))
        tables = zip(*((row.sides, row.knots, row.sizes) for row in rows), strict=True)
        sides, knots, sizes = map(np.concatenate, tables)
        return cls(rows[0].depth, usual, sides, knots, sizes, rows[0].forecasts)

    @property
    def rows(self) -> int:
        return len(self.knots)

    def log(self, process: Process, chain: Columns, row: Any) -> Any:
        """From 0 for a usual state, up to the depth."""
        state, flat = state_of(process, chain), self.knots.ravel()
        gaps = _gaps(process, chain, self.forecasts)
        directions = _directions(process, chain, self.usual, self.sides, row, state, gaps)
        directions = directions[: self.knots.shape[2]]
        block = (row * _GROUPS + _group(self.usual, row, state, self.depth)) * self.knots.shape[2]
        logs = []
        for k, value in enumerate(directions):
            first = (block + k) * _KNOTS
            place, span = first, _KNOTS
            while span := span // 2:
                is_above = value > np.take(flat, place + (span - 1), mode="clip")
                place = np.where(is_above, place + span, place)
            log = cast(place - first, float) * (self.depth / _KNOTS)
            logs.append(log - _SCORE_FIRST if k else log)
        return reduce(np.maximum, logs)


def _group(usual: Usual, row: Any, state: Sequence[Any], depth: float) -> Any:
    return cast(np.minimum(usual.departure(row, state) * (_GROUPS / depth), _GROUPS - 1), np.int64)


def _gaps(process: Process, chain: Columns, table: Floats) -> list[Any]:
    return features.forecasts(process, chain, table) or margins(process, chain)


def _directions(
    process: Process,
    chain: Columns,
    usual: Usual,
    sides: Floats,
    row: Any,
    state: Sequence[Any],
    gaps: Sequence[Any],
) -> list[Any]:
    own, first = progress(process, chain), row * sides.shape[1]
    towards = [gap * np.take(sides.ravel(), first + k, mode="clip") for k, gap in enumerate(gaps)]
    return [*([] if own is None else [own]), usual.excursion(row, state), *towards]


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """For each level, the largest value with more weight than that at or above it."""
    order = np.argsort(-values, kind="stable")
    ranked, above = values[order], np.cumsum(weights[order])
    knots = np.append(ranked, -np.inf)[np.searchsorted(above, levels, "right")]
    # Nothing is known beyond the highest value, so what lies there is only one level rarer.
    return np.where(np.cumsum(knots == ranked[0]) > 1, np.inf, knots)
