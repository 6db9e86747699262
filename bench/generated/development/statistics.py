"""False alarms and p-values."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined, rotation, shares
from ..solvers import calibrate, either, first_level, passage, quadrature


def _alarm(keep: float, limit: float, horizon: int, nodes: int = 121) -> float:
    """The chance that an AR(1) of variance 1 goes from 0 to beyond +-limit, by Nystrom's method."""
    (x, weights), noise = quadrature(-limit, limit, nodes), np.sqrt(1 - keep**2)
    moves = np.exp(-0.5 * ((x - keep * x[:, None]) / noise) ** 2) / (noise * np.sqrt(2 * np.pi))
    exits = special.ndtr((keep * x - limit) / noise) + special.ndtr((-keep * x - limit) / noise)
    return passage(moves * weights, exits, horizon)[nodes // 2]


@family()
def control_charts(rng: Generator, rarity: float) -> Case:
    """One of up to three two-sided charts on 6 to 30 sensors in unlike units gives a false alarm.

    The score is the first chart, the sum of the charts, or the size of all readings.
    Truth: the charts follow independent modes, each an integral equation.
    """
    sensors, charts, horizon = count(rng, 6, 30), count(rng, 1, 3), count(rng, 30, 300)
    keep, units = rng.uniform(0.5, 0.95, sensors), log_uniform(rng, 0.1, 10, sensors)
    modes = rotation(rng, sensors)
    read, write = modes / units, units[:, None] * modes.T
    move, noise = write * keep @ read, write * np.sqrt(1 - keep**2) @ modes
    limits = np.array(
        [
            calibrate(lambda limit, k=k: _alarm(k, limit, horizon), share * rarity, 1, 10)
            for k, share in zip(keep, shares(rng, charts), strict=False)
        ]
    )

    def plotted(x: Any) -> Any:
        return abs(read[:charts] @ x)

    scores = [lambda x: plotted(x)[0], lambda x: plotted(x).sum(), lambda x: np.linalg.norm(x)]
    problem = rs.Hitting(
        rs.Chain(np.zeros(sensors), lambda x, u: move @ x + noise @ rs.dist.normal(u), sensors),
        target=lambda x: (plotted(x) >= limits).any(),
        score=scores[rng.integers(len(scores))],
        horizon=horizon,
    )
    coarse, fine = (
        either([_alarm(keep[i], limits[i], horizon, nodes) for i in range(charts)])
        for nodes in (151, 201)
    )
    return refined(problem, coarse, fine)


@family(decades=(5, 12))
def pearsons_chi_square(rng: Generator, rarity: float) -> Case:
    """The exact p-value of Pearson's chi-square, for 40 to 100 observations in 6 to 24 classes.

    The classes' chances are as 1 : 2 : 4, and a step draws one observation. Truth: the statistic
    is a sum of whole numbers, over Poisson counts that are conditioned on their total.
    """
    classes, sample = count(rng, 6, 24), count(rng, 40, 100)
    odds = 2 ** rng.integers(3, size=classes)
    chances = odds / odds.sum()
    expected, unit = sample * chances, odds.sum() / (4 * sample)  # statistic = unit * sum - sample

    def tails(statistic: float) -> np.ndarray:
        """P(sum >= k), for each k up to that of the statistic."""
        size = math.ceil((statistic + sample) / unit)
        joint = np.zeros((sample + 1, size))  # by the total count, and k
        joint[0, 0] = 1
        for mean, weight in zip(expected, 4 // odds, strict=True):
            before, joint = joint, np.zeros_like(joint)
            for seen, mass in enumerate(stats.poisson.pmf(np.arange(sample + 1), mean)):
                if mass < 1e-26 and seen > mean:
                    break
                added, rest = min(weight * seen**2, size), mass * before[: sample + 1 - seen]
                joint[seen:, :added] += rest[:, :1]
                joint[seen:, added:] += rest[:, : size - added]
        return joint[-1] / joint[-1, 0]

    bound = 2 * stats.chi2.isf(rarity, classes - 1)
    while (tail := tails(bound))[-1] > rarity:
        bound *= 1.6
    level = first_level(tail.__getitem__, rarity, 1, len(tail) - 1)

    def step(observed: Any, u: Any) -> Any:
        observed[rs.dist.choice(u[0], chances)] += 1
        return observed

    def pearson(observed: Any) -> Any:
        return ((observed - expected) ** 2 / expected).sum()

    chain = rs.Chain(np.zeros(classes, int), step)
    return Case(rs.Tail(chain, pearson, unit * (level - 0.5) - sample, steps=sample), tail[level])
