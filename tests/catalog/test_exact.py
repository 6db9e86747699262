import dataclasses
import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import gpu_raresim as rs
from gpu_raresim import catalog
from gpu_raresim._errors import InputError

# Computed apart from this package, by linear solves, quadrature, enumeration and closed forms.
TRUE_VALUES = [
    ("ou", {}, 1.5863115754e-8),
    ("ou", {"level": 2}, 5.5639657427e-3),
    ("ou", {"level": 3}, 3.1363788338e-5),
    ("ou", {"level": 6}, 4.2295041738e-18),
    ("tandem", {}, 1.2417634333e-9),
    ("tandem", {"level": 20}, 1.2715662528e-6),
    ("tandem", {"level": 60}, 1.1564823173e-18),
    ("tandem", {"mu1": 4 / 3, "level": 20}, 3.8146049218e-6),
    ("tandem", {"mu1": 4 / 3, "level": 60}, 3.4694469520e-18),
    ("hrms", {}, 8.9977495979e-24),
    ("hrms", {"components": 20}, 1.8997888751e-53),
    ("hrms", {"components": (3, 3, 3)}, 2.5998919051e-3),
    ("hrms", {"components": (6, 6, 6), "epsilon": 0.01}, 1.8053270740e-7),
    ("hrms", {"components": (8, 8, 8), "epsilon": 0.01}, 5.4340935747e-11),
    ("hrms", {"components": (10, 10, 10), "epsilon": 0.01}, 1.5553695687e-14),
    ("hrms", {"components": (12, 12, 12), "epsilon": 0.01}, 4.3041510616e-18),
    ("hrms", {"components": (12, 12, 12), "epsilon": 0.1}, 1.3867247021e-7),
    ("database", {}, 5.3190894559e-5),
    ("mm1", {}, 2.8610256777e-6),
    ("brownian", {}, 2.4119546385e-10),
    ("brownian", {"bridge": False, "dt": 0.1}, 1.7504481602e-10),
    ("brownian", {"bridge": False, "dt": 0.01}, 2.1836773946e-10),
    ("self_avoiding_walk", {}, 897_697_164 / 4**20),
    ("self_avoiding_walk", {"steps": 10}, 44_100 / 4**10),
    ("self_avoiding_walk", {"steps": 12}, 324_932 / 4**12),
]


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(("name", "parameters", "value"), TRUE_VALUES)
def test_solver_meets_the_true_value(name, parameters, value):
    assert getattr(catalog, name)(**parameters).exact == close(value, 6e-11)


def test_solvers_meet_values_known_from_simulation():
    assert catalog.flow_line().exact == pytest.approx(7.817e-6, abs=4 * 0.007e-6)
    assert catalog.asian().exact == pytest.approx(13.12185, abs=4 * 0.00008)


def test_nothing_cancels_when_the_chain_is_trapped_between_stop_and_target():
    # The chain sits near 100 failed for some 2^200 jumps.
    odds = np.cumprod([1.0] + [k / (200 - k) for k in range(1, 199)])
    assert catalog.hrms(200, failure=1).exact == close(1 / odds.sum(), 1e-11)


def test_asian_with_two_dates_is_an_integral_of_black_scholes():
    drift, std = (0.05 - 0.125) / 2, 0.5 * math.sqrt(0.5)

    def given_first_price(z):
        price = 100 * math.exp(drift + std * z)
        if price >= 200:
            return (price * (1 + math.exp(0.025)) - 200) / 2
        d = (math.log(price / (200 - price)) + drift) / std
        cdf = stats.norm.cdf
        return (price * math.exp(0.025) * cdf(d + std) - (200 - price) * cdf(d)) / 2

    value, _ = integrate.quad(lambda z: given_first_price(z) * stats.norm.pdf(z), -10, 12)
    assert catalog.asian(dates=2).exact == close(math.exp(-0.05) * value, 1e-7)


@pytest.mark.parametrize("steps", [1, 2, 3, 6, 7])
def test_walk_model_and_count_agree_on_every_path(steps):
    problem = catalog.self_avoiding_walk(steps)
    moves = np.array(list(itertools.product(range(4), repeat=steps))).T
    state = tuple(np.full(4**steps, field) for field in problem.chain.start)
    alive = np.ones(4**steps, dtype=bool)
    for move in moves:
        state = problem.chain.step(state, [(move + 0.5) / 4])
        alive &= ~problem.stop(state)
    assert np.mean(alive & problem.target(state)) == problem.exact


def test_walk_remembers_moves_across_words():
    problem = catalog.self_avoiding_walk(60)
    rectangle = [0] * 15 + [1] * 10 + [2] * 15 + [3] * 10
    state, lengths = tuple(np.array([field]) for field in problem.chain.start), []
    for move in rectangle:
        state = problem.chain.step(state, [np.array([(move + 0.5) / 4])])
        lengths.append(problem.score(state).item())
    assert lengths == [*range(1, 50), -1]


@pytest.mark.parametrize(
    "build",
    [
        lambda: catalog.hrms((100, 100, 100)),
        lambda: catalog.self_avoiding_walk(100),
        lambda: catalog.ou(dt=1e-12),
        lambda: catalog.tandem(level=5000),
        lambda: catalog.mm1(service=9, level=420),
    ],
)
def test_exact_is_none_out_of_the_solvers_reach(build):
    assert build().exact is None


def test_exact_follows_the_question_and_not_the_score():
    problem = catalog.mm1()
    assert isinstance(problem, rs.Hitting)
    assert dataclasses.replace(problem, score=lambda x: -x).exact == problem.exact
    assert dataclasses.replace(problem, horizon=20).exact is None
    assert dataclasses.replace(problem, target=lambda x: x >= 3).exact is None


def test_levels_are_the_papers():
    levels = catalog.ou().levels
    assert len(levels) == 13
    assert levels[:4] == pytest.approx([0.6172, 1.2344, 1.8516, 2.1381], abs=1e-4)
    assert len(catalog.ou(6).levels) == 29
    assert catalog.tandem().levels == tuple(range(2, 30, 2))
    assert catalog.flow_line().levels == (0.5, 1, 1.5, 2, 2.5)
    assert catalog.hrms().levels is None


def test_reliability_score_is_the_log_probability_of_the_direct_path():
    score = catalog.hrms(4, 0.1).score(np.arange(4))
    assert np.exp(score) == pytest.approx([0.3 / 1.3 * 0.2 / 2.2] * 2 + [0.2 / 2.2, 1])


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("ou", {"level": 0.05}, "above start"),
        ("ou", {"sigma": math.nan}, "sigma must be a finite number"),
        ("ou", {"level": "4"}, "level must be a finite number"),
        ("tandem", {"score": "h4"}, "h3"),
        ("tandem", {"level": 2.5}, "whole number"),
        ("mm1", {"service": 0}, "service must be a finite number above 0"),
        ("hrms", {"components": (3, 3)}, "failure="),
        ("hrms", {"components": ()}, "component types"),
        ("hrms", {"components": (3, 3), "failure": (1, 2, 3)}, "one value or 2"),
        ("hrms", {"epsilon": 0.1, "failure": 0.1}, "not both"),
        ("hrms", {"needed": 11}, "start down"),
        ("database", {"disk": -1}, "disk"),
        ("flow_line", {"speeds": (1, 2, 3)}, "must fall"),
        ("brownian", {"dt": 5}, "both barriers"),
        ("self_avoiding_walk", {"steps": 10**6}, "from 1 to 400"),
        ("asian", {"sigma": 50}, "0.05"),
    ],
)
def test_bad_parameters_are_named(name, parameters, message):
    with pytest.raises(InputError, match=message):
        getattr(catalog, name)(**parameters)
