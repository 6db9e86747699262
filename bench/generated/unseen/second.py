"""Held back for a final measurement: do not read on while developing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, sparse, special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import calibrate, first_level, quadrature

Slab = tuple[np.ndarray, np.ndarray]  # what it reflects, and what it transmits


class Neutron(NamedTuple):
    depth: float
    cosine: float
    group: int
    layer: int
    absorbed: bool
    age: float


def _stacked(front: Slab, back: Slab) -> Slab:
    """Two slabs as one, seen from the front one, which is the same from both sides."""
    (reflects, transmits), (returns, passes) = front, back
    entering = transmits @ np.linalg.inv(np.eye(len(reflects)) - returns @ reflects)
    return reflects + entering @ returns @ transmits, entering @ passes


@family(decades=(5, 13))
def unseen_4(rng: Generator, rarity: float) -> Case:
    """A neutron gets through a shield of 2 to 5 layers, in 2 to 4 groups of energy.

    It slows down, and scatters forwards by Henyey and Greenstein's law. Its age does not matter.
    The score is the depth. Truth: discrete ordinates, with slabs that are doubled and added.
    """
    layers, groups = count(rng, 2, 5), count(rng, 2, 4)
    total = log_uniform(rng, 0.1, 1, layers)[:, None] * np.cumprod(
        rng.uniform(1.1, 1.8, (layers, groups)), axis=1
    )
    absorb = np.sort(log_uniform(rng, 0.02, 0.5, layers * groups).reshape(layers, groups), axis=1)
    slow = rng.uniform(0.05, 0.4, (layers, groups)) * (np.arange(groups) < groups - 1)
    forward, spectrum = rng.uniform(0.05, 0.6, layers), rng.dirichlet(np.ones(groups))
    proportions, speed = rng.dirichlet(np.full(layers, 4.0)), 0.1 ** np.arange(groups)

    def transmitted(thickness: float, nodes: int = 8) -> float:
        cosines, weights = quadrature(0, 1, nodes)
        orders, size = np.arange(2 * nodes), groups * nodes
        legendre = special.eval_legendre(orders, cosines[:, None])
        shield = np.zeros((size, size)), np.eye(size)
        for i in reversed(range(layers)):
            moments = legendre * (orders + 0.5) * forward[i] ** orders
            energy = (1 - absorb[i, :, None]) * (np.diag(1 - slow[i]) + np.diag(slow[i, :-1], k=1))
            onwards, backwards = (
                np.kron(energy, (moments * sign**orders) @ legendre.T * weights) for sign in (1, -1)
            )
            collisions = np.kron(total[i], 1 / cosines)[:, None] * thickness * proportions[i]
            doublings = max(0, math.ceil(math.log2(collisions.max())))
            same, turned = collisions * (onwards - np.eye(size)), collisions * backwards
            thin = linalg.expm(np.block([[same, -turned], [turned, -same]]) / 2**doublings)
            reflects = -thin[:size, size:] @ np.linalg.inv(thin[size:, size:])
            slab = reflects, thin[:size, :size] + reflects @ thin[size:, :size]
            for _ in range(doublings):
                slab = _stacked(slab, slab)
            shield = _stacked(slab, shield)
        return np.kron(spectrum, 2 * cosines * weights) @ shield[1].sum(axis=1)

    thickness = calibrate(transmitted, rarity, 0.1, 1000)
    edges = thickness * np.append(0, np.cumsum(proportions))

    def source(u: Any) -> Neutron:
        return Neutron(0.0, np.sqrt(u[0]), rs.dist.choice(u[1], spectrum), 0, False, 0.0)

    def step(x: Neutron, u: Any) -> Neutron:
        if x.absorbed or not 0 <= x.layer < layers:
            return x
        flight = rs.dist.exponential(u[0], total[x.layer, x.group])
        wall = edges[x.layer + 1] if x.cosine > 0 else edges[x.layer]
        to_wall = (wall - x.depth) / x.cosine
        age = x.age + min(flight, to_wall) / speed[x.group]
        if flight >= to_wall:
            return x._replace(depth=wall, layer=x.layer + (1 if x.cosine > 0 else -1), age=age)
        g = forward[x.layer]
        turn = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * u[1])) ** 2) / (2 * g)
        across = np.sqrt(max((1 - turn**2) * (1 - x.cosine**2), 0.0))
        return Neutron(
            depth=x.depth + flight * x.cosine,
            cosine=x.cosine * turn + across * np.cos(2 * np.pi * u[2]),
            group=x.group + int(u[3] < slow[x.layer, x.group]),
            layer=x.layer,
            absorbed=u[4] < absorb[x.layer, x.group],
            age=age,
        )

    problem = rs.Hitting(
        rs.Chain(rs.Drawn(source, uniforms=2), step, uniforms=5),
        target=lambda x: x.layer == layers,
        stop=lambda x: x.absorbed or x.layer < 0,
        score=lambda x: x.depth,
    )
    return refined(problem, transmitted(thickness, 16), transmitted(thickness, 24))


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    """The ways to make `total`, as counts of parts of size 1 to `largest`; all ones come first."""
    if largest == 1:
        yield (total,)
        return
    for parts in range(total // largest + 1):
        for rest in _partitions(total - parts * largest, largest - 1):
            yield (*rest, parts)


@family(decades=(5, 13))
def unseen_5(rng: Generator, rarity: float) -> Case:
    """Of 18 to 30 particles that coagulate, a large share are in one cluster at an early time.

    Clusters meet by diffusion and by shear, and shed single particles. The state counts those of
    each size. The score is the largest, or the mean size by mass. Truth: the master equation on
    the partitions.
    """
    particles, shear, shed = count(rng, 18, 30), log_uniform(rng, 0.02, 1), rng.uniform(0, 0.15)
    dimension, level = rng.uniform(2, 3), round(particles * rng.uniform(0.5, 0.8))
    sizes, one = np.arange(1, particles + 1), np.eye(particles, dtype=int)
    radius = sizes ** (1 / dimension)
    i, j = np.nonzero(np.triu(sizes[:, None] + sizes <= particles))
    reach, alike = radius[i] + radius[j], 1 * (i == j)
    kernel = reach * (1 / radius[i] + 1 / radius[j]) / 4 + shear * reach**3 / 8
    kernel, shedding = kernel / (1 + alike) / particles, shed * radius[1:]
    merged, split = one[i + j + 1] - one[i] - one[j], one[:-1] + one[0] - one[1:]

    states = np.array(list(_partitions(particles, particles)))
    digits = np.cumprod(np.append(1, particles // sizes[:-1] + 1))
    keys = states @ digits  # these rise
    flows = np.hstack([kernel * states[:, i] * (states[:, j] - alike), shedding * states[:, 1:]])
    rows, moves = np.nonzero(flows)
    columns = np.searchsorted(keys, keys[rows] + (np.vstack([merged, split]) @ digits)[moves])
    rates = sparse.csr_array((flows[rows, moves], (rows, columns)), (len(states),) * 2)
    out = flows.sum(axis=1)
    pace, large = out.max(), states[:, level - 1 :].any(axis=1)
    jump = sparse.csr_array((rates + sparse.diags(pace - out)).T / pace)
    law, after = 1.0 * (keys == keys[0]), []
    for _ in range(700):
        after.append(law @ large)
        law = jump @ law

    def chance(time: float) -> float:
        return stats.poisson.pmf(np.arange(len(after)), pace * time) @ after

    time = calibrate(chance, rarity, 1e-3, 450 / pace)

    def jumps(n: Any) -> list[rs.Jump]:
        return [
            rs.Jump(kernel * n[i] * (n[j] - alike), n + merged),
            rs.Jump(shedding * n[1:], n + split),
        ]

    problem = rs.Tail(
        rs.JumpChain(particles * one[0], jumps),
        lambda n: np.where(n > 0, sizes, 0).max(),
        level,
        time=time,
        score=(lambda n: n @ sizes**2 / particles) if rng.random() < 0.4 else None,
    )
    return Case(problem, chance(time))


@family(decades=(5, 12))
def unseen_6(rng: Generator, rarity: float) -> Case:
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
