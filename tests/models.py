"""Small problems whose answers the tests work out for themselves."""

import numpy as np
from scipy import special, stats

import gpu_raresim as rs


def assert_near(result, truth, *, precision=0.03):
    """Within four standard errors, which must be small enough for a bias to show."""
    assert result.relative_error < precision
    assert abs(result.value - truth) <= 4 * result.stderr + 1e-12 * abs(truth)


def assert_same(result, reference):
    assert (result.steps, result.pilot_steps) == (reference.steps, reference.pilot_steps)
    np.testing.assert_allclose(result.estimates, reference.estimates, rtol=1e-12)


def solve(problem, horizon=None):
    """P(target before stop) of a JumpChain, by a linear solve over the states that it reaches."""
    states, index, moves = [problem.chain.start], {}, []
    for row, state in enumerate(states):
        jumps = [jump for jump in problem.chain.jumps(state) if jump.rate > 0]
        for jump in jumps:
            chance = jump.rate / sum(other.rate for other in jumps)
            if problem.target(jump.to):
                moves.append((row, -1, chance))
            elif not (problem.stop and problem.stop(jump.to)):
                if jump.to not in index:
                    index[jump.to] = len(states)
                    states.append(jump.to)
                moves.append((row, index[jump.to], chance))
    matrix = np.zeros((len(states), len(states) + 1))
    for row, column, chance in moves:
        matrix[row, column] += chance
    inside, hit = matrix[:, :-1], matrix[:, -1]
    if horizon is not None:
        return sum(np.linalg.matrix_power(inside, k) for k in range(horizon))[0] @ hit
    return np.linalg.solve(np.eye(len(states)) - inside, hit)[0]


def bursty_queue(top=9, **options):
    """Two integer fields: a queue, and a mode in which customers may come in pairs."""

    def jumps(x):
        length, burst = x
        return [
            rs.Jump(0.5 * burst, (length + 2, burst), "failure"),
            rs.Jump(1.0, (length + 1, burst), "failure"),
            rs.Jump(0.5, (length, 1 - burst)),
            rs.Jump(4.0, (length - 1, burst), "repair"),
        ]

    return rs.Hitting(
        rs.JumpChain((1, 0), jumps),
        target=lambda x: x[0] >= top,
        stop=lambda x: x[0] <= 0,
        score=lambda x: x[0],
        **options,
    )


def gaussian_walk(top=6.0, **options):
    """Steps of N(-0.6, 1), which often jump over several of the tests' levels."""
    chain = rs.Chain(1.0, lambda x, u: x - 0.6 + special.ndtri(u[0]))
    options = {"score": lambda x: x} | options
    return rs.Hitting(chain, target=lambda x: x >= top, stop=lambda x: x <= 0, **options)


def gaussian_walk_truth(top=6.0):
    """The one-step equation, solved on Gauss-Legendre nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = top * (nodes + 1) / 2, top * weights / 2
    points = np.append(nodes, 1.0)
    inside = stats.norm.pdf(nodes - points[:, None] + 0.6) * weights
    hit = stats.norm.sf(top - points + 0.6)
    return hit[-1] + inside[-1] @ np.linalg.solve(np.eye(200) - inside[:-1], hit[:-1])


def ruin(up=0.25, top=8, **options):
    """A walk on the integers from 1, which goes up with probability `up`."""
    chain = rs.Chain(1, lambda x, u: x + np.where(u[0] < up, 1, -1))
    options = {"stop": lambda x: x <= 0, "score": lambda x: x} | options
    return rs.Hitting(chain, target=lambda x: x >= top, **options)


def log_ruin(up=0.25, top=8):
    odds = (1 - up) / up
    return np.log(odds - 1) - top * np.log(odds) - np.log1p(-(odds**-top))


def methods_for(levels, log_importance, factor=2.5, **shared):
    """One of each kind of method, none of which needs a pilot."""
    return {
        "fixed effort": rs.FixedEffort(levels, **shared),
        "fixed splitting": rs.FixedSplitting(levels, factor, **shared),
        "restart": rs.Restart(levels, factor, **shared),
        "branching": rs.Branching(log_importance, **shared),
        "windows": rs.WeightWindows(log_importance, **shared),
        "adaptive": rs.AdaptiveSplitting(**shared),
    }


KINDS = list(methods_for((), None))
