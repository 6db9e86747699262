"""Held back for a final measurement: do not read on while developing."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import calibrate, first_level, quadrature, upper_tail


def _disconnected(incidence: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The chance that a graph is in pieces, for each column of its links' chances to be down.

    A set of nodes is in pieces if the piece with node 0 is a smaller set, cut off from the rest.
    """
    nodes = incidence.shape[1]
    sets = np.arange(2**nodes)
    members = sets[:, None] >> np.arange(nodes) & 1
    within = (members @ incidence.T == 2) @ np.log(down)
    apart = np.zeros_like(within)
    for whole in sets[3::2]:
        pieces = sets[1:whole:2]
        pieces = pieces[pieces & whole == pieces]
        cut = np.exp(within[whole] - within[pieces] - within[whole - pieces])
        apart[whole] = ((1 - apart[pieces]) * cut).sum(axis=0)
    return apart[-1]


@family(decades=(5, 11))
def unseen_1(rng: Generator, rarity: float) -> Case:
    """The mean hours for which a backbone of 8 to 12 cities is in pieces, in 2 to 8 weeks.

    Its links are a ring and those to near neighbours, and long ones are cut more often. The score
    is the number of links down, or is left out. Truth: links are independent, so a recursion over
    the sets of cities gives the chance at each time.
    """
    cities, neighbours, hours = count(rng, 8, 12), count(rng, 2, 4), 168.0 * count(rng, 2, 8)
    places = rng.uniform(-1, 1, (cities, 2))
    places = places[np.argsort(np.arctan2(*places.T))]
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    linked = np.roll(np.eye(cities, dtype=bool), 1, axis=1)
    np.put_along_axis(linked, np.argsort(distance)[:, 1 : neighbours + 1], True, axis=1)
    i, j = np.nonzero(np.triu(linked | linked.T))
    incidence, one = np.eye(cities)[i] + np.eye(cities)[j], np.eye(len(i), dtype=int)
    exposure = (0.1 + distance[i, j]) * log_uniform(rng, 0.5, 2, len(i))
    repair = 1 / log_uniform(rng, 4, 48, len(i))

    def apart(cuts: np.ndarray, times: np.ndarray) -> np.ndarray:
        pace = (cuts + repair)[:, None]
        return _disconnected(incidence, -np.expm1(-pace * times) * cuts[:, None] / pace)

    cuts = exposure * calibrate(
        lambda rate: apart(rate * exposure, np.array([hours]))[0], rarity, 1e-9, 1
    )

    def downtime(nodes: int) -> float:
        x, weights = quadrature(0, 1, nodes)
        return apart(cuts, hours * x**3) @ (3 * hours * x**2 * weights)

    def jumps(down: Any) -> list[rs.Jump]:
        return [rs.Jump(cuts * (1 - down), down + one), rs.Jump(repair * down, down - one)]

    def in_pieces(down: Any) -> Any:
        reached = np.eye(cities)[0]
        for _ in range(cities - 1):
            lit = (1 - down) * (incidence @ reached)
            reached = np.minimum(reached + lit @ incidence, 1.0)
        return reached.sum() < cities

    problem = rs.Reward(
        rs.JumpChain(np.zeros(len(i), int), jumps),
        in_pieces,
        time=hours,
        score=(lambda down: down.sum()) if rng.random() < 0.6 else None,
    )
    return refined(problem, downtime(24), downtime(36))


class Farm(NamedTuple):
    jobs: Any  # at each server
    dropped: int


@family(decades=(5, 11))
def unseen_2(rng: Generator, rarity: float) -> Case:
    """A balancer drops a job within a time, when it sends each to the shorter of two drawn queues.

    A small share of the jobs is pinned to one of the 5 to 9 servers. So one queue fills alone, or
    all fill together. The score is the longest queue, or the total. Truth: the master equation
    on the sorted queues.
    """
    servers, time, pinned = count(rng, 5, 9), rng.uniform(10, 40), log_uniform(rng, 0.003, 0.2)
    room = min(8, count(rng, 2, 3) + round(-0.55 * math.log10(rarity)))
    service, one = log_uniform(rng, 0.1, 100), np.eye(servers, dtype=int)

    def routed(jobs: Any) -> Any:
        """The arrivals at each server, over their mean. A tie is settled by a coin."""
        mine, other = jobs[..., :, None], jobs[..., None, :]
        wins = (2 * (mine < other) + (mine == other)).sum(axis=-1) - 1
        return pinned + (1 - pinned) * wins / (servers - 1)

    states = np.array(list(itertools.combinations_with_replacement(range(room + 1), servers)))
    digits = (room + 1) ** np.arange(servers)[::-1]
    keys, arrivals = states @ digits, routed(states)  # the keys rise

    def moves(flows: np.ndarray, change: int) -> Any:
        rows, server = np.nonzero(flows)
        after = np.sort(states[rows] + change * one[server], axis=1)
        columns = np.searchsorted(keys, after @ digits)
        return sparse.csr_array((flows[rows, server], (columns, rows)), (len(states),) * 2)

    joins, leaves = moves(arrivals * (states < room), 1), moves(1.0 * (states > 0), -1)
    stays = sparse.diags(1.0 * (states == 0).sum(axis=1))
    drops = (arrivals * (states == room)).sum(axis=1)

    def chance(load: float) -> float:
        pace = servers * (1 + load)
        jump = sparse.csr_array((load * joins + leaves + stays) / pace)
        ticks = np.arange(math.ceil(pace * time + 11 * math.sqrt(pace * time) + 40))
        law, total = 1.0 * (keys == 0), 0.0
        for in_time in stats.poisson.sf(ticks, pace * time):
            total += in_time * load / pace * (law @ drops)
            law = jump @ law
        return total

    load = calibrate(chance, rarity, 0.02, 1.2)

    def jumps(x: Farm) -> list[rs.Jump]:
        coming, listed = load * service * routed(x.jobs), []
        for k in range(servers):
            listed.append(rs.Jump(coming[k] * (x.jobs[k] < room), x._replace(jobs=x.jobs + one[k])))
            listed.append(rs.Jump(service * (x.jobs[k] > 0), x._replace(jobs=x.jobs - one[k])))
        return [*listed, rs.Jump((coming * (x.jobs == room)).sum(), Farm(x.jobs, x.dropped + 1))]

    problem = rs.Hitting(
        rs.JumpChain(Farm(np.zeros(servers, int), 0), jumps),
        target=lambda x: x.dropped > 0,
        score=(lambda x: x.jobs.max()) if rng.random() < 0.5 else (lambda x: x.jobs.sum()),
        time_limit=time / service,
    )
    return Case(problem, chance(load))


class Bank(NamedTuple):
    excitement: Any  # of each line
    loss: int


@family(decades=(4, 12))
def unseen_3(rng: Generator, rarity: float) -> Case:
    """A bank's operational loss is large after 26 to 104 weeks, as incidents breed incidents.

    Its 3 to 8 lines follow a Hawkes process in discrete time, and some have rare, costly incidents.
    The question is a tail, or a passage. Truth: the generating function obeys a recursion, and is
    inverted on a circle.
    """
    lines, weeks = count(rng, 3, 8), count(rng, 26, 104)
    cost = np.append(1, np.rint(log_uniform(rng, 1, 12, lines - 1))).astype(int)
    base, keep = log_uniform(rng, 0.05, 0.8, lines) / cost, rng.uniform(0.3, 0.85, lines)
    breeds = np.diag(rng.uniform(0.3, 1, lines))  # a column for each parent
    breeds += rng.uniform(0, 0.6, (lines, lines)) * (rng.random((lines, lines)) < 0.3)
    breeds *= rng.uniform(0.35, 0.8) / abs(np.linalg.eigvals(breeds)).max()
    excites = (1 - keep)[:, None] * breeds

    def cumulant(tilts: np.ndarray) -> np.ndarray:
        """The logarithm of the mean of exp(tilt * loss)."""
        direct = tilts[:, None] * cost
        slope, total = np.zeros_like(direct), np.zeros_like(tilts)
        for _ in range(weeks):
            gain = np.expm1(direct + slope @ excites)
            slope, total = keep * slope + gain, total + gain @ base
        return total

    tilts = np.geomspace(1e-4, 1, 400)
    with np.errstate(over="ignore", invalid="ignore"):
        bounds = (cumulant(tilts) - math.log(rarity)) / tilts  # Chernoff's, on the level
    tilt, bound = 0.7 * tilts[np.nanargmin(bounds)], math.ceil(np.nanmin(bounds))

    def tails(size: int) -> np.ndarray:
        values = np.exp(cumulant(tilt - 2j * np.pi * np.arange(size // 2 + 1) / size))
        return upper_tail(np.fft.irfft(values, size) * np.exp(-tilt * np.arange(size)))

    size = 2 * math.ceil(bound / 2 + 12 / tilt)
    coarse, fine = tails(size), tails(size + 2 * (size // 4))
    level = first_level(fine.__getitem__, rarity, 1, bound)

    def step(x: Bank, u: Any) -> Bank:
        incidents = rs.dist.poisson(u, base + x.excitement)
        return Bank(keep * x.excitement + excites @ incidents, x.loss + cost @ incidents)

    chain = rs.Chain(Bank(np.zeros(lines), 0), step, uniforms=lines)
    if rng.random() < 0.6:
        problem = rs.Tail(chain, lambda x: x.loss, level, steps=weeks)
    else:
        problem = rs.Hitting(
            chain, lambda x: x.loss >= level, score=lambda x: x.loss, horizon=weeks
        )
    return refined(problem, coarse[level], fine[level])
