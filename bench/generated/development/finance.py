"""Credit, insurance and guarantees."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined, rotation
from ..solvers import calibrate, first_level, passage, upper_tail


@family()
def credit_portfolio(rng: Generator, rarity: float) -> Case:
    """A large loss on 50 to 200 loans in up to three sectors, under a Gaussian copula.

    Each sector follows its own mix of 4 to 12 factors. Truth: quadrature and convolution.
    """
    loans, sectors, factors = count(rng, 50, 200), count(rng, 1, 3), count(rng, 4, 12)
    sector, exposure = rng.integers(sectors, size=loans), rng.integers(1, 6, loans)
    loading = rng.uniform(0.25, 0.5, sectors)[sector] * rng.uniform(0.8, 1.2, loans)
    barrier, own = -special.ndtri(log_uniform(rng, 0.002, 0.03, loans)), np.sqrt(1 - loading**2)
    mixes = loading[:, None] * rotation(rng, factors)[sector]

    z, fine, coarse = np.linspace(-8, 13, 281), [], []
    density = stats.norm.pdf(z) * (z[1] - z[0])
    for members in (np.flatnonzero(sector == s) for s in range(sectors)):
        given = np.zeros((exposure[members].sum() + 1, len(z)))
        given[0] = 1
        for i in members:
            margin = (loading[i] * z - barrier[i]) / own[i]
            defaulted = given[: -exposure[i]] * special.ndtr(margin)
            given *= special.ndtr(-margin)
            given[exposure[i] :] += defaulted
        fine.append(given @ density)
        coarse.append(2 * given[:, ::2] @ density[::2])
    rough, tail = (upper_tail(reduce(np.convolve, laws)) for laws in (coarse, fine))
    level = first_level(tail.__getitem__, rarity, 1, len(tail) - 1)

    def loss(x: Any, u: Any) -> Any:
        z = rs.dist.normal(u)
        return np.where(mixes @ z[:factors] + own * z[factors:] > barrier, exposure, 0).sum()

    problem = rs.Tail(rs.Chain(0, loss, uniforms=factors + loans), lambda x: x, level, steps=1)
    return refined(problem, rough[level], tail[level])


@family(decades=(5, 11))  # so that a uniform in float64 resolves the one large claim
def catastrophe_ruin(rng: Generator, rarity: float) -> Case:
    """An insurer is ruined by a run of small claims on 2 to 6 lines, or by one Pareto claim.

    What exceeds its capital is paid out. Truth: backward recursion on whole units of money.
    """
    lines, horizon = count(rng, 2, 6), count(rng, 20, 100)
    frequency, size = rng.uniform(0.5, 3, lines), rng.integers(1, 4, lines)
    premium = int(np.ceil(frequency @ size * rng.uniform(1.2, 1.6)))
    strikes, shape = log_uniform(rng, 0.01, 0.5), rng.uniform(2.2, 5)
    by_small_claims = rng.uniform(0.15, 0.85)

    amounts = np.arange(700)
    laws = [stats.poisson.pmf(amounts / s, f) for f, s in zip(frequency, size, strict=True)]
    small = reduce(np.convolve, laws)[: len(amounts)]

    def ruin(capital: int, scale: float) -> float:
        large = strikes * np.minimum(1, (scale / (amounts + 1)) ** shape)  # P(large > k)
        masses = np.convolve(small, -np.diff(large, prepend=1))
        beyond = np.convolve(small, large)[: len(amounts) - 1] + upper_tail(small)[1:]
        funds = np.arange(capital + 1) + premium
        claims = funds[:, None] - np.arange(capital + 1)
        moves = np.where(claims >= 0, masses[claims], 0)
        moves[:, -1] = np.where(claims[:, -1] >= 0, np.cumsum(masses)[claims[:, -1]], 0)
        return passage(moves, beyond[funds], horizon)[-1]

    capital = first_level(lambda c: ruin(c, 0.0), by_small_claims * rarity, 2, 400)
    scale = calibrate(lambda s: ruin(capital, s), rarity, 1e-5, 100)

    def step(x: Any, u: Any) -> Any:
        claims = size @ rs.dist.poisson(u[2:], frequency)
        large = np.where(u[0] < strikes, np.floor(rs.dist.pareto(u[1], shape, scale)), 0.0)
        return np.minimum(x + premium - claims - large, capital)

    chain = rs.Chain(float(capital), step, uniforms=2 + lines)
    problem = rs.Hitting(chain, lambda x: x < 0, score=lambda x: -x, horizon=horizon)
    return Case(problem, ruin(capital, scale))


@family(decades=(4, 11))
def guaranteed_fund(rng: Generator, rarity: float) -> Case:
    """The mean cost of a fund of 5 to 30 assets: a fee, and a rare penalty if its index crashes.

    The penalty is fixed or grows with the shortfall, and is 15% to 85% of the answer.
    Truth: the index is a geometric mean, and so is lognormal.
    """
    assets, steps = count(rng, 5, 30), count(rng, 12, 60)
    mixes = np.hstack([rng.normal(0.5, 0.5, (assets, 3)), np.eye(assets)])
    volatility = rng.uniform(0.1, 0.4, assets)
    correlated = mixes / np.linalg.norm(mixes, axis=1, keepdims=True)
    root = volatility[:, None] * np.linalg.cholesky(correlated @ correlated.T) / np.sqrt(steps)
    growth, weights = rng.uniform(0, 0.08, assets), rng.dirichlet(np.ones(assets))
    drift, fee = growth - volatility**2 / 2, log_uniform(rng, 0.001, 10)

    mean, spread = weights @ drift, np.linalg.norm(weights @ root) * np.sqrt(steps)
    depth, fixed, share = special.ndtri(rarity), rng.random() < 0.5, rng.uniform(0.15, 0.85)
    floor = np.exp(mean + spread * depth)
    put = floor * rarity - np.exp(mean + spread**2 / 2) * special.ndtr(depth - spread)
    common = fee * weights @ np.exp(growth)
    penalty = common * share / (1 - share) / (rarity if fixed else put)

    def step(prices: Any, u: Any) -> Any:
        return prices * np.exp(drift / steps + root @ rs.dist.normal(u))

    def cost(prices: Any) -> Any:
        short = floor - np.exp(weights @ np.log(prices))
        return fee * (weights @ prices) + penalty * (short > 0 if fixed else np.maximum(short, 0))

    chain = rs.Chain(np.ones(assets), step, uniforms=assets)
    return Case(rs.Expectation(chain, cost, steps=steps), common / (1 - share))


class Fund(NamedTuple):
    value: float
    floor: float
    stressed: bool


@family(decades=(4, 9))
def portfolio_insurance(rng: Generator, rarity: float) -> Case:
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
