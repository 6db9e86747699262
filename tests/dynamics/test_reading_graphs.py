"""What is read off a model's graph: the margins of its outcomes, and its cost."""

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._compiler import trace
from gpu_raresim._dynamics import build_process
from tests.compiler.compiled import build

X = np.random.default_rng(1).normal(size=(12, 9))


def branching(x):
    if x[0] > 1:
        return x[1]
    return 0.0


def looping(x):
    y = abs(x[0]) + 0.1
    while y < 5:
        y *= 2
    return y > 7


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x[0] + x[1], []),
        (lambda x: len(str(x[0])) > 3, []),
        (branching, [X[0] - 1]),
        (lambda x: (x[0] > 1) | (2 * x[1] < x[2]), [X[0] - 1, 2 * X[1] - X[2]]),
        (lambda x: np.maximum(x[0] - 3, 0), [X[0] - 3]),
        (lambda x: max(x[0], x[1]), [X[0] - X[1]]),
        (lambda x: np.maximum(x[0], 30 * x[1]) >= 2, [X[0] - 2, 30 * X[1] - 2]),
        (lambda x: x[:5].max() >= 2, X[:5] - 2),
        (lambda x: (x[:5] > 2).any(), X[:5] - 2),
        (lambda x: x.max() >= 2, [X.max(0) - 2]),
        (lambda x: (x < -2).any(), [X.min(0) + 2]),
        (lambda x: np.take([1, 2], int(x[0] * 1e30)) * 0.0 + x[1] > 0, [X[1]]),
        (looping, [(abs(X[0]) + 0.1) * 2 ** np.ceil(np.log2(5 / (abs(X[0]) + 0.1))) - 7]),
    ],
)
def test_margins_are_the_same_in_numpy_and_compiled(function, expected, tmp_path):
    process = build_process(rs.Expectation(rs.Chain(np.zeros(12), lambda x, u: x), np.sum, 1))

    def margins(columns):
        return process.state(dict(zip(process.fields, columns, strict=True))).margins(function)

    found = margins(list(X))
    matched = [any(np.allclose(abs(a), abs(b)) for a in found) for b in expected]
    assert all(matched) and len(found) <= len(expected) + ("take" in function.__code__.co_names) * 4
    if found:
        kernel = build({0: trace(margins, [float] * 12)}, tmp_path, flags=("-O0",))[0]
        *compiled, failed = kernel(*X)
        np.testing.assert_allclose(compiled, found)
        assert not failed.any()


LIMITS = np.array([0.1, 0.2, 0.5, 1.0, 1.5, 2.0, 0.3, 0.7, 3.0, 0.4, 0.9, 1.2])


@pytest.mark.parametrize(
    ("function", "parts", "needed"),
    [
        (lambda x: (x >= LIMITS).sum() >= 4, 12, 4),
        (lambda x: np.count_nonzero(x < LIMITS) < 10, 12, 3),
        (lambda x: np.mean(x > LIMITS) > 0.3, 12, 4),
        (lambda x: 12 - (x < LIMITS).sum() > 4, 12, 5),
        (lambda x: sum(x[i] > LIMITS[i] for i in range(5)) > 1, 5, 2),
    ],
)
def test_the_margin_of_a_count_adds_the_ways_of_its_nearest_parts(
    function, parts, needed, tmp_path
):
    process = build_process(rs.Hitting(rs.Chain(np.zeros(12), lambda x, u: x), function, horizon=1))

    def margins(columns):
        return process.state(dict(zip(process.fields, columns, strict=True))).margins(function)

    (found,), holds = margins(list(X)), np.array([function(x) for x in X.T])
    ways = np.sort(np.clip(X / LIMITS[:, None] - 1, -4, 0)[:parts], axis=0)[-needed:].sum(axis=0)
    assert ((found > 0) == holds).all() and 0 < holds.sum() < len(holds)
    np.testing.assert_allclose(found[~holds], ways[~holds], atol=0.02)
    kernel = build({0: trace(margins, [float] * 12)}, tmp_path, flags=("-O0",))[0]
    np.testing.assert_allclose(kernel(*X)[0], found)


def test_the_cost_grows_with_the_work():
    def cost(turns, opaque=False):
        def step(x, u):
            for _ in range(turns):
                x = np.sin(float(str(x)) if opaque else x) + u[0]
            return x

        return build_process(rs.Hitting(rs.Chain(0.0, step), lambda x: x > 9, horizon=5)).cost

    assert 5 < cost(10) / cost(1) < 11 and 90 < cost(1000) / cost(10) < 130
    assert cost(10, opaque=True) == cost(10, opaque=True) > 10 * cost(10)


@pytest.mark.parametrize(
    ("step", "draws"),
    [
        (lambda x, u: x + 1, False),
        (lambda x, u: x + (u[5] if x > 99 else 0), True),
        (lambda x, u: x + u.sum(), True),
        (lambda x, u: float(str(x)), True),
    ],
)
def test_whether_a_step_draws(step, draws):
    assert build_process(rs.Expectation(rs.Chain(0.0, step, 6), abs, 2)).draws == draws
