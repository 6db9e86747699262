"""Walks on the integers that differ only in their tables, and so all share their kernels."""

import numpy as np

import gpu_raresim as rs
from tests.emulator import emulated_backend
from tests.models import assert_same, methods_for

LOW, HIGH = -160, 450
STATES = np.arange(LOW, HIGH)


def looked_up(values):
    table = np.broadcast_to(values, STATES.shape)
    return lambda x: np.take(table, x - LOW)


def walk(moves, target, stop=STATES <= 0, score=STATES, start=1, **options):
    """`moves` has up to three pairs (probability, destination). Each holds for every state."""
    chances, ends = zip(*[*moves, (0.0, STATES)][:3], strict=True)
    first, second = looked_up(chances[0]), looked_up(np.add(chances[0], chances[1]))
    table = np.clip(np.column_stack(np.broadcast_arrays(STATES, *ends)[1:]), LOW, HIGH - 1)

    def step(x, u):
        return np.take(table, 3 * (x - LOW) + (u[0] >= first(x)) + (u[0] >= second(x)))

    functions = map(looked_up, (target, stop, 1.0 * score))
    return rs.Hitting(rs.Chain(start, step), *functions, **options)


def ruin(up=0.25, top=8, **options):
    return walk([(up, STATES + 1), (1 - up, STATES - 1)], top <= STATES, **options)


def methods(levels=range(2, 8), log_importance=1.1 * STATES, factor=3.0):
    """Every kind of method. The importance has a value for each state."""
    return methods_for(levels, looked_up(log_importance), factor) | {"direct": rs.Direct()}


def everywhere(problem, method, n=24, replications=2, seed=1):
    """The result on the cpu backend, once numpy and the emulated GPU have given the very same.

    So what a large run on the cpu backend shows of an estimator holds on the other two.
    """
    options = {"n": n, "replications": replications, "seed": seed}
    result = rs.estimate(problem, method, backend="cpu", **options)
    for backend in ("numpy", emulated_backend()):
        other = rs.estimate(problem, method, backend=backend, **options)
        assert_same(other, result)
        np.testing.assert_allclose(other.log_estimates, result.log_estimates, 1e-12, 1e-12)
        assert other.warnings == result.warnings
    return result
