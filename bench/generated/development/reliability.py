"""Structures and repairable systems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, rotation, shares
from ..solvers import calibrate, either, quadrature, transition

# How many standard normals a load takes, the load, and the chance that it exceeds a capacity.
Load = tuple[int, Callable[[Any], Any], Callable[[float], float]]


def _lognormal(rng: Generator) -> Load:
    spread = rng.uniform(0.1, 0.6)
    return 1, lambda z: np.exp(spread * z[0]), lambda c: special.ndtr(-np.log(c) / spread)


def _paraboloid(rng: Generator) -> Load:
    width, curvature = count(rng, 1, 4), rng.uniform(-0.25, 0.06)
    radii, weights = quadrature(0, 16, 200)
    weights = weights * stats.chi.pdf(radii, width)
    return (
        1 + width,
        lambda z: z[0] + curvature * (z[1:] @ z[1:]),
        lambda c: weights @ special.ndtr(curvature * radii**2 - c),
    )


def _resultant(rng: Generator) -> Load:
    width = count(rng, 2, 5)
    return width, lambda z: np.sqrt(z @ z), lambda c: special.chdtrc(width, c * c)


def _redundant(rng: Generator) -> Load:
    width = count(rng, 2, 3)
    return width, lambda z: z.min(), lambda c: special.ndtr(-c) ** width


@family()
def series_system(rng: Generator, rarity: float) -> Case:
    """Any of 2 to 4 loads, each in its own unit, exceeds its capacity; 20 to 100 rotated inputs.

    Truth: the loads take orthogonal directions, and so are independent.
    """
    inputs, kinds = count(rng, 20, 100), [_lognormal, _paraboloid, _resultant, _redundant]
    directions, used, limit_states, chances = rotation(rng, inputs), 0, [], []
    for share in shares(rng, count(rng, 2, 4)):
        width, load, exceeds = kinds[rng.integers(len(kinds))](rng)
        capacity = calibrate(exceeds, share * rarity, 0.01, 1000)
        rows, used = directions[used : used + width], used + width
        limit_states.append((rows, load, capacity, log_uniform(rng, 0.01, 100)))
        chances.append(exceeds(capacity))

    def excesses(x: Any, u: Any) -> Any:
        z = rs.dist.normal(u)
        return np.stack([unit * (load(rows @ z) - c) for rows, load, c, unit in limit_states])

    chain = rs.Chain(np.full(len(chances), -1.0), excesses, uniforms=inputs)
    return Case(rs.Tail(chain, lambda x: x.max(), 0.0, steps=1), either(chances))


@family()
def repairable_plant(rng: Generator, rarity: float) -> Case:
    """One of 2 to 5 redundant groups is lost during a mission; some fail in pairs.

    The score counts all units that are down, those of groups that do not matter too.
    Truth: a matrix exponential for each group.
    """
    vital, others, mission = count(rng, 2, 5), count(rng, 0, 3), log_uniform(rng, 50, 1000)
    groups = vital + others
    fatal = rng.integers(3, 6, groups)
    units, crews = fatal + rng.integers(0, 4, groups), rng.integers(1, 3, groups)
    repair, fail = log_uniform(rng, 0.03, 1, groups), log_uniform(rng, 0.001, 0.01, groups)
    paired = log_uniform(rng, 1e-4, 0.05, groups) * (rng.random(groups) < 0.5)
    fatal[vital:] = units[vital:] + 1

    def lost(i: int, rate: float) -> float:
        rates = np.zeros((fatal[i] + 1, fatal[i] + 1))
        for down in range(fatal[i]):
            rates[down, down + 1] += rate * (units[i] - down)
            rates[down, min(down + 2, fatal[i])] += rate * paired[i] * (down + 2 <= units[i])
            rates[down, max(down - 1, 0)] += repair[i] * min(down, crews[i])
        return transition(rates, mission)[0, -1]

    for i, share in enumerate(shares(rng, vital)):
        fail[i] = calibrate(lambda rate, i=i: lost(i, rate), share * rarity, 1e-12, 1)
    one = np.eye(groups, dtype=int)

    def jumps(down: Any) -> list[rs.Jump]:
        return [
            rs.Jump(fail * (units - down), down + one),
            rs.Jump(fail * paired * (down + 2 <= units), down + 2 * one),
            rs.Jump(repair * np.minimum(down, crews), down - one),
        ]

    problem = rs.Hitting(
        rs.JumpChain(np.zeros(groups, int), jumps),
        target=lambda down: (down >= fatal).any(),
        score=lambda down: down.sum(),
        time_limit=mission,
    )
    return Case(problem, either([lost(i, fail[i]) for i in range(vital)]))


class Plant(NamedTuple):
    grid: int  # 0 is live, 1 lost to a fault, 2 lost to the weather
    broken: Any  # a 0 or 1 for each diesel
    drained: int  # stages of the battery
    pump_failed: int
    work_orders: int


@family(decades=(5, 11))
def station_blackout(rng: Generator, rarity: float) -> Case:
    """A station blackout damages a reactor within a year: the battery runs out, or the pump fails.

    Two to four diesels back up the grid, and fail singly or together. A flood takes out them all
    and the grid. Work orders do not matter. The score counts what is lost, or is left out.
    Truth: a matrix exponential on the states that can be reached.
    """
    diesels, stages, year = count(rng, 2, 4), count(rng, 2, 5), 8760.0
    fault = rng.uniform(2, 6) * rarity**0.2 / year
    storm, by_diesels = fault * rng.uniform(0.1, 0.5), rng.uniform(0.3, 0.95)
    restore = np.array([0, 1 / rng.uniform(1, 4), 1 / rng.uniform(10, 40)])
    frailty, repair = log_uniform(rng, 0.5, 2, diesels), 1 / rng.uniform(10, 50, diesels)
    loaded, common = log_uniform(rng, 5, 40), log_uniform(rng, 1e-4, 0.02)
    battery, pump = rng.uniform(4, 12), log_uniform(rng, 0.003, 0.05)
    orders, one = rng.uniform(5, 40) / year, np.eye(diesels, dtype=int)

    def events(x: Plant, wear: float, flood: float) -> list[tuple[Any, Plant]]:
        live, left = x.grid == 0, diesels - x.broken.sum()
        blackout, failing = (x.grid > 0) & (left == 0), wear * np.where(live, 1.0, loaded)
        all_broken = np.ones(diesels, int)
        listed = [
            (fault * live, x._replace(grid=1)),
            (storm * live, x._replace(grid=2)),
            (flood * live, x._replace(grid=2, broken=all_broken)),
            (np.take(restore, x.grid), x._replace(grid=0, drained=0)),
            (common * failing * (left > 1), x._replace(broken=all_broken)),
            (stages / battery * blackout, x._replace(drained=x.drained + 1)),
            (pump * blackout, x._replace(pump_failed=1)),
        ]
        for i in range(diesels):
            failed, mended = x.broken + one[i], x.broken - one[i]
            listed.append((failing * frailty[i] * (1 - x.broken[i]), x._replace(broken=failed)))
            listed.append((repair[i] * x.broken[i], x._replace(broken=mended, drained=0)))
        return listed

    def damaged(x: Plant) -> Any:
        return (x.drained >= stages) | (x.pump_failed == 1)

    start = Plant(0, np.zeros(diesels, int), 0, 0, 0)

    def chance(wear: float, flood: float) -> float:
        states, index, moves = [start], {(0, 0, *start.broken): 0}, []
        for row, x in enumerate(states):  # grows as states are found
            for rate, to in events(x, wear, flood):
                if rate > 0:
                    key = to.grid, to.drained, *to.broken
                    if not damaged(to) and key not in index:
                        index[key] = len(states)
                        states.append(to)
                    moves.append((row, -1 if damaged(to) else index[key], rate))
        rates = np.zeros((len(states) + 1,) * 2)
        for row, column, rate in moves:
            rates[row, column] += rate
        return transition(rates, year)[0, -1]

    wear = calibrate(lambda rate: chance(rate, 0.0), by_diesels * rarity, 1e-12, 0.01)
    flood = calibrate(lambda rate: chance(wear, rate), rarity, 1e-18, 1e-3)

    def jumps(x: Plant) -> list[rs.Jump]:
        return [
            *(rs.Jump(rate, to) for rate, to in events(x, wear, flood)),
            rs.Jump(orders, x._replace(work_orders=x.work_orders + 1)),
            rs.Jump(x.work_orders / 200, x._replace(work_orders=x.work_orders - 1)),
        ]

    def lost(x: Plant) -> Any:
        return x.broken.sum() + (x.grid > 0) + x.drained + x.pump_failed

    score = lost if rng.random() < 0.7 else None
    problem = rs.Hitting(rs.JumpChain(start, jumps), damaged, score=score, time_limit=year)
    return Case(problem, chance(wear, flood))
