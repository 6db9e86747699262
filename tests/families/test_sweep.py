import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import gpu_raresim as rs
from gpu_raresim._estimate.placement import Placement
from gpu_raresim._estimate.plan import draft_plan, run
from gpu_raresim._questions.families import lending, together
from tests.families.models import full, overflow, true_full, true_overflow, true_walk, walk

CPU = {"backend": "cpu", "seed": 1}


def assert_right(result, truth, rtol=0.05):
    assert result.reliable, result
    assert np.all(abs(result.value - truth) <= 4.5 * result.stderr + 1e-12 * abs(truth)), result
    assert np.all(result.ci[1] - result.value <= rtol * abs(truth))


@pytest.fixture
def learned(monkeypatch):
    """The problems that get pilots of their own."""
    problems, prepare = [], lending.prepare
    monkeypatch.setattr(
        lending, "prepare", lambda x, *a, **k: problems.append(x) or prepare(x, *a, **k)
    )
    return problems


def test_a_curve_over_many_decades_needs_few_pilots(learned):
    rates = np.linspace(2, 6, 25)
    result = rs.sweep(overflow, {"serve": rates}, rtol=0.02, **CPU)
    assert_right(result, true_overflow(serve=rates), 0.02)
    assert isinstance(result, rs.Estimates) and result.axis == "serve"
    assert list(result.at) == list(rates) and 2 < len(learned) < 12


def test_a_threshold_in_any_order():
    levels = [9.0, 7.0, 8.5, 7.5, 8.0]
    assert_right(rs.sweep(walk, {"level": levels}, rtol=0.02, **CPU), true_walk(np.array(levels)))


def test_a_grid_has_an_axis_for_each_parameter_and_integers_may_change_the_model():
    result = rs.sweep(
        overflow, {"top": [4, 6, 8], "arrive": [0.9, 1.0, 1.1, 1.2]}, rtol=0.02, **CPU
    )
    assert_right(result, true_overflow(np.array([0.9, 1.0, 1.1, 1.2]), top=np.c_[[4, 6, 8]]))
    assert "top 6, arrive 1.1 " in str(result)
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["parameters"]["top"] == [4, 6, 8] and np.shape(stored["each_reliable"]) == (3, 4)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_values_may_change_the_shape_of_the_state_or_be_no_numbers():
    def total(size, law):
        chain = rs.Chain(np.zeros(size), lambda x, u: x + getattr(rs.dist, law)(u), size)
        return rs.Expectation(chain, lambda x: (x @ x, 2 + x[0]), steps=1)

    result = rs.sweep(
        total, {"size": [1, 2, 3], "law": ["normal", "exponential"]}, rs.Direct(), **CPU
    )
    assert_right(result, np.array([[[k, 2], [2 * k, 3]] for k in (1, 2, 3)]))


def test_the_long_run_lends_its_cycles(learned):
    rates = np.linspace(1.9, 2.1, 6)
    result = rs.sweep(full, {"serve": rates}, rtol=0.05, **CPU)
    assert_right(result, np.array([true_full(serve=rate) for rate in rates]))
    assert len(learned) < 6


@pytest.mark.slow
def test_a_way_that_matters_only_at_one_end_is_not_lost():
    def shaken(shock):
        chain = rs.Chain(0.0, lambda x, u: x + rs.dist.normal(u[0]) + 50 * (u[1] < shock), 2)
        return rs.Tail(chain, lambda x: x, 10.0, steps=4)

    shocks = np.geomspace(1e-13, 1e-6, 8)
    result = rs.sweep(shaken, {"shock": shocks}, rtol=0.02, **CPU)
    assert_right(result, special.ndtr(-5) + 4 * shocks)


def test_neighbours_share_their_random_numbers():
    options = {"n": 256, "points": "mc"} | CPU
    result = rs.sweep(walk, {"level": np.linspace(1, 1.2, 9)}, rs.Direct(), **options)
    assert (np.diff(result.estimates, axis=1) <= 0).all()


def test_each_point_has_its_own_verdict():
    result = rs.sweep(walk, {"level": [1.0, 30.0]}, rs.Direct(), n=256, **CPU)
    assert [output.reliable for output in result.outputs] == [True, False]
    assert not result.reliable and result.warnings[0].startswith("At level 30:")


def test_every_backend_gives_the_same_numbers(backend):
    options = {"method": rs.Branching(lambda n: 1.1 * n), "n": 64, "replications": 2, "seed": 1}
    one, other = (
        rs.sweep(overflow, {"serve": [2.5, 3.0]}, **options, backend=x) for x in (backend, "numpy")
    )
    np.testing.assert_allclose(one.estimates, other.estimates, rtol=1e-12)


def _plans(problems, method):
    plans = [draft_plan(problem, method, 200, None) for problem in problems]
    return [replace(plan, seed=1, placement=Placement("cpu")) for plan in plans]


@pytest.mark.parametrize(
    ("problems", "method", "batches"),
    [
        ([overflow(serve=x) for x in (2.0, 2.5, 3.0)], rs.Branching(lambda n: 0.9 * n), 1),
        ([walk(x, drift=x / 9) for x in (1.0, 2.0)] + [walk(1.0, start=0.0)], rs.Direct(), 1),
        ([overflow(top=x) for x in (3, 4)], rs.Direct(), 0),
    ],
    ids=["rates", "thresholds and another start", "integers"],
)
def test_one_batch_gives_the_numbers_of_separate_runs(problems, method, batches, monkeypatch):
    plans, sizes, batched = _plans(problems, method), [], together._batched
    monkeypatch.setattr(together, "_batched", lambda *x: sizes.append(1) or batched(*x))
    for plan, found in zip(plans, together.run_together(plans, 2, 5), strict=True):
        assert [(r.value, r.steps) for r in found] == [(r.value, r.steps) for r in run(plan, 2, 5)]
    assert len(sizes) == batches


def test_in_one_batch_a_fault_is_that_of_its_own_member():
    def falling(rate):
        chain = rs.Chain(9.0, lambda x, u: x - rate + 0 * rs.dist.normal(u[0], 0, x))
        return rs.Expectation(chain, lambda x: x, steps=8)

    with pytest.raises(rs.ModelError, match="std must be"):
        together.run_together(_plans([falling(0.5), falling(2.0)], rs.Direct()), 0, 2)


def test_a_checkpoint_resumes_and_refuses_other_values(tmp_path, learned):
    options = {"rtol": 0.02, "checkpoint": tmp_path} | CPU
    first = rs.sweep(overflow, {"serve": [2.0, 2.1, 2.2]}, **options)
    learned.clear()
    again = rs.sweep(overflow, {"serve": [2.0, 2.1, 2.2]}, **options)
    assert not learned and (again.estimates == first.estimates).all()
    with pytest.raises(rs.InputError, match="another model"):
        rs.sweep(overflow, {"serve": [2.0, 2.15, 2.2]}, **options)


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    grid, options = {"serve": [2.0, 2.1, 2.2]}, {"n": 256, "replications": 8} | CPU
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        spread = rs.sweep(overflow, grid, **options, client=client)
    assert (spread.estimates == rs.sweep(overflow, grid, **options).estimates).all()


@pytest.mark.parametrize(
    ("build", "parameters", "words"),
    [
        (overflow(), {"serve": [2.0]}, "must be a function"),
        (overflow, {}, "must be a dict"),
        (overflow, {"serve": 2.0}, "needs a list"),
        (overflow, {"serve": []}, "needs a list"),
        (overflow, {"serv": [2.0]}, "Did you mean"),
        (overflow, {"serve": range(100), "arrive": range(100)}, "10,000 points"),
        (lambda x: x, {"x": [1]}, "must return a problem"),
        (
            lambda k: rs.Tail(walk().chain, abs, [1, 2, 3][:k], steps=1),
            {"k": [2, 3]},
            "more numbers",
        ),
    ],
)
def test_bad_input_is_refused(build, parameters, words):
    with pytest.raises(rs.InputError, match=words):
        rs.sweep(build, parameters, rs.Direct(), n=64, **CPU)
