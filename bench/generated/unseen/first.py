"""Held back for a final measurement: do not read on while developing."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import calibrate, transition


class Plant(NamedTuple):
    grid: int  # 0 is live, 1 lost to a fault, 2 lost to the weather
    broken: Any  # a 0 or 1 for each diesel
    drained: int  # stages of the battery
    pump_failed: int
    work_orders: int


@family(decades=(5, 11))
def unseen_1(rng: Generator, rarity: float) -> Case:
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


@family(decades=(4, 12))
def unseen_2(rng: Generator, rarity: float) -> Case:
    """The last of 60 to 250 customers waits long for one of 3 to 16 servers: a tail or an excess.

    They come in groups, at lognormal or Weibull gaps, and the state is each server's work.
    Truth: services are exponential, so the number that an arrival finds is a Markov chain.
    """
    servers, customers, service = count(rng, 3, 16), count(rng, 60, 250), log_uniform(rng, 0.5, 30)
    load, together = rng.uniform(0.7, 0.95), rng.uniform(0, 0.4)
    lognormal, spread, shape = rng.random() < 0.5, rng.uniform(0.4, 1.1), rng.uniform(0.7, 2.5)
    pace = servers / service
    mean_gap = 1 / (load * pace * (1 - together))
    centre, scale = math.log(mean_gap) - spread**2 / 2, mean_gap / math.gamma(1 + 1 / shape)
    log_gap = stats.norm(centre, spread) if lognormal else stats.gumbel_l(np.log(scale), 1 / shape)
    busy = np.minimum(np.arange(customers), servers) / servers

    def found(spacing: float) -> np.ndarray:
        """The chance that the last customer waits for 1, 2, ... departures."""
        logs = math.log(mean_gap) + np.arange(-35, 9, spacing)
        ticks = np.arange(customers + 30 * servers)[:, None]  # after so many, all have left
        masses = stats.poisson.pmf(ticks, pace * np.exp(logs)) @ log_gap.pdf(logs) * spacing
        power = np.eye(customers)
        moves = together * power
        for mass in (1 - together) * masses:
            moves += mass * power
            leaving = power * busy
            power = power * (1 - busy)
            power[:, :-1] += leaving[:, 1:]
        moves[:, 0] += (1 - together) * max(1 - masses.sum(), 0)
        law = np.eye(customers)[0]
        for _ in range(customers - 1):
            law = law[:-1] @ moves[1:]
        return law[servers:]

    coarse, fine, ahead = found(0.05), found(0.03), np.arange(1, customers - servers + 1)

    def late(wait: float, extra: int = 0) -> np.ndarray:
        return special.gammaincc(ahead + extra, pace * wait)

    limit = calibrate(lambda wait: fine @ late(wait), rarity, 0.01 / pace, 1000 / pace)

    def step(work: Any, u: Any) -> Any:
        if lognormal:
            gap = rs.dist.lognormal(u[0], centre, spread)
        else:
            gap = rs.dist.weibull(u[0], shape, scale)
        if u[1] < together:
            gap = 0.0
        work[0] += rs.dist.exponential(u[2], 1 / service)
        return np.sort(np.maximum(work - gap, 0.0))

    chain, steps = rs.Chain(np.zeros(servers), step, uniforms=3), customers - 1
    if rng.random() < 0.65:
        problem, given = rs.Tail(chain, lambda work: work[0], limit, steps=steps), late(limit)
    else:
        problem = rs.Expectation(chain, lambda work: max(work[0] - limit, 0.0), steps=steps)
        given = ahead / pace * late(limit, 1) - limit * late(limit)
    return refined(problem, coarse @ given, fine @ given)


class Fund(NamedTuple):
    value: float
    floor: float
    stressed: bool


@family(decades=(4, 9))
def unseen_3(rng: Generator, rarity: float) -> Case:
    """The mean gap loss of constant-proportion portfolio insurance, over 20 to 125 days.

    It holds a multiple of its cushion in 3 to 15 assets, whose returns are jointly Student's t,
    and wider in a stressed market. Truth: the cushion is a product of factors that are independent
    given the regimes, and their partial means have closed forms.
    """
    assets, days, interest = count(rng, 3, 15), count(rng, 20, 125), rng.uniform(0, 0.05) / 252
    df = max(4.5, -math.log10(rarity) * rng.uniform(1, 1.8))
    mixes = np.hstack([rng.normal(0.8, 0.5, (assets, 2)), np.eye(assets)])
    mixes /= np.linalg.norm(mixes, axis=1, keepdims=True)
    volatility = rng.uniform(0.12, 0.35, assets) * math.sqrt((df - 2) / df / 252)
    root = volatility[:, None] * np.linalg.cholesky(mixes @ mixes.T)
    drift, weights = rng.uniform(0.02, 0.1, assets) / 252, rng.dirichlet(np.full(assets, 3.0))
    worsen, recover = log_uniform(rng, 0.001, 0.02), rng.uniform(0.03, 0.15)
    boost = rng.uniform(1.3, 2.5)
    start = Fund(100.0, rng.uniform(80, 95), False)

    regimes = np.array([[1 - worsen, worsen], [recover, 1 - recover]])
    spreads = np.linalg.norm(weights @ root) * np.array([1, boost])

    def gap(multiple: float) -> tuple[float, float]:
        """The chance of a gap, and its mean size at the end for a cushion of 1."""
        growth = 1 + interest + multiple * (weights @ drift - interest)
        depth = growth / (multiple * spreads)
        falls, density = stats.t.sf(depth, df), stats.t.pdf(depth, df)
        below = multiple * spreads * ((df + depth**2) / (df - 1) * density - depth * falls)
        alive, cushion, chance, loss = np.eye(2)[0], np.eye(2)[0], 0.0, 0.0
        for _ in range(days):
            chance, loss = chance + alive @ falls, loss * (1 + interest) + cushion @ below
            alive, cushion = alive * (1 - falls) @ regimes, cushion * (growth + below) @ regimes
        return chance, loss

    multiple = calibrate(lambda m: gap(m)[0], rarity, 1, 100)

    def step(x: Fund, u: Any) -> Fund:
        width = np.sqrt(df / rs.dist.chi_square(u[0], df)) * (boost if x.stressed else 1.0)
        returns = drift + width * (root @ rs.dist.normal(u[2:]))
        exposure = multiple * max(x.value - x.floor, 0.0)
        value = x.value + exposure * (weights @ returns) + (x.value - exposure) * interest
        stressed = u[1] > recover if x.stressed else u[1] < worsen
        return Fund(value, x.floor * (1 + interest), stressed)

    problem = rs.Expectation(
        rs.Chain(start, step, uniforms=2 + assets),
        lambda x: max(x.floor - x.value, 0.0),
        steps=days,
        score=(lambda x: x.floor - x.value) if rng.random() < 0.5 else None,
    )
    return Case(problem, (start.value - start.floor) * gap(multiple)[1])
