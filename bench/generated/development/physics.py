"""An explosion, a spatial test, a polymer and a shield."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, optimize, sparse, special

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import absorption, calibrate, either, quadrature

# What each reaction does to H, O, OH and water.
REACTIONS = np.array(
    [
        [-1, 1, 1, 0],  # H + O2 -> O + OH
        [1, -1, 1, 0],  # O + H2 -> H + OH
        [1, 0, -1, 1],  # OH + H2 -> H + H2O
        [-1, 0, 0, 0],  # the wall takes H,
        [0, -1, 0, 0],  # O
        [0, 0, -1, 0],  # and OH
        [-1, 0, -1, 1],  # H + OH -> H2O
    ]
)


@family(decades=(5, 12))
def chain_branching(rng: Generator, rarity: float) -> Case:
    """One radical ignites hydrogen and oxygen below the explosion limit, before its chain ends.

    Water, and up to four inert gases on the wall, do not matter. The score is the number of
    radicals, their free valence, or the H atoms alone. Truth: a sparse linear solve.
    """
    ignited, inert = count(rng, 14, 21), count(rng, 0, 4)
    with_o, with_oh = log_uniform(rng, 2, 8), log_uniform(rng, 4, 20)
    sticking, recombine = rng.uniform(0.1, 0.6, 2), log_uniform(rng, 0.005, 0.05)
    adsorb, desorb = log_uniform(rng, 0.5, 3, inert), log_uniform(rng, 0.2, 1, inert)

    def propensities(h: Any, o: Any, oh: Any, wall: float) -> list[Any]:
        lost = [wall * h, wall * sticking[0] * o, wall * sticking[1] * oh]
        return [1.0 * h, with_o * o, with_oh * oh, *lost, recombine * h * oh]

    total = np.indices((ignited + 1,) * 3).sum(axis=0)
    states = np.argwhere((total > 0) & (total < ignited))
    size = len(states)
    index = np.where(total == 0, size + 1, size)  # the target and the stop come last
    index[tuple(states.T)] = np.arange(size)
    after = np.maximum(states + REACTIONS[:, None, :3], 0).reshape(-1, 3)
    moves = np.tile(np.arange(size), len(REACTIONS)), index[tuple(after.T)]

    def chance(wall: float) -> float:
        entries = np.concatenate(propensities(*states.T, wall))
        rates = sparse.csc_array((entries, moves), shape=(size, size + 2))
        rates.eliminate_zeros()
        return absorption(rates[:, :size], *rates[:, size:].toarray().T)[index[1, 0, 0]]

    wall = calibrate(chance, rarity, 0.3, 50)
    gases = np.eye(inert, dtype=int)
    change = linalg.block_diag(REACTIONS, np.vstack([gases, -gases])).astype(int)

    def jumps(x: Any) -> Any:
        surface = [*adsorb, *(desorb[gas] * x[4 + gas] for gas in range(inert))]
        return [rs.Jump(np.stack(propensities(x[0], x[1], x[2], wall) + surface), x + change)]

    def radicals(x: Any) -> Any:
        return x[0] + x[1] + x[2]

    start = np.array([1, 0, 0, 0, *np.round(adsorb / desorb)], dtype=int)
    problem = rs.Hitting(
        rs.JumpChain(start, jumps),
        target=lambda x: radicals(x) >= ignited,
        stop=lambda x: radicals(x) == 0,
        score=(radicals, lambda x: radicals(x) + x[1], lambda x: x[0])[count(rng, 0, 2)],
    )
    return Case(problem, chance(wall))


def _positive(weights: np.ndarray, spacing: float) -> float:
    """The chance that a weighted sum of squared standard normals is positive."""
    pole = 0.5 / weights.max()
    saddle = optimize.brentq(
        lambda s: (weights / (1 - 2 * s * weights)).sum() - 1 / s, 1e-9 * pole, (1 - 1e-9) * pole
    )
    width, angle = min(saddle, pole - saddle), np.arange(spacing / 2, 12, spacing)
    s = saddle + 1j * width * np.sinh(angle)
    terms = np.exp(-np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2) / s
    return (terms.real * np.cosh(angle)).sum() * width * spacing / math.pi


@family(decades=(5, 13))
def morans_i(rng: Generator, rarity: float) -> Case:
    """The p-value of Moran's I, for the residuals of a regression on 40 to 120 scattered sites.

    Each site has 3 to 8 nearest neighbours. Truth: I is a ratio of quadratic forms in normals,
    whose generating function is inverted through its saddle point.
    """
    sites, nearest, covariates = count(rng, 40, 120), count(rng, 3, 8), count(rng, 0, 4)
    places = rng.uniform(size=(sites, 2)) * [1, rng.uniform(1, 3)]
    ranks = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1).argsort(axis=1)
    neighbours = ((ranks > 0) & (ranks <= nearest)) / nearest
    trends = places @ rng.normal(size=(2, covariates)) + rng.normal(size=(sites, covariates))
    fitted = np.linalg.qr(np.column_stack([np.ones(sites), trends]))[0]

    rest = linalg.null_space(fitted.T)
    spectrum = np.linalg.eigvalsh(rest.T @ (neighbours + neighbours.T) @ rest / 2)
    centre, reach = spectrum.mean(), spectrum.max() - spectrum.mean()
    gap = calibrate(lambda g: _positive(spectrum - centre - g, 0.05), rarity, 1e-3, 0.98 * reach)
    observed = float(centre + gap)

    def moran(_: Any, u: Any) -> Any:
        noise = rs.dist.normal(u)
        residuals = noise - fitted @ (fitted.T @ noise)
        return (residuals * (neighbours @ residuals)).sum() / (residuals * residuals).sum()

    problem = rs.Tail(rs.Chain(0.0, moran, uniforms=sites), lambda i: i, observed, steps=1)
    return refined(problem, *(_positive(spectrum - observed, h) for h in (0.05, 0.025)))


@family()
def directed_polymer(rng: Generator, rarity: float) -> Case:
    """A directed polymer at zero temperature gains much energy, on 8 to 40 by 15 to 60 sites.

    The sites' energies are exponential, and a step adds a row. The question is a tail, or a
    passage whose score is the energy at the corner or the row's mean. Truth: the energy has the
    law of a complex Wishart matrix's largest eigenvalue, a determinant of Laguerre functions.
    """
    width, rows, unit = count(rng, 8, 40), count(rng, 15, 60), log_uniform(rng, 0.1, 10)
    rank, order = min(width, rows), abs(width - rows)
    typical = (math.sqrt(width) + math.sqrt(rows)) ** 2

    def chance(energy: float, span: float = 200, nodes: int = 120) -> float:
        x, weights = quadrature(energy, energy + span, nodes)
        k = np.arange(rank)[:, None]
        scale = special.gammaln(k + 1) - special.gammaln(k + order + 1) + order * np.log(x) - x
        waves = special.eval_genlaguerre(k, order, x) * np.exp(scale / 2) * np.sqrt(weights)
        return either(np.minimum(linalg.svdvals(waves) ** 2, 1 - 1e-15))

    energy = calibrate(chance, rarity, 0.8 * typical, 4 * typical)
    level = unit * energy

    def step(best: Any, u: Any) -> Any:
        """The best path to a site comes from the last row at or before it, and then goes along."""
        gains = unit * rs.dist.exponential(u)
        along = np.cumsum(gains)
        return along + np.maximum.accumulate(best + gains - along)

    def corner(best: Any) -> Any:
        return best[width - 1]

    chain = rs.Chain(np.zeros(width), step, uniforms=width)
    score = corner if rng.random() < 0.5 else (lambda best: best.mean())
    problem = (
        rs.Hitting(chain, lambda best: corner(best) >= level, score=score, horizon=rows)
        if rng.random() < 0.7
        else rs.Tail(chain, corner, level, steps=rows)
    )
    return refined(problem, chance(energy), chance(energy, 300, 240))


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
def neutron_shield(rng: Generator, rarity: float) -> Case:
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
