"""Reaction networks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, sparse, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import calibrate, first_level, transition, upper_tail


@family()
def first_order_network(rng: Generator, rarity: float) -> Case:
    """A late species of a pathway of 4 to 10, with shortcuts and losses, is abundant at a time.

    Truth: molecules are independent, so the count is a binomial plus a Poisson.
    """
    species, initial, inflow = count(rng, 4, 10), count(rng, 0, 60), rng.uniform(2, 8)
    convert = np.diag(log_uniform(rng, 0.7, 3, species - 1), k=1)
    for _ in range(count(rng, 1, 4)):
        convert[tuple(rng.choice(species, 2, replace=False))] += log_uniform(rng, 0.1, 0.7)
    decay = log_uniform(rng, 0.02, 0.2, species) * (rng.random(species) < 0.4)
    decay[-1] = rng.uniform(0.3, 1)
    time, watched = species * rng.uniform(0.5, 1.2), count(rng, species - 2, species - 1)

    flow = np.zeros((species + 1, species + 1))  # the last row is a source of rate 1
    flow[:-1, :-1], flow[-1, 0] = convert - np.diag(convert.sum(axis=1) + decay), 1
    reached, counts = linalg.expm(flow * time)[:, watched], np.arange(400)
    old = stats.binom.pmf(counts, initial, reached[0])
    tail = upper_tail(np.convolve(old, stats.poisson.pmf(counts, inflow * reached[-1])))
    level = first_level(tail.__getitem__, rarity, 1, 300)

    one, (sources, products) = np.eye(species, dtype=int), np.nonzero(convert)
    lost = np.flatnonzero(decay)
    changes = np.vstack([one[products] - one[sources], -one[lost]])
    constants, reactants = np.append(convert[sources, products], decay[lost]), [*sources, *lost]

    def jumps(x: Any) -> list[rs.Jump]:
        return [rs.Jump(inflow, x + one[0]), rs.Jump(constants * x[reactants], x + changes)]

    chain = rs.JumpChain(initial * one[0], jumps)
    return Case(rs.Tail(chain, lambda x: x[watched], level, time=time), tail[level])


@family()
def silenced_gene(rng: Generator, rarity: float) -> Case:
    """The mean excess of transcripts from a leaky gene, whose promoter seldom opens in stages.

    Up to five other genes do not matter. Truth: the master equation, cut at two sizes.
    """
    stages, others, time = count(rng, 2, 3), count(rng, 0, 5), rng.uniform(3, 10)
    leak, close = rng.uniform(1, 6), log_uniform(rng, 0.3, 2)
    make = np.append(np.full(stages, leak), leak * rng.uniform(2, 5))
    opening = rarity ** (rng.uniform(0.3, 0.9) / stages) / 2
    housekeeping = rng.uniform(1, 8, others)

    def excesses(size: int) -> np.ndarray:
        promoter = opening * np.eye(stages + 1, k=1) + close * np.eye(stages + 1, k=-1)
        rates = (
            np.kron(promoter, np.eye(size))
            + np.kron(np.diag(make), np.eye(size, k=1))
            + np.kron(np.eye(stages + 1), np.diag(np.arange(1.0, size), k=-1))
        )
        law = transition(rates, time)[0].reshape(stages + 1, size).sum(axis=0)
        return upper_tail(upper_tail(law))[1:]  # the mean of (count - k)+ for each k

    means = excesses(130)
    level = first_level(means.__getitem__, rarity, 1, 100)
    one = np.eye(1 + others, dtype=int)

    def jumps(x: Any) -> list[rs.Jump]:
        stage, rna = x
        made = [np.take(make, stage), *housekeeping]
        return [
            rs.Jump(opening * (stage < stages), (np.minimum(stage + 1, stages), rna)),
            rs.Jump(close * (stage > 0), (np.maximum(stage - 1, 0), rna)),
            *(rs.Jump(rate, (stage, rna + one[i])) for i, rate in enumerate(made)),
            *(rs.Jump(1.0 * rna[i], (stage, rna - one[i])) for i in range(1 + others)),
        ]

    chain = rs.JumpChain((0, np.zeros(1 + others, int)), jumps)
    problem = rs.Expectation(chain, lambda x: np.maximum(x[1][0] - level, 0), time=time)
    return refined(problem, excesses(115)[level], means[level])


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    """The ways to make `total`, as counts of parts of size 1 to `largest`; all ones come first."""
    if largest == 1:
        yield (total,)
        return
    for parts in range(total // largest + 1):
        for rest in _partitions(total - parts * largest, largest - 1):
            yield (*rest, parts)


@family(decades=(5, 13))
def coagulation(rng: Generator, rarity: float) -> Case:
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
