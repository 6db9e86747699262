"""Chains with no state that recurs, or with several wells, against solves on a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import gpu_raresim as rs
from gpu_raresim._backends import open_backend
from gpu_raresim._estimate import run
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.settling import Walker
from gpu_raresim._questions import prepare
from gpu_raresim._questions.cycles.renewal import Ratio, Total, tree_weights
from tests.questions.chains import assert_right, stationary

CPU = {"backend": "cpu", "seed": 1, "threads": 1}
normal = rs.dist.normal


class Diffusion:
    """x + drift(x) plus normal noise, and the same on a grid, where no subtraction loses digits."""

    def __init__(self, drift, std, low, high, size=400):
        self.drift, self.std = drift, std
        self.x = low + (np.arange(size) + 0.5) * (high - low) / size
        self.moves = stats.norm.pdf(self.x, (self.x + drift(self.x))[:, None], std)
        self.moves /= self.moves.sum(axis=1, keepdims=True)

    def chain(self, start):
        return rs.Chain(start, lambda x, u: normal(u[0], x + self.drift(x), self.std))

    def law(self, moves=None):
        """By the elimination of Grassmann, Taksar and Heyman."""
        left = (self.moves if moves is None else moves).copy()
        for k in range(len(left) - 1, 0, -1):
            left[:k, k] /= left[k, :k].sum()
            left[:k, :k] += np.outer(left[:k, k], left[k, :k])
        law = np.ones(len(left))
        for k in range(1, len(left)):
            law[k] = law[:k] @ left[:k, k]
        return law / law.sum()

    def mean_steps(self, start, end):
        """Paths that end start again, so the mean is one over the rate of ending."""
        going = self.x < end
        moves, ends = self.moves[going][:, going], self.moves[going][:, ~going].sum(axis=1)
        moves[:, abs(self.x - start).argmin()] += ends
        return 1 / (self.law(moves) @ ends)


TILTED = Diffusion(lambda x: 0.2 * (x - x**3 + 0.02), 0.1, -2, 2)
THREE = Diffusion(lambda x: -0.13 * np.sin(np.pi * x) - 0.3 * np.minimum(x, 0), 0.1, -2, 4, 600)


def test_tree_weights_are_a_steady_state():
    rates = np.random.default_rng(0).random((5, 5))
    weights = tree_weights(rates)
    assert weights / weights.sum() == pytest.approx(stationary(rates - np.diag(rates.sum(axis=1))))


def test_the_formulas_are_those_of_a_small_chain():
    """Rows: two wells and a first leg. Columns: values, flows to the wells, the end."""
    table = np.array([[3.0, 0.5, 0.4, 0.1], [5.0, 0.2, 0.5, 0.3], [1.0, 0.6, 0.3, 0.1]])
    value, per = Total()(table)
    ahead = np.linalg.solve(np.eye(2) - table[:2, 1:3], table[:2, 0])
    assert value / per == pytest.approx(1 + table[2, 1:3] @ ahead)
    table = np.array([[3.0, 2, 1, 0, 0], [5.0, 4, 0, 1, 0], [0.7, 0.1, 0.6, 0.3, 0.1]])
    value, per = Ratio.of(table)(table)
    assert value / per == pytest.approx(0.6 * 3 / 2 + 0.3 * 5 / 4 + 0.7)


@pytest.mark.slow
def test_a_mean_time_counts_each_step_once():
    problem = rs.Reward(rs.Chain(0.0, lambda x, u: normal(u[0])), lambda x: 1.0, lambda x: x >= 5.5)
    result = rs.estimate(problem, rtol=0.002, **CPU)
    assert_right(result, 1 / stats.norm.sf(5.5), precision=0.0011)
    assert result.reliable and "The halves differ by" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("start", [-1.0, 0.0], ids=["in one well", "in both wells"])
def test_wells_are_weighed_by_the_flows_between_them(start):
    result = rs.estimate(rs.LongRun(TILTED.chain(start), lambda x: x < 0), rtol=0.05, **CPU)
    assert_right(result, TILTED.law() @ (TILTED.x < 0))
    assert result.reliable


@pytest.mark.slow
def test_a_mean_time_counts_a_well_on_the_way():
    problem = rs.Reward(THREE.chain(0.005), lambda x: 1.0, lambda x: x >= 3.8)
    result = rs.estimate(problem, rtol=0.05, **CPU)
    assert_right(result, THREE.mean_steps(0.005, 3.8))
    assert result.reliable


def test_a_listed_chain_with_two_ends():
    def jumps(x):
        up, down = np.where(x < 15, 1.0, 3.0), np.where(x > 15, 1.0, 3.0)
        return [rs.Jump((x < 31) * up, x + 1), rs.Jump((x > 0) * down, x - 1)]

    law = special.softmax(np.log(3) * abs(np.arange(32) - 15))
    result = rs.estimate(rs.LongRun(rs.JumpChain(0, jumps), lambda x: x), n=1024, **CPU)
    assert_right(result, law @ np.arange(32), precision=0.002)
    assert result.reliable


@pytest.mark.slow
def test_a_well_that_is_many_steps_away_and_never_left():
    up = np.where(np.arange(301) < 250, 0.47, 0.9)
    law = special.softmax(np.r_[0, np.cumsum(np.log(up[:-1] / (1 - up[1:])))])
    chain = rs.Chain(0, lambda q, u: np.clip(q + np.where(u[0] < np.take(up, q), 1, -1), 0, 300))
    result = rs.estimate(rs.LongRun(chain, lambda q: q), n=1024, **CPU)
    assert_right(result, law @ np.arange(301), precision=1e-4)
    assert result.reliable


def test_a_warm_up_that_is_too_short_widens_the_interval():
    chain = rs.Chain((0.0, 0.0), lambda s, u: (0.95 * s[0] + normal(u[0]), u[0]))
    plan = prepare(rs.LongRun(chain, lambda s: s[0] + 10), rs.Direct(), n=4096, **CPU)
    (part,) = plan.parts
    far = {name: column + 30.0 * (name == "x0") for name, column in part.entries.states.items()}
    hasty = replace(part, entries=replace(part.entries, states=far, length=8, gap=1, core=None))
    result = (plan := replace(plan, parts=(hasty,))).result(run(plan, 0, 16))
    assert "That bias is part of the interval" in result.warnings[0]
    assert result.stderr > 3 * result.estimates.std() / 4


def test_a_budget_holds_in_the_survey():
    """Without one, it watches these chains for 131,072 steps."""
    chain = rs.Chain(np.zeros(8), lambda x, u: x + normal(u), uniforms=8)
    result = rs.estimate(rs.LongRun(chain, lambda x: x[0] > 0), n=64, time_budget=0.2, **CPU)
    assert not result.reliable and "before the pilots had surveyed" in result.warnings[0]
    assert result.pilot_steps < 2e7


def test_a_chain_that_has_ended_takes_no_further_step():
    """The model has no step from its last state."""
    ups = np.full(3, 0.5)
    chain = rs.Chain(0, lambda x, u: x + (u[0] < ups[x]), uniforms=1)
    pilot = Pilot(rs.Hitting(chain, lambda x: x == 3), open_backend("numpy"), 1)
    walker = Walker(pilot, pilot.process(), lambda x: x == 3)
    early = walker.until(walker.start({"x0": np.zeros(64, int)}), 5)
    assert 0 < early["hit"].sum() < 64
    late = walker.until(walker.until(early, 200), 400)
    assert (late["x0"] == 3).all()
    np.testing.assert_array_equal(late["steps"][early["hit"]], early["steps"][early["hit"]])
