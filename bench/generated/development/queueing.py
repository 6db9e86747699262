"""Buffers that overflow, and long waits."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse, special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import absorption, calibrate, first_level


class Link(NamedTuple):
    queue: int
    phase: int
    down: int
    sessions: int


@family()
def degraded_link(rng: Generator, rarity: float) -> Case:
    """A buffer fills in a busy period, by bursts of traffic or because all its lines are down.

    The score is the queue, and the sessions do not matter. Truth: a linear solve.
    """
    phases, lines = count(rng, 1, 3), count(rng, 2, 3)
    arrive, turn = rng.uniform(0.3, 0.7, phases), log_uniform(rng, 0.05, 0.5) * (phases > 1)
    serve = np.append(np.ones(lines), arrive.mean() * rng.uniform(0.2, 0.7))
    by_traffic, haste, logins = rng.uniform(0.1, 0.8), rng.uniform(0.3, 2), rng.uniform(0.1, 1)

    def repair(room: int) -> float:
        return haste * (arrive.mean() - serve[-1]) / room

    def overflow(room: int, fail: float) -> float:
        outages = fail * np.eye(lines + 1, k=1) + repair(room) * np.eye(lines + 1, k=-1)
        turns = turn * np.roll(np.eye(phases), 1, axis=1)
        modes = np.kron(turns, np.eye(lines + 1)) + np.kron(np.eye(phases), outages)
        up, down, queues = np.repeat(arrive, lines + 1), np.tile(serve, phases), room - 1
        rates = (
            sparse.kron(np.eye(queues), modes)
            + sparse.kron(np.eye(queues, k=1), np.diag(up))
            + sparse.kron(np.eye(queues, k=-1), np.diag(down))
        )
        ends = np.eye(queues)
        return absorption(rates, np.kron(ends[-1], up), np.kron(ends[0], down))[0]

    room = first_level(lambda n: overflow(n, 0.0), by_traffic * rarity, 3, 150)
    fail = calibrate(lambda rate: overflow(room, rate), rarity, 1e-10, 1)
    mend = repair(room)

    def jumps(x: Link) -> list[rs.Jump]:
        return [
            rs.Jump(np.take(arrive, x.phase), x._replace(queue=x.queue + 1)),
            rs.Jump(np.take(serve, x.down) * (x.queue > 0), x._replace(queue=x.queue - 1)),
            rs.Jump(turn, x._replace(phase=(x.phase + 1) % phases)),
            rs.Jump(fail * (x.down < lines), x._replace(down=np.minimum(x.down + 1, lines))),
            rs.Jump(mend * (x.down > 0), x._replace(down=np.maximum(x.down - 1, 0))),
            rs.Jump(logins, x._replace(sessions=x.sessions + 1)),
            rs.Jump(logins / 20 * x.sessions, x._replace(sessions=x.sessions - 1)),
        ]

    problem = rs.Hitting(
        rs.JumpChain(Link(1, 0, 0, 20), jumps),
        target=lambda x: x.queue >= room,
        stop=lambda x: x.queue == 0,
        score=lambda x: x.queue,
    )
    return Case(problem, overflow(room, fail))


@family()
def shared_buffer(rng: Generator, rarity: float) -> Case:
    """Two or three stations with feedback fill the buffer that they share, before they empty.

    The score is one station's queue, or the total. Up to six queues elsewhere do not matter.
    Truth: a sparse linear solve.
    """
    stations, others = count(rng, 2, 3), count(rng, 0, 6)
    room = count(rng, 20, 60) if stations == 2 else count(rng, 15, 28)
    room = min(room, 2 + int(np.log(rarity) / np.log(0.65)))  # or the load would be near 1
    routes = np.eye(stations, k=1) * rng.uniform(0.6, 1, stations)
    routes[-1, rng.integers(stations - 1)] = rng.uniform(0, 0.3)
    loads = rarity ** (1 / room) * rng.permutation([1, *rng.uniform(0.6, 1, stations - 1)])
    serve = np.linalg.solve(np.eye(stations) - routes.T, np.eye(stations)[0]) / loads

    # A move has a rate, a change, and the station that must be busy (-1 for none).
    one = np.eye(stations + others, dtype=int)
    moves = [(1.0, one[0], -1)]
    moves += [(serve[i] * routes[i, j], one[j] - one[i], i) for i, j in np.argwhere(routes)]
    moves += [(serve[i] * (1 - routes[i].sum()), -one[i], i) for i in range(stations)]

    states = np.array(
        [x for x in itertools.product(range(room), repeat=stations) if 0 < sum(x) < room]
    )
    size = len(states)
    index = np.full((room + 1,) * stations, size)  # then come the target and the stop
    index[tuple(states.T)], index[(0,) * stations] = np.arange(size), size + 1
    rates = sparse.csr_array((size, size + 2))
    for rate, change, busy in moves:
        rows = np.flatnonzero((states[:, busy] > 0) | (busy < 0))
        columns = index[tuple((states[rows] + change[:stations]).T)]
        rates += sparse.csr_array((np.full(len(rows), rate), (rows, columns)), rates.shape)
    chances = absorption(rates[:, :size], *rates[:, size:].toarray().T)

    for i in range(stations, stations + others):
        pace = rng.uniform(0.1, 0.5)
        moves += [(pace, one[i], -1), (pace / rng.uniform(0.5, 0.9), -one[i], i)]

    def jumps(x: Any) -> list[rs.Jump]:
        return [rs.Jump(rate * (x[i] > 0) if i >= 0 else rate, x + to) for rate, to, i in moves]

    watched = one[rng.integers(stations)] if rng.random() < 0.6 else one[:stations].sum(axis=0)
    problem = rs.Hitting(
        rs.JumpChain(one[0], jumps),
        target=lambda x: x[:stations].sum() >= room,
        stop=lambda x: x[:stations].sum() == 0,
        score=lambda x: watched @ x,
    )
    return Case(problem, chances[index[tuple(one[0, :stations])]])


@family(decades=(4, 12))
def last_customer(rng: Generator, rarity: float) -> Case:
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
