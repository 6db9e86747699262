"""A pipeline, a telephone exchange and an option."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined, shares
from ..solvers import calibrate, upper_tail


def _beyond(mean: float) -> int:
    """A count that a Poisson variable exceeds with a chance under 1e-25."""
    return math.ceil(mean + 11 * math.sqrt(mean) + 40)


def _evolve(law: np.ndarray, rates: Any, time: float) -> np.ndarray:
    """The law after `time`, by uniformisation of the sparse rates between states."""
    out = rates.sum(axis=1)
    pace = out.max()
    jump = sparse.csr_array((rates + sparse.diags(pace - out)).T / pace)
    total = np.zeros_like(law)
    for weight in stats.poisson.pmf(np.arange(_beyond(pace * time)), pace * time):
        total += weight * law
        law = jump @ law
    return total


@family(decades=(5, 12))
def pumping_stations(rng: Generator, rarity: float) -> Case:
    """A pipeline of 8 to 12 pumping stations stops, since 2 to 4 in a row are down at once.

    A station fails sooner while the one before it is down, and a few crews share the repairs.
    The score is the number down, overall or in the worst stretch. Truth: the master equation.
    """
    stations, fatal, crews = count(rng, 8, 12), count(rng, 2, 4), count(rng, 1, 3)
    frailty, repair = log_uniform(rng, 0.4, 2.5, stations), log_uniform(rng, 0.5, 2, stations)
    strain, mission = rng.uniform(0.5, 4), rng.uniform(10, 40)
    before = np.eye(stations, k=1)
    stretches = sum(np.eye(stations, stations - fatal + 1, k=-k) for k in range(fatal))

    states = np.arange(2**stations)
    bits = states[:, None] >> np.arange(stations) & 1
    stopped = (bits @ stretches).max(axis=1) >= fatal
    flips = np.repeat(states, stations), (states[:, None] ^ 1 << np.arange(stations)).ravel()

    def chance(wear: float) -> float:
        failing = (
            (1 - bits) * wear * frailty * (1 + strain * np.pad(bits, ((0, 0), (1, 0)))[:, :-1])
        )
        mending = bits * repair * crews / np.maximum(bits.sum(axis=1, keepdims=True), crews)
        rates = sparse.csr_array((((failing + mending) * ~stopped[:, None]).ravel(), flips))
        rates.eliminate_zeros()
        return _evolve(1.0 * (states == 0), rates, mission)[stopped].sum()

    wear = calibrate(chance, rarity, 1e-9, 0.3)
    one = np.eye(stations, dtype=int)

    def jumps(down: Any) -> Any:
        return [
            rs.Jump((1 - down) * wear * frailty * (1 + strain * (down @ before)), down + one),
            rs.Jump(down * repair * crews / np.maximum(down.sum(), crews), down - one),
        ]

    def worst(down: Any) -> Any:
        return (down @ stretches).max()

    problem = rs.Hitting(
        rs.JumpChain(np.zeros(stations, dtype=int), jumps),
        target=lambda down: worst(down) >= fatal,
        score=worst if rng.random() < 0.5 else (lambda down: down.sum()),
        time_limit=mission,
    )
    return Case(problem, chance(wear))


class Exchange(NamedTuple):
    busy: int
    orbit: int


@family(decades=(5, 13))
def redialling(rng: Generator, rarity: float) -> Case:
    """Many blocked callers are still redialling 3 to 10 lines, some time after a rush hour.

    The arrival rate varies with time. The question is the tail of their number, or its mean
    excess over a level. Truth: the master equation, over each period of constant rates.
    """
    lines, redial, persist = count(rng, 3, 10), log_uniform(rng, 0.2, 1), rng.uniform(0.6, 0.95)
    calm, rush = lines * rng.uniform(0.5, 0.8), lines * rng.uniform(1, 1.5)
    periods = rng.uniform(2, 5), rng.uniform(2, 4), rng.uniform(0.5, 3)
    begins, ends, closing = (float(time) for time in np.cumsum(periods))
    arrivals = calm, rush, calm

    room = _beyond(np.dot(arrivals, periods))
    free = np.arange(lines + 1) < lines
    seize, release = np.eye(lines + 1, k=1), np.diag(np.arange(1.0, lines + 1), k=-1)
    blocked = np.diag(1.0 * ~free)
    retries = sparse.diags(redial * np.arange(1, room), -1)
    same, joins = sparse.identity(room), sparse.eye(room, k=1)
    steady = sparse.kron(same, release) + sparse.kron(retries, seize + (1 - persist) * blocked)
    calls = sparse.kron(same, seize) + sparse.kron(joins, blocked)
    law = 1.0 * (np.arange(room * (lines + 1)) == 0)
    for arrival, period in zip(arrivals, periods, strict=True):
        law = _evolve(law, sparse.csr_array(steady + arrival * calls), period)
    tail = upper_tail(law.reshape(room, lines + 1).sum(axis=1))
    level = int(np.argmax(tail <= rarity))

    def jumps(x: Any, time: Any) -> Any:
        arrival = np.where((time >= begins) & (time < ends), rush, calm)
        full = np.where(x.busy >= lines, 1, 0)
        leaving = redial * x.orbit * np.where(x.busy >= lines, 1 - persist, 1.0)
        return [
            rs.Jump(arrival, Exchange(x.busy + 1 - full, x.orbit + full)),
            rs.Jump(1.0 * x.busy, Exchange(x.busy - 1, x.orbit)),
            rs.Jump(leaving, Exchange(x.busy + 1 - full, x.orbit - 1)),
        ]

    chain = rs.JumpChain(
        Exchange(0, 0), jumps, max_rate=lambda x: 1.01 * rush + x.busy + redial * x.orbit
    )
    if rng.random() < 0.5:
        return Case(rs.Tail(chain, lambda x: x.orbit, level, time=closing), tail[level])
    excess = rs.Expectation(chain, lambda x: np.maximum(x.orbit - (level - 1), 0), time=closing)
    return Case(excess, tail[level:].sum())


class Market(NamedTuple):
    log_return: float
    variance: float


@family(decades=(4, 10))
def garch_option(rng: Generator, rarity: float) -> Case:
    """The price of a put far out of the money, or of a strangle, under Heston and Nandi's GARCH.

    It expires in 15 to 65 days. Truth: Fourier inversion of the generating function, which
    obeys a recursion, along a line near its saddle point.
    """
    days, beta, persistence = count(rng, 15, 65), rng.uniform(0.6, 0.85), rng.uniform(0.92, 0.98)
    usual, news = rng.uniform(0.15, 0.35) ** 2 / 252, rng.uniform(0.5, 0.95)
    alpha, omega = (part * usual * (1 - persistence) for part in (news, 1 - news))
    gamma, today = math.sqrt((persistence - beta) / alpha), usual * log_uniform(rng, 0.6, 1.8)
    spot, sides = log_uniform(rng, 20, 5000), (-1, 1) if rng.random() < 0.6 else (-1,)

    def cumulant(power: np.ndarray) -> np.ndarray:
        """log E exp(power * log_return); NaN at a real power where that is infinite."""
        a = b = np.zeros_like(power)
        with np.errstate(all="ignore"):
            for _ in range(days):
                left = 1 - 2 * alpha * b
                a = a + omega * b - np.log(left) / 2
                b = persistence * b - power / 2 + (power - 2 * alpha * gamma * b) ** 2 / (2 * left)
        return a + today * b

    sizes = np.geomspace(3, 3000, 400)
    real = {side: cumulant(side * sizes) for side in sides}

    def invert(side: int, distance: float, priced: bool, detail: float = 1) -> float:
        """The chance of exercise, or the price over the strike, at a log-distance from the spot."""
        edge = sizes[np.isfinite(real[side])].max()
        bound = real[side] - sizes * distance - np.log(sizes)
        size = sizes[np.argmin(np.where(sizes < 0.9 * edge, bound, np.inf))]
        spacing = min(edge - size, size - 1) / (5 * detail)
        power = side * size + 1j * np.arange(spacing / 2, 6 * detail / math.sqrt(usual), spacing)
        terms = np.exp(cumulant(power) - power * side * distance) / power
        return (terms / (power - 1) if priced else side * terms).real.sum() * spacing / math.pi

    distances = {
        side: calibrate(lambda d, side=side: invert(side, d, False), share * rarity, 0.01, 3)
        for side, share in zip(sides, shares(rng, len(sides)), strict=True)
    }
    strikes = {side: spot * math.exp(side * distances[side]) for side in sides}

    def price(detail: float) -> float:
        return sum(strikes[side] * invert(side, distances[side], True, detail) for side in sides)

    def step(x: Any, u: Any) -> Any:
        shock, volatility = rs.dist.normal(u[0]), np.sqrt(x.variance)
        return Market(
            x.log_return - x.variance / 2 + volatility * shock,
            omega + beta * x.variance + alpha * (shock - gamma * volatility) ** 2,
        )

    def payoff(x: Any) -> Any:
        final = spot * np.exp(x.log_return)
        return sum([np.maximum(side * (final - strikes[side]), 0.0) for side in sides])

    problem = rs.Expectation(rs.Chain(Market(0.0, today), step, uniforms=1), payoff, steps=days)
    return refined(problem, price(1.5), price(2.5))
