"""Mass that no guide sees is found, and gets its share. The true values are closed forms."""

import functools
import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, special, stats

import gpu_raresim as rs
from bench.generated import FAMILIES
from gpu_raresim import _clock
from gpu_raresim._backends import open_backend
from gpu_raresim._learning import Goal, learner, trials
from gpu_raresim._learning.comparing import Paths, compare
from gpu_raresim._learning.search import Search
from gpu_raresim._learning.solving import linear
from gpu_raresim._learning.solving.grid import Grid
from gpu_raresim._learning.solving.tabulation import tabulate
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.climbing import Climbing
from gpu_raresim._simulation import balancing
from gpu_raresim._simulation.strata import Restricted
from tests.models import assert_near, gaussian_walk, gaussian_walk_truth

CPU = {"backend": "cpu", "seed": 1}


def stuck_valve():
    """A sum of noise is high, or (a third of the answer) both valves stick and add 40 to it."""
    chance, steps, level = 4e-6, 10, 50.0

    def step(x, u):
        pressures, stuck = x
        return pressures + rs.dist.normal(u[:8]), stuck | (u[8:] < chance)

    def pressure(x):
        return x[0].sum() + 40.0 * x[1].all()

    chain = rs.Chain((np.zeros(8), np.zeros(2, bool)), step, uniforms=10)
    both = (1 - (1 - chance) ** steps) ** 2
    tails = special.ndtr(np.array([-level, 40 - level]) / math.sqrt(8 * steps))
    return rs.Tail(chain, pressure, level, steps=steps), tails @ [1 - both, both]


def storms(time=3.0):
    """Two claims a year of 1 each, and one in 1e7 years of 3e7."""

    def jumps(x):
        return [rs.Jump(2.0, (x[0] + 1, x[1])), rs.Jump(1e-7, (x[0], x[1] + 1))]

    return rs.Expectation(rs.JumpChain((0, 0), jumps), lambda x: x[0] + 3e7 * x[1], time=time), 15.0


def slight_loss():
    """The loss is a thousandth of the mean, and a hundred times the error of array-RQMC."""
    chain = rs.Chain(0.0, lambda x, u: x + u[0] + 5000.0 * (u[1] < 1e-7), uniforms=2)
    return rs.Expectation(chain, lambda x: x, steps=3), 1.5015


def large_claim(days=12, strike=6.5):
    """Noise, or (most of the answer) a rare claim whose size, drawn in the same step, is large."""
    chance, counts = 2e-7, np.arange(3)

    def step(losses, u):
        noise = rs.dist.normal(u[2:], std=(4 * days) ** -0.5)
        return losses + noise + (u[0] < chance) * rs.dist.normal(u[1], 1.5, 0.8) / 4

    chain = rs.Chain(np.zeros(4), step, uniforms=6)
    spread = np.sqrt(1 + 0.64 * counts)
    z = (1.5 * counts - strike) / spread
    truth = stats.binom.pmf(counts, days, chance) @ (
        spread * (stats.norm.pdf(z) + z * special.ndtr(z))
    )
    return rs.Expectation(chain, lambda x: np.maximum(x.sum() - strike, 0), steps=days), truth


def leap():
    """A walk that seldom gets far, and a far likelier leap to the top."""
    chain = rs.JumpChain(0, lambda x: [rs.Jump(0.8, -1), rs.Jump(0.2, x + 1), rs.Jump(1e-8, 25)])
    problem = rs.Hitting(chain, lambda x: x >= 25, lambda x: x < 0, score=lambda x: x)
    return problem, 1e-8 / 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_penalty_that_only_a_pilot_meets_is_not_taken_for_sampled(seed):
    """The search records some 30,000 plain paths, and the job needs only half as many."""
    chain = rs.Chain(0.0, lambda x, u: 1 + u[0] / 100 + 2e4 * (u[1] < 2e-5), uniforms=2)
    problem = rs.Expectation(chain, lambda x: x, steps=1)
    assert_near(rs.estimate(problem, rtol=0.05, backend="cpu", seed=seed), 1.405, precision=0.05)


@pytest.mark.parametrize("make", [stuck_valve, storms, slight_loss])
@pytest.mark.slow
def test_the_defaults_give_hidden_mass_its_share(make):
    problem, truth = make()
    result = rs.estimate(problem, rtol=0.01, **CPU)
    assert_near(result, truth, precision=0.01)
    assert result.reliable


@pytest.mark.slow
def test_a_way_that_needs_two_rare_draws_in_one_step_is_found():
    problem, truth = large_claim()
    result = rs.estimate(problem, rtol=0.04, time_budget=120, **CPU)
    assert_near(result, truth)
    assert result.reliable


@pytest.mark.slow
def test_each_replication_of_an_ensemble_keeps_common_and_rare_paths():
    """Its pilot misjudges the deep levels of this fund, whose penalty is 37% of the cost."""
    case = FAMILIES["guaranteed_fund"](404)
    result = rs.estimate(case.problem, rs.WeightedEnsemble(), n=4096, replications=16, **CPU)
    assert_near(result, case.truth, precision=0.1)
    assert result.estimates.min() > case.truth / 2


@pytest.mark.slow
def test_an_ensemble_follows_the_forecast_where_the_score_misleads_until_the_end():
    case = FAMILIES["permutation_test"](405, rarity=1e-9)
    result = rs.estimate(case.problem, rs.WeightedEnsemble(), n=4096, replications=32, **CPU)
    assert_near(result, case.truth, precision=0.15)


def test_an_ensembles_corrections_are_read_as_they_were_packed():
    corrections = np.random.default_rng(1).integers(-4000, 4000, (5, balancing.KNOTS)) / 16
    params = balancing.packed(corrections)
    for log in (-1.0, 0.0, 3.7, 8.0, 21.5, 40.0):
        wanted = [np.interp(log, np.linspace(0, 22, balancing.KNOTS), own) for own in corrections]
        np.testing.assert_allclose(balancing.correction(params, np.full(5, log), 22.0), wanted)
    assert not any(x.any() for x in balancing.packed(0 * corrections).values())


def test_a_search_that_ran_out_of_time_is_made_again():
    pilot = Pilot(slight_loss()[0], open_backend("cpu"), 1)
    trial = trials.Trial.run(pilot, rs.Direct(), rs.Sobol(), 1024)
    search = Search(pilot, Goal(4096))
    with pytest.raises(_clock.OutOfTime), _clock.limited(0.0):
        search.starved(trial)
    assert search.starved(trial).ratio > 5e-4


def test_a_mended_method_can_be_stored_and_repeated():
    problem, _ = slight_loss()
    result = pickle.loads(pickle.dumps(rs.estimate(problem, n=1024, **CPU)))
    assert "WeightedEnsemble" in json.dumps(result.to_dict(), allow_nan=False)
    assert len(str(result)) < 1000
    again = rs.estimate(problem, result.method, n=1024, points=result.points, **CPU)
    assert (again.value, again.pilot_steps) == (result.value, 0)


@pytest.mark.slow
def test_each_of_several_means_is_searched_at_every_time():
    """The costly state is left again at once, so the last time shows nothing of it."""

    def step(x, u):
        return x[0] + 1, x[1] + u[0], (x[0] == 1) & (u[1] < 1e-8)

    chain = rs.Chain((0, 0.0, False), step, uniforms=2)
    problem = rs.Expectation(chain, lambda x: (x[1], x[1] + 1e8 * x[2]), steps=[2, 4])
    result = rs.estimate(problem, rtol=0.02, **CPU)
    for output, truth in zip(result.outputs, [1.0, 2.0, 2.0, 2.0], strict=True):
        assert_near(output, truth)
    assert result.reliable


@pytest.mark.slow
def test_a_rare_penalty_counts_in_the_long_run():
    def jumps(n):
        return [rs.Jump(1.0 * (n < 15), n + 1), rs.Jump(4.0 * (n > 0), n - 1)]

    law = special.softmax(-math.log(4) * np.arange(16))
    problem = rs.LongRun(rs.JumpChain(0, jumps), lambda n: n + 5e8 * (n == 15))
    result = rs.estimate(problem, rtol=0.02, **CPU)
    assert_near(result, law @ np.arange(16) + 5e8 * law[15])
    assert result.reliable


@pytest.mark.slow
def test_an_expected_shortfall_counts_a_crash_beyond_every_level():
    def loss(x, u):
        return rs.dist.normal(u[0]) + 2e5 * (u[1] < 1e-8)

    problem = rs.Tail(rs.Chain(0.0, loss, uniforms=2), lambda x: x, [2, 3.5], steps=1)
    shortfall = rs.estimate(problem, rtol=0.02, **CPU).expected_shortfall(1e-3)
    truth = (stats.norm.pdf(special.ndtri(1e-3)) + 2e5 * 1e-8) / 1e-3
    low, high = shortfall.ci
    assert abs(shortfall.value - truth) < high - low < 0.1 * truth


@pytest.mark.parametrize("method", [rs.FixedEffort(), rs.Restart(), rs.Branching()], ids=str)
def test_a_named_method_that_starves_a_way_stays_and_is_flagged(method):
    problem, truth = leap()
    result = rs.estimate(problem, method, n=1024, **CPU)
    assert type(result.method) is type(method)
    if abs(result.value - truth) > 4 * result.stderr:
        assert not result.reliable


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_named_method_that_starves_nothing_is_not_flagged(seed):
    result = rs.estimate(gaussian_walk(), rs.FixedEffort(), n=1024, **CPU | {"seed": seed})
    assert result.reliable


@pytest.mark.parametrize("make", [stuck_valve, storms, leap])
def test_a_weighted_ensemble_is_right_on_its_own(make):
    problem, truth = make()
    assert_near(rs.estimate(problem, rs.WeightedEnsemble(), **CPU), truth, precision=0.1)


def test_a_fault_of_ours_fails_the_job(monkeypatch):
    monkeypatch.setattr(Grid, "solve", lambda self, *_: self.misspelt)
    with pytest.raises(AttributeError, match="misspelt"):
        rs.estimate(gaussian_walk(), n=256, backend="numpy", seed=1)


@pytest.mark.slow
def test_a_promising_method_is_trusted_only_in_a_job_far_larger_than_its_trial(monkeypatch):
    monkeypatch.setattr(trials, "doubts", lambda *_, **__: ["Few ancestors."])
    monkeypatch.setattr(learner, "_ENLARGEMENTS", 0)
    monkeypatch.setattr(learner, "GUIDES", (learner.grid.offer,))
    small = rs.estimate(gaussian_walk(), n=512, **CPU)
    assert not small.reliable and "In a trial" in small.warnings[0]
    large = rs.estimate(gaussian_walk(), rtol=0.1, **CPU)
    assert large.reliable and large.n * large.replications >= 4 * 16 * 256
    assert_near(large, gaussian_walk_truth())


@pytest.mark.slow
def test_a_table_leaves_out_the_fields_that_do_not_matter():
    """Field 1 sets the pace of field 0, field 2 only counts its moves, and the rest idle."""
    one = np.eye(8, dtype=int)

    def jumps(x):
        idle = [rs.Jump(2.0 + 0 * x[3:], x + one[3:]), rs.Jump(0.1 * x[3:], x - one[3:])]
        pace = [rs.Jump(1.0 * (x[1] < 3), x + one[1]), rs.Jump(1.0 * x[1], x - one[1])]
        up, down = x + one[0] + one[2], x - one[0]
        return [rs.Jump(1.0 + x[1], up), rs.Jump(3.0 + 3 * x[1], down), *pace, *idle]

    chain = rs.JumpChain(np.array([1, 0, 0, *[20] * 5]), jumps)
    problem = rs.Hitting(chain, lambda x: x[0] >= 20, lambda x: x[0] == 0)
    result = rs.estimate(problem, rtol=0.02, **CPU)
    assert result.method.proposal.importance.tables[0].values.shape == (19, 4, *[1] * 6)
    assert_near(result, 2 / (3**20 - 1), precision=0.02)
    assert result.reliable


def test_a_table_keeps_a_field_that_matters_only_at_a_rare_value():
    """A promoter's third stage holds 98% of the answer, and five other genes none."""
    case = FAMILIES["silenced_gene"](404)
    with np.errstate(all="ignore"):
        table = tabulate(Pilot(case.problem, open_backend("numpy"), 1), 2**15)
    assert table.fit.log_probability == pytest.approx(math.log(case.truth), abs=0.02)


def test_a_method_whose_search_fails_is_not_trusted(monkeypatch):
    def failing(*_):
        raise rs.ModelError("Some chains never ended.")

    monkeypatch.setattr(learner.Search, "_recorder", failing)
    result = rs.estimate(gaussian_walk(6.0), rs.FixedEffort(), n=256, **CPU)
    assert not result.reliable and "never ended" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [400, 602])
def test_several_fines_are_found_or_flagged(seed):
    """Each of four queues pays a fine with a chance near 1e-11."""
    case = FAMILIES["fined_shifts"](seed)
    result = rs.estimate(case.problem, n=512, replications=100, backend="cpu", seed=seed)
    assert not result.reliable or abs(result.value - case.truth) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rs.WeightedEnsemble()])
def test_the_tails_of_many_fields_do_not_crowd_out_a_margin(method):
    """A crash of the index of 22 assets holds 81% of the mean. Any one asset may stray as far."""
    case = FAMILIES["guaranteed_fund"](604)
    result = rs.estimate(case.problem, method, n=8192, replications=32, **CPU)
    assert_near(result, case.truth, precision=0.1)


@pytest.mark.parametrize(("mass", "is_suspect"), [(0.5, True), (0.01, True), (1e-4, False)])
def test_one_path_far_beyond_all_of_a_methods_is_suspect_if_it_is_heavy(mass, is_suspect):
    process = Restricted(Pilot(slight_loss()[0], open_backend("numpy"), 1).process(), inside=False)
    values, replication = np.random.default_rng(0).random((2, 1600)), np.arange(1600) // 100
    masses = np.full((2, 1600), 0.01)
    values[1, 0], masses[1, 0] = 50.0, mass
    own, other = (
        Paths({**dict.fromkeys(process.columns, 0 * x), "x0": x}, weights, replication, 16)
        for x, weights in zip(values, masses, strict=True)
    )
    found = compare(process, own, other, material=1e-3)
    assert found.inside[0] == is_suspect and found.is_unvisited == (mass > 0.016)


@pytest.mark.parametrize("seed", [71, 75, 80])
def test_many_light_paths_do_not_hide_a_starved_way(seed):
    """A tenth of the answer leaps after a step up. Far more chains climb all the way, for 0.1%."""

    def step(x, u):
        return np.where(rs.dist.bernoulli(u[0], 1e-17), 20, np.where(u[1] < 0.1, x + 1, -1))

    problem = rs.Hitting(rs.Chain(0, step, 2), lambda x: x >= 20, lambda x: x < 0, lambda x: x)
    result = rs.estimate(problem, rtol=0.01, backend="cpu", seed=seed)
    assert_near(result, 1e-20 + 1e-17 / 0.9, precision=0.01)


def lattice(*shape):
    lines = [sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in shape]
    return sparse.csr_array(functools.reduce(sparse.kronsum, lines))


def test_a_system_is_factorised_only_if_it_is_narrow():
    flat = lattice(200, 200)
    resets = sparse.csr_array((np.ones(40000), (range(40000), [0] * 40000)), flat.shape)
    assert linear.affords(flat) and linear.affords(flat + resets)
    assert not linear.affords(lattice(*[5] * 6))
    with _clock.limited(1.0):
        assert not linear.affords(lattice(12, 12, 12, 12))


@pytest.mark.slow
def test_a_stiff_chain_in_many_dimensions_is_not_factorised(monkeypatch):
    """Its eight groups of parts would take many minutes, and no time budget could stop that."""
    sizes, factorise = [0], linear.splu
    monkeypatch.setattr(
        linear, "splu", lambda x, *a, **k: sizes.append(x.shape[0]) or factorise(x, *a, **k)
    )
    case = FAMILIES["repairable_plant"](602)
    assert_near(rs.estimate(case.problem, rtol=0.05, **CPU), case.truth, precision=0.05)
    assert max(sizes) < 10_000


@pytest.mark.parametrize("rate", [1e-9, 1e-25])
def test_a_jump_is_drawn_however_small_its_share_of_the_rates(rate):
    """It comes after the common ones, where no uniform could name it."""

    def jumps(x):
        level, struck = x
        busy = [rs.Jump(1.0, (level + 1, struck)), rs.Jump(level, (level - 1, struck))]
        return [*busy, rs.Jump(rate, (level, True))]

    problem = rs.Hitting(rs.JumpChain((0, False), jumps), lambda x: x[1], time_limit=3.0)
    assert_near(
        rs.estimate(problem, rs.WeightedEnsemble(), n=2048, **CPU), 3 * rate, precision=0.05
    )


def test_a_clock_is_made_to_strike_however_slow_it_is():
    chain = rs.JumpChain(0, lambda x: [rs.Jump(np.where(x == 0, 1e-25, 1.0), x + 1)])
    problem = rs.Hitting(chain, lambda x: x == 2, time_limit=2.0)
    found = rs.estimate(problem, rs.WeightedEnsemble(), n=2048, **CPU)
    assert_near(found, 1e-25 * (1 + math.exp(-2)), precision=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_climb_ends_at_its_depth_after_a_group_has_died_out(seed):
    """One bearing can wear without bound, while the target needs several."""
    problem = FAMILIES["worn_bearings"](401).problem
    both = replace(problem, target=lambda x: problem.target(x) & (x[0][0] > 1))
    pilot = Pilot(both, open_backend("cpu"), seed)
    with pilot.meter.allowing(1e8):
        climbs = [*Climbing(pilot, thrift=0.1).by_margins(-27.0)]
    assert max(len(climb.levels) for climb in climbs) < 40
