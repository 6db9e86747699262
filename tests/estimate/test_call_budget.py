"""A costly black box is called no more often than its user allows."""

import numpy as np
import pytest
from scipy import special

import gpu_raresim as rs
from bench import black_boxes
from tests.models import assert_near, gaussian_walk

ONE = {"seed": 1, "threads": 1}


def walk(level=2.0, steps=3):
    """The problem, its true value, and the function that counts its calls."""
    model = black_boxes.Counted(lambda x: x[0] + special.ndtri(x[1]), 2, 0.0)
    problem = rs.Tail(rs.Chain(0.0, lambda x, u: model([x, u[0]])), lambda x: x, level, steps=steps)
    return problem, special.ndtr(-level / steps**0.5), model


@pytest.mark.parametrize("name", black_boxes.PROBLEMS)
@pytest.mark.slow
def test_shrunken_pilots_give_a_precise_answer_but_do_not_vouch_for_it(name):
    model = black_boxes.PROBLEMS[name]()
    run = black_boxes.ours(model, 1)
    assert not run.reliable and run.calls <= black_boxes.BUDGET
    assert abs(run.value - model.truth) < 2 * run.half_width <= 2 * black_boxes.RTOL * run.value


def test_a_tolerance_out_of_reach_uses_the_budget_and_says_so():
    problem, truth, model = walk()
    result = rs.estimate(problem, rs.Direct(), rtol=1e-4, call_budget=12_000, **ONE)
    assert 9000 < model.calls <= 12_000
    assert_near(result, truth, precision=0.05)
    assert any("larger call_budget" in text for text in result.warnings)


def test_without_a_tolerance_n_shrinks_to_fit():
    problem, truth, model = walk()
    result = rs.estimate(problem, rs.Direct(), call_budget=12_000, **ONE)
    assert model.calls <= 12_000 and (result.n, result.replications) == (128, 20)
    assert_near(result, truth, precision=0.05)


def test_a_given_n_gets_the_replications_that_fit():
    problem, _, model = walk()
    result = rs.estimate(problem, rs.Direct(), n=256, call_budget=4000, **ONE)
    assert model.calls <= 4000 and not result.reliable
    assert result.replications >= 4
    assert any("call budget allowed only" in text for text in result.warnings)


def test_pilots_that_run_out_flag_the_result():
    problem, _, model = walk(level=12.0)
    result = rs.estimate(problem, rtol=0.05, call_budget=8000, **ONE)
    assert model.calls <= 8000 and not result.reliable
    assert any("budget of calls ran out" in text for text in result.warnings)


def test_a_budget_too_small_for_any_interval_is_refused():
    problem, _, model = walk()
    with pytest.raises(rs.InputError, match="call_budget=500 is too small"):
        rs.estimate(problem, rs.Direct(), n=1024, call_budget=500, **ONE)
    assert model.calls <= 500


def test_a_compiled_model_makes_no_calls_to_count():
    options = {"method": rs.Direct(), "n": 4096, "backend": "numpy", "seed": 1}
    free, bound = (rs.estimate(gaussian_walk(), call_budget=x, **options) for x in (None, 1000))
    assert np.array_equal(free.estimates, bound.estimates)


def test_a_function_of_the_state_is_called_once_for_each_state():
    model = black_boxes.Counted(lambda x: x[0] ** 2, 1, 0.0)
    chain = rs.Chain(0, lambda x, u: x + 1 * (u[0] < 0.5))
    problem = rs.Expectation(chain, lambda x: model([x]), steps=6)
    assert_near(rs.estimate(problem, rs.Direct(), n=1024, points="mc", **ONE), 10.5)
    assert model.calls < 50
