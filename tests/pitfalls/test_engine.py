"""Inputs that break the random numbers and the resampling of neighbouring tools."""

import math

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends import open_backend
from gpu_raresim._backends.contract import Draw, PointTable
from gpu_raresim._engine import Ensemble, Move, Program, Shape, copies
from gpu_raresim._model.state import FLOAT, INT
from gpu_raresim._numerics import philox, wide
from gpu_raresim._points import NO_POINTS, generators


@pytest.fixture
def opened(backend):
    return open_backend(backend) if isinstance(backend, str) else backend


@pytest.mark.parametrize(
    "draw", [Draw.ADDITIVE, Draw.ADDITIVE | Draw.BAKER], ids=["plain", "folded"]
)
def test_extreme_bits_stay_inside_the_unit_interval(draw, opened):
    def rule(s):
        u = s.u[0]
        return Move({"u": u, "z": rs.dist.normal(u) + rs.dist.exponential(u) + np.log(u)})

    ensemble = Ensemble(opened, Shape(2, 16, False), 1, 0, np.arange(1))
    # With these generators, ranks 1, 2, 4 and 8 get the extreme words once they are shifted.
    shift, table = philox.block(ensemble.streams(0), 0, philox.SHIFT, 0)[0], generators.none(1)
    table[4, 0, :4] = np.array([0, 2**64 - 1, 2**63, 2**63 - 1], np.uint64) - shift
    program = Program(rule, {"u": FLOAT, "z": FLOAT}, PointTable(draw, table))
    ensemble.fill(program.columns, {}, 16)
    ensemble.advance(program, 0, {}, 0, 1)
    chains = ensemble.read(parked=False)[0]
    assert (chains["u"].min(), chains["u"].max()) == (2.0**-53, 1 - 2.0**-53)
    assert np.isfinite(chains["z"]).all()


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
        rs.estimate(rs.catalog.ou(), seed=seed)


def test_steps_and_replications_past_2_to_the_32_get_their_own_numbers(opened):
    program = Program(lambda s: Move({"x": s.u[0]}), {"x": FLOAT}, rs.MonteCarlo()._table(1, 1, 1))
    ensemble = Ensemble(opened, Shape(1, 1, False), 1, 0, np.array([0, 2**32]))
    draws = set()
    for step in (0, 2**32):
        ensemble.fill(program.columns, {}, 1)
        ensemble.advance(program, 0, {}, step, step + 1)
        draws |= set(ensemble.read(parked=False)[0]["x"])
    assert len(draws) == 4


def test_roulette_splitting_and_absorption_in_one_step_conserve_weight(opened):
    def rule(s):
        wanted = np.take([0.3, 2.6, 1.0, 1e-3, 7.5], s.rank % 5)
        factor, weight = copies.split(s.chain["weight"], wanted)
        parks = s.rank % 7 == 0
        return Move({"weight": np.where(parks, 0.0, weight)}, copies.fate(parks, False, factor))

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


def test_tiny_weights_at_rebalancing_give_exactly_n_offspring_and_zero_gives_none(opened):
    def rule(s):
        ratio = np.take([1.0, 0.0, 5e-324, 1e-310, 0.5], s.rank % 5)
        weight = wide.times(s.chain["weight"], ratio)
        factor, weight = copies.split(weight, wide.plain_product(weight, 10.0))
        return Move({"weight": weight, "kind": s.rank % 5}, copies.fate(False, ratio == 0, factor))

    program = Program(rule, {"weight": FLOAT, "kind": INT}, NO_POINTS)
    ensemble = Ensemble(opened, Shape(2, 400, True), 1, 0, np.arange(50))
    ensemble.fill(program.columns, {}, 37)
    ensemble.regroup(program, 0, {}, hold=333)
    chains, counts = ensemble.read(parked=False)
    assert (counts == 333).all()
    assert set(chains["kind"]) == {0, 4}
    assert np.isfinite(chains["weight"]).all()
