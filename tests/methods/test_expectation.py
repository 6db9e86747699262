from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import gpu_raresim as rs
from tests.models import assert_near

SQUARE = rs.Expectation(rs.Chain(0.0, lambda x, u: 0.9 * x + ndtri(u[0])), lambda x: x * x, 10)
TRUTH = (1 - 0.81**10) / (1 - 0.81)


def variance(problem, points, n, backend="cpu", replications=60):
    result = rs.estimate(
        problem, rs.Direct(), n=n, replications=replications, points=points, backend=backend, seed=1
    )
    return result, result.estimates.var(ddof=1)


def test_every_backend_meets_the_mean(backend):
    assert_near(variance(SQUARE, "sobol", 512, backend, 20)[0], TRUTH)


@pytest.mark.parametrize(
    ("points", "steepest", "flattest"),
    [("mc", -1.2, -0.8), ("stratified", -2, -1.25), ("sobol", -2.2, -1.5), ("lattice", -2.2, -1.5)],
)
def test_the_variance_falls_at_its_rate(points, steepest, flattest):
    sizes = 2 ** np.arange(7, 15)
    variances = [variance(SQUARE, points, n)[1] for n in sizes]
    assert steepest < np.polyfit(np.log(sizes), np.log(variances), 1)[0] < flattest


@pytest.mark.parametrize(
    "key",
    [
        lambda x: np.where(x > 5, 1e200, x),
        lambda x: np.where(x < -2, -np.inf, x),
        lambda x: 10.0 ** (4 * x),
        lambda x: 1e12 + x,
        lambda x: 1e-200 * x,
        lambda x: (np.floor(x), x),
    ],
    ids=["outliers", "infinite", "40 orders", "offset", "tiny", "tuple"],
)
def test_an_awkward_key_still_sorts_well(key):
    problem = rs.Expectation(SQUARE.chain, lambda x: np.clip(x, -2, 5) ** 2, 10, sort_key=key)
    assert variance(problem, "sobol", 4096)[1] < variance(problem, "mc", 4096)[1] / 100


class Plane(NamedTuple):
    x: float
    y: float


@pytest.mark.parametrize("kind", [rs.Sobol, rs.Lattice, rs.Stratified])
@pytest.mark.parametrize("sort", ["hilbert", "batch"])
def test_sorts_in_two_dimensions_beat_a_sort_in_one(kind, sort):
    def step(s, u):
        return Plane(s.x + ndtri(u[0]), s.y + ndtri(u[1]))

    def problem(sort_key):
        chain = rs.Chain(Plane(0.0, 0.0), step, uniforms=2)
        return rs.Expectation(chain, lambda s: s.x**2 + s.y**2, 8, sort_key)

    result, both = variance(problem(lambda s: (s.x, s.y)), kind(sort=sort), 4096)
    assert_near(result, 16)
    assert both < variance(problem(lambda s: s.x), kind(), 4096)[1] / 1.5


def test_a_negative_mean_and_no_steps():
    problem = rs.Expectation(rs.Chain(2.0, lambda x, u: x - u[0]), lambda x: -x, 0)
    result = rs.estimate(problem, n=8, backend="cpu", seed=1)
    assert (result.value, result.steps, result.to_dict()["log_value"]) == (-2, 0, None)


def test_a_jump_chain_stays_where_no_jump_is_left(backend):
    chain = rs.JumpChain(0, lambda x: [rs.Jump(1.0 * (x < 3), x + 1)])
    assert variance(rs.Expectation(chain, lambda x: x, 9), "sobol", 5, backend, 2)[0].value == 3


def test_a_float_key_that_ties_different_states_still_beats_monte_carlo():
    """Without a tie-break its variance is many times that of independent chains."""
    chain = rs.Chain((0.0, 0), lambda x, u: (x[0], x[1] + np.where(u[0] < 0.25, 1, -1)))
    problem = rs.Expectation(chain, lambda x: x[1] > -2, 12, sort_key=lambda x: x[0])
    options = {"n": 1024, "replications": 50, "backend": "cpu", "seed": 1}
    result, truth = rs.estimate(problem, rs.Direct(), **options), stats.binom.sf(5, 12, 0.25)
    assert_near(result, truth)
    assert result.estimates.var() < truth * (1 - truth) / 1024 / 2
