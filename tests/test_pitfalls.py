"""Inputs that break neighbouring tools.

Faults in the model itself are in tests/model, and those of the compile cache in tests/backends/cpu.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends import open_backend
from gpu_raresim._engine import Ensemble, Move, Program, Shape, copies
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import wide
from gpu_raresim._points import NO_POINTS
from gpu_raresim._results.describe import brief
from tests.models import KINDS, assert_near, log_ruin, methods_for, ruin

CPU = {"backend": "cpu", "seed": 1}
RUIN = math.exp(log_ruin())
METHODS = methods_for(range(2, 8), lambda x: 1.1 * x, 3.0)
EVERY_METHOD = METHODS | {"direct": rs.Direct(), "chosen": None}


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=["cpu", "numpy"])
def host(request):
    return {"backend": request.param, "seed": 1}


def test_extreme_seeds_give_distinct_streams(backend):
    seeds = [0, 1, 2**32, 2**32 + 1, 2**63, 2**64 - 1]
    problem = rs.Expectation(rs.Chain(0.0, lambda x, u: u[0]), lambda x: x, 1)
    options = {"n": 4, "replications": 2, "points": "mc", "backend": backend}
    results = [rs.estimate(problem, rs.Direct(), seed=seed, **options) for seed in seeds]
    assert len({value for result in results for value in result.estimates}) == 12
    assert [result.seed for result in results] == seeds


@pytest.mark.parametrize("seed", [-1, 2**64, 1.5, "1"])
def test_a_seed_out_of_range_is_refused(seed):
    with pytest.raises(rs.InputError, match="seed"):
        rs.estimate(ruin(), seed=seed)


def test_steps_and_replications_past_2_to_the_32_get_their_own_numbers(backend):
    opened = open_backend(backend) if isinstance(backend, str) else backend
    program = Program(lambda s: Move({"x": s.u[0]}), {"x": FLOAT}, rs.MonteCarlo()._table(1, 1, 1))
    ensemble = Ensemble(opened, Shape(1, 1, False), 1, 0, np.array([0, 2**32]))
    draws = set()
    for step in (0, 2**32):
        ensemble.fill(program.columns, {}, 1)
        ensemble.advance(program, 0, {}, step, step + 1)
        draws |= set(ensemble.read(parked=False)[0]["x"])
    assert len(draws) == 4


@pytest.mark.parametrize("points", ["mc", "sobol", "lattice"])
def test_neighbouring_seeds_are_independent_and_intervals_cover(points):
    options = {"n": 128, "replications": 10, "points": points, "backend": "cpu"}
    results = [rs.estimate(ruin(), METHODS["branching"], seed=s, **options) for s in range(300)]
    covered = np.mean([result.ci[0] <= RUIN <= result.ci[1] for result in results])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 300)
    errors = np.array([result.estimates for result in results])
    for a, b in ((errors[1:], errors[:-1]), (errors[:, 1:], errors[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / math.sqrt(a.size)


class Ledger(NamedTuple):
    position: int
    clock: int
    ups: float
    odd: bool


@pytest.mark.parametrize("kind", ["fixed effort", "restart", "adaptive"])
def test_clones_keep_every_field(kind, backend):
    def step(x, u):
        up = u[0] < 0.25
        return Ledger(x.position + np.where(up, 1, -1), x.clock + 1, x.ups + up, ~x.odd)

    chain = rs.Chain(Ledger(1, 0, 0.0, False), step)
    problem = rs.Hitting(chain, lambda x: x[0] >= 8, lambda x: x[0] <= 0, lambda x: x[0])
    options = {"n": 128, "replications": 4, "entrance": 200, "backend": backend, "seed": 1}
    for level in rs.estimate(problem, METHODS[kind], **options).levels:
        x = level.entrance
        np.testing.assert_array_equal(x.position, 1 + 2 * x.ups - x.clock)
        np.testing.assert_array_equal(x.odd, x.clock % 2)
    assert len(set(x.clock)) > 3


def test_roulette_splitting_and_absorption_in_one_step_conserve_weight(backend):
    def rule(s):
        wanted = np.take([0.3, 2.6, 1.0, 1e-3, 7.5], s.rank % 5)
        factor, weight = copies.split(s.chain["weight"], wanted)
        parks = s.rank % 7 == 0
        return Move({"weight": np.where(parks, 0.0, weight)}, copies.fate(parks, False, factor))

    opened = open_backend(backend) if isinstance(backend, str) else backend
    program = Program(rule, {"weight": FLOAT}, NO_POINTS)
    for capacity in (100, 20):  # with room, and at the cap
        ensemble = Ensemble(opened, Shape(1, capacity, True), 1, 0, np.arange(4000))
        ensemble.fill(program.columns, {}, 13)
        ensemble.regroup(program, 0, {})
        sums = [ensemble.moments("weight", parked=parked) for parked in (False, True)]
        totals = sum(m.total * np.exp2(np.floor(m.maximum)) for m in sums)
        assert abs(totals.mean() - 13) < 4 * totals.std() / math.sqrt(4000)
        assert ensemble.capped.all() == (capacity == 20)
        assert (ensemble.live + ensemble.parked).max() <= capacity


def test_tiny_weights_at_rebalancing_give_exactly_n_offspring_and_zero_gives_none(backend):
    def rule(s):
        ratio = np.take([1.0, 0.0, 5e-324, 1e-310, 0.5], s.rank % 5)
        weight = wide.times(s.chain["weight"], ratio)
        factor, weight = copies.split(weight, wide.plain_product(weight, 10.0))
        return Move({"weight": weight, "kind": s.rank % 5}, copies.fate(False, ratio == 0, factor))

    opened = open_backend(backend) if isinstance(backend, str) else backend
    program = Program(rule, {"weight": FLOAT, "kind": INT}, NO_POINTS)
    ensemble = Ensemble(opened, Shape(2, 400, True), 1, 0, np.arange(50))
    ensemble.fill(program.columns, {}, 37)
    ensemble.regroup(program, 0, {}, hold=333)
    chains, counts = ensemble.read(parked=False)
    assert (counts == 333).all()
    assert set(chains["kind"]) == {0, 4}
    assert np.isfinite(chains["weight"]).all()


@pytest.mark.parametrize(
    "method",
    [
        rs.FixedSplitting(range(2, 8), 1000),
        rs.Restart(range(2, 8), 30),
        rs.Branching(lambda x: 3.0 * x),
        rs.WeightWindows(lambda x: 3.0 * x),
    ],
    ids=lambda method: type(method).__name__,
)
def test_far_too_steep_stays_bounded_and_unbiased_and_says_so(method, host):
    result = rs.estimate(ruin(), method, n=64, replications=40, **host)
    assert_near(result, RUIN, precision=0.1)
    assert any("cap on the number of chains" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "method", [rs.Branching(lambda x: 0.0 * x), rs.Restart([2], 1.5)], ids=brief
)
def test_too_flat_ends_and_says_so(method, host):
    result = rs.estimate(ruin(top=30), method, n=64, replications=4, **host)
    assert result.value == 0
    assert "No chain reached" in result.warnings[0]


@pytest.mark.parametrize("kind", [*KINDS, "pilot", "chosen"])
def test_a_probability_of_1e_minus_400(kind):
    methods = methods_for(range(2, 420), lambda x: math.log(9) * x, 9.0)
    method = (methods | {"pilot": rs.FixedEffort(), "chosen": None})[kind]
    # Without truncation each level costs a walk all the way down.
    if kind == "fixed splitting":
        method = rs.FixedSplitting(range(2, 420), 9.0, "resplit")
    n, replications = (512, 4) if kind == "adaptive" else (2048, 10)
    result = rs.estimate(ruin(0.1, 420), method, n=n, replications=replications, **CPU)
    # The logarithm of an adaptive replication has the variance 419 * 8 / n.
    band = 4 * math.sqrt(419 * 8 / n) if kind == "adaptive" else 4 * result.relative_error
    assert result.log_value == pytest.approx(log_ruin(0.1, 420), abs=band)
    assert result.value == 0
    assert "e-40" in str(result) or "e-39" in str(result)


def test_1e_minus_400_on_every_backend(backend):
    method = rs.Branching(lambda x: math.log(9) * x)
    result = rs.estimate(ruin(0.1, 420), method, n=1024, replications=6, backend=backend, seed=1)
    assert result.log_value == pytest.approx(log_ruin(0.1, 420), abs=4 * result.relative_error)
    assert result.relative_error < 0.2


@pytest.mark.parametrize("kind", EVERY_METHOD)
def test_a_start_inside_the_target_is_exactly_1(kind, backend):
    result = rs.estimate(ruin(top=1), EVERY_METHOD[kind], backend=backend)
    assert (result.value, result.ci, result.steps, result.warnings) == (1, (1, 1), 0, [])


def walled():
    """The chain cannot pass 5."""
    chain = rs.Chain(1, lambda x, u: np.minimum(x + np.where(u[0] < 0.4, 1, -1), 5))
    return rs.Hitting(chain, lambda x: x >= 8, lambda x: x <= 0, lambda x: x)


@pytest.mark.parametrize("kind", [*EVERY_METHOD, "pilot"])
def test_an_unreachable_target_gives_0_with_the_level_and_no_interval(kind):
    method = (EVERY_METHOD | {"pilot": rs.FixedEffort()})[kind]
    result = rs.estimate(walled(), method, n=256, **CPU)
    assert result.value == 0
    assert math.isnan(result.stderr)
    assert "none can be claimed" in str(result)
    assert any("level 5" in warning or "level 6" in warning for warning in result.warnings)


def test_an_unreachable_target_on_every_backend(backend):
    result = rs.estimate(walled(), METHODS["fixed effort"], n=64, backend=backend, seed=1)
    assert "No chain reached level 6" in result.warnings[0]


@pytest.mark.parametrize("method", [rs.FixedEffort(), rs.AdaptiveSplitting(keep=0.1)], ids=brief)
def test_a_score_that_rises_for_ever_without_reaching_the_target_ends(method):
    chain = rs.Chain(1, lambda x, u: np.where(u[0] < 0.1, x + 1, 0))
    problem = rs.Hitting(chain, lambda x: x < 0, lambda x: x == 0, lambda x: x)
    result = rs.estimate(problem, method, n=256, replications=2, **CPU)
    assert result.value == 0
    assert "level" in " ".join(result.warnings)


@pytest.mark.parametrize("kind", EVERY_METHOD)
def test_probability_1_is_a_normal_result(kind, host):
    methods = EVERY_METHOD | methods_for(range(2, 8), lambda x: 0.0 * x, 1.0)
    result = rs.estimate(ruin(up=1.0), methods[kind], n=100, **host)
    assert result.value == pytest.approx(1, rel=1e-12)
    assert not result.warnings


@pytest.mark.parametrize(
    "constant", [{"score": lambda x: 1.0}, {"sort_key": lambda x: 0}], ids=["score", "key"]
)
@pytest.mark.parametrize(
    "method",
    [rs.FixedEffort(), rs.Restart(), rs.Branching(), rs.AdaptiveSplitting(), None],
    ids=brief,
)
def test_a_constant_score_or_key_is_a_normal_result(constant, method):
    result = rs.estimate(ruin(top=4, **constant), method, n=1000, replications=50, **CPU)
    assert_near(result, math.exp(log_ruin(top=4)))


def test_a_constant_key_on_every_backend(backend):
    problem = ruin(sort_key=lambda x: 0)
    result = rs.estimate(problem, METHODS["fixed effort"], n=256, backend=backend, seed=1)
    assert_near(result, RUIN, precision=0.1)


@pytest.mark.parametrize("biasing", [None, rs.BalancedBiasing()])
def test_a_chain_ends_where_its_total_rate_is_0(biasing, backend):
    def jumps(x):
        return [rs.Jump(1.0 * (x > 0), x + 1, "failure"), rs.Jump(3.0 * (x > 0), x - 1, "repair")]

    problem = rs.Hitting(rs.JumpChain(1, jumps), lambda x: x >= 3)
    result = rs.estimate(problem, rs.Direct(biasing=biasing), n=300, backend=backend, seed=1)
    assert_near(result, math.exp(log_ruin(top=3)))


def test_a_chain_that_never_stops_is_an_error(kind, backend):
    problem = ruin(up=0.0, stop=None, max_steps=150)
    method = METHODS[kind] if kind in ("fixed effort", "adaptive") else rs.Direct()
    with pytest.raises(rs.ModelError, match=r"after 150 steps.*stop.*horizon"):
        rs.estimate(problem, method, n=8, replications=2, backend=backend)


def test_a_large_job_that_never_stops_fails_long_before_its_limit():
    calls = []

    def step(x, u):
        calls.append(len(x))
        return x - 1

    problem = rs.Hitting(rs.Chain(0, step), lambda x: x > 0, max_steps=4000)
    with pytest.raises(rs.ModelError, match="after 4,000 steps"):
        rs.estimate(problem, rs.Direct(), n=5000, replications=1, points="mc", backend="numpy")
    assert sum(calls) < 5000 * 4000 / 2


def test_ties_in_adaptive_splitting(backend):
    result = rs.estimate(
        ruin(0.4, 5), rs.AdaptiveSplitting(kill=1), n=10, replications=600, backend=backend, seed=1
    )
    assert_near(result, math.exp(log_ruin(0.4, 5)), precision=0.05)


def test_one_step_may_jump_over_every_level_into_the_target(kind, host):
    chain = rs.Chain(1, lambda x, u: x + np.select([u[0] < 0.002, u[0] < 0.05], [20, 4], -1))
    problem = rs.Hitting(chain, lambda x: x >= 8, lambda x: x <= 0, lambda x: np.where(x > 9, 0, x))
    matrix = 0.95 * np.eye(7, k=-1) + 0.048 * np.eye(7, k=4)
    truth = np.linalg.solve(np.eye(7) - matrix, 0.002 + 0.048 * (np.arange(1, 8) >= 4))[0]
    method = methods_for(range(2, 8), lambda x: 0.5 * x, 1.6)[kind]
    assert_near(rs.estimate(problem, method, n=2000, replications=40, **host), truth)


def two_ways():
    """Up to 8 or down to -4. The score sees only the way up, which is far less likely."""

    def step(x, u):
        outwards = u[0] < np.where(x == 0, 0.5, 0.1)
        return x + np.where(outwards, 1, -1) * np.where(x < 0, -1, 1)

    problem = rs.Hitting(
        rs.Chain(0, step), lambda x: (x >= 8) | (x <= -4), lambda x: x == 0, lambda x: x
    )
    return problem, (math.exp(log_ruin(0.1, 8)) + math.exp(log_ruin(0.1, 4))) / 2


def test_a_score_that_favours_the_less_likely_way(kind):
    problem, truth = two_ways()
    method = methods_for(range(1, 8), lambda x: 2.2 * np.maximum(x, 0), 5.0)[kind]
    assert_near(rs.estimate(problem, method, n=2**15, replications=100, **CPU), truth)
    assert any("Few ancestors" in w for w in rs.estimate(problem, method, n=1000, **CPU).warnings)


@pytest.mark.parametrize("n", [1, 3, 100])
def test_any_n_works(kind, n):
    method = methods_for([2, 3], lambda x: 0.5 * x, 1.7)[kind]
    result = rs.estimate(ruin(0.4, 4), method, n=n, replications=20_000 // n, **CPU)
    assert_near(result, math.exp(log_ruin(0.4, 4)))


def test_one_chain_and_one_replication_claim_no_interval(backend):
    options = {"replications": 1, "backend": backend, "seed": 1}
    assert rs.estimate(ruin(1.0), METHODS["fixed effort"], n=1, **options).value == 1
    result = rs.estimate(ruin(), METHODS["fixed effort"], n=500, **options)
    assert result.value == pytest.approx(RUIN, rel=0.3)
    assert np.isnan([result.stderr, *result.ci]).all()
    assert result.to_dict()["ci"] == [None, None]
