import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import gpu_raresim as rs
from tests.families import models
from tests.families.models import overflow, parts, true_derivatives, walk

CPU = {"backend": "cpu", "seed": 1}
CASES = {
    "rates": (overflow, models.true_overflow, {"arrive": 1.0, "serve": 3.0}),
    "arrays and a time": (parts, models.true_parts, {"fail": [1e-3, 2e-3, 3e-3], "time": 20.0}),
    "a threshold and a start": (
        walk,
        models.true_walk,
        {"level": 9.0, "spread": 1.0, "start": 0.5},
    ),
    "the long run": (models.full, models.true_full, {"serve": 2.0}),
}


@pytest.mark.parametrize("case", CASES)
def test_derivatives_and_elasticities_are_right(case):
    build, truth, parameters = CASES[case]
    found = rs.sensitivities(build, parameters, rtol=0.05, **CPU)
    assert found.reliable, found
    assert abs(found.value - truth(**parameters)) < 4 * found.stderr
    for name, wanted in true_derivatives(truth, parameters).items():
        derivative, elasticity = found.derivatives[name], found.elasticities[name]
        assert np.all(abs(derivative.value - wanted) < 4 * derivative.stderr), found
        assert np.all(derivative.ci[1] - derivative.value < 0.055 * abs(wanted)), found
        wanted = wanted * parameters[name] / truth(**parameters)
        assert np.all(abs(elasticity.value - wanted) < 4 * elasticity.stderr), found


@pytest.mark.slow
def test_the_intervals_cover_at_their_rate():
    covers = []
    for seed in range(15):
        for build, truth, parameters in CASES.values():
            found = rs.sensitivities(build, parameters, rtol=0.05, backend="cpu", seed=seed)
            for name, wanted in true_derivatives(truth, parameters).items():
                low, high = found.derivatives[name].ci
                covers += np.ravel((low <= wanted) & (wanted <= high)).tolist()
    assert len(covers) == 150
    assert stats.binomtest(sum(covers), 150, 0.95).pvalue > 0.01


def test_rates_need_no_paths_but_the_answers_own():
    options = {"method": rs.Branching(lambda n: 1.1 * n), "n": 256} | CPU
    found = rs.sensitivities(overflow, {"arrive": 1.0, "serve": 3.0}, **options)
    plain = rs.estimate(overflow(), **options)
    assert (found.value, found.steps) == (plain.value, plain.steps)


def _of_sums(law, tail):
    def build(a, b):
        chain = rs.Chain(0.0, lambda x, u: x + law(u, a, b).sum(), uniforms=2)
        return rs.Expectation(chain, lambda x: 1.0 * (x > 5.5), steps=2)

    return build, tail


def _once(law, tail):
    def build(a, b):
        return rs.Tail(rs.Chain(0.0, lambda x, u: 1.0 * law(u[0], a, b)), lambda x: x, 2.5, steps=1)

    return build, tail


def switched(a, b):
    def step(x, u):
        if u[1] < 0.3:
            return rs.dist.normal(u[0], mean=a, std=b)
        return x

    return rs.Tail(rs.Chain(0.0, step, uniforms=2), lambda x: x, 2.5, steps=1)


def infinite_server(a, b, question=rs.Expectation, *ask):
    chain = rs.JumpChain(0, lambda n: [rs.Jump(a, n + 1), rs.Jump(b * n, n - 1)])
    return question(chain, lambda n: n, *ask, time=1.0)


D = rs.dist
BY_RATIO = {
    "normal": _of_sums(D.normal, lambda a, b: stats.norm.sf(5.5, 4 * a, 2 * b)),
    "gamma": _of_sums(D.gamma, lambda a, b: stats.gamma.sf(5.5, 4 * a, scale=b)),
    "exponential": _of_sums(
        lambda u, a, b: D.exponential(u, a / b), lambda a, b: stats.gamma.sf(5.5, 4, scale=b / a)
    ),
    "poisson": _of_sums(
        lambda u, a, b: D.poisson(u, np.array([a, b])),
        lambda a, b: stats.poisson.sf(5, 2 * (a + b)),
    ),
    "binomial": _of_sums(
        lambda u, a, b: D.binomial(u, 3, a * b / 2), lambda a, b: stats.binom.sf(5, 12, a * b / 2)
    ),
    "lognormal": _once(D.lognormal, lambda a, b: stats.norm.sf(math.log(2.5), a, b)),
    "weibull": _once(D.weibull, lambda a, b: math.exp(-((2.5 / b) ** a))),
    "geometric": _once(lambda u, a, b: D.geometric(u, a / b), lambda a, b: (1 - a / b) ** 2),
    "bernoulli": _once(lambda u, a, b: 3 * D.bernoulli(u, a / b), lambda a, b: a / b),
    "in a branch": (switched, lambda a, b: 0.3 * stats.norm.sf(2.5, a, b)),
    "a mean between jumps": (infinite_server, lambda a, b: -a / b * math.expm1(-b)),
    "a tail between jumps": (
        lambda a, b: infinite_server(a, b, rs.Tail, 2),
        lambda a, b: stats.poisson.sf(1, -a / b * math.expm1(-b)),
    ),
}


@pytest.mark.parametrize("case", BY_RATIO)
def test_laws_and_rates_need_no_other_paths(case):
    (build, truth), parameters = BY_RATIO[case], {"a": 0.8, "b": 1.3}
    options = {"method": rs.Direct(), "n": 4096, "points": "mc", "backend": "numpy", "seed": 1}
    found = rs.sensitivities(build, parameters, **options)
    assert found.steps < 1.5 * rs.estimate(build(**parameters), **options).steps
    assert abs(found.value - truth(**parameters)) < 4 * found.stderr
    for name, wanted in true_derivatives(truth, parameters).items():
        slope = found.derivatives[name]
        size = max(abs(wanted), 0.2 * found.value / parameters[name])
        assert abs(slope.value - wanted) < 4 * slope.stderr < 0.25 * size, found


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (lambda a, b: walk(drift=a / 8, spread=b), lambda a, b: models.true_walk(9, a / 8, b)),
        (
            lambda a, b: infinite_server(a, b, rs.Tail, 9),
            lambda a, b: stats.poisson.sf(8, -a / b * math.expm1(-b)),
        ),
    ],
    ids=["laws", "rates"],
)
@pytest.mark.slow
def test_the_ratio_serves_steered_paths(build, truth):
    parameters = {"a": 0.8, "b": 1.3}
    found = rs.sensitivities(build, parameters, n=4096, **CPU)
    assert found.steps < 1.5 * rs.estimate(build(**parameters), found.method, n=4096, **CPU).steps
    for name, wanted in true_derivatives(truth, parameters).items():
        slope = found.derivatives[name]
        assert abs(slope.value - wanted) < 4 * slope.stderr < 0.1 * abs(wanted), found


@pytest.mark.parametrize(
    ("step", "slope"),
    [
        (lambda a, u: D.normal(u[0], a) * D.normal(u[0], a), 1.6),
        (lambda a, u: D.normal(u[0], a) * u[0], 0.5),
        (lambda a, u: D.normal(u[0], a) + a, 2.0),
        (lambda a, u: D.normal(u[0] / 2 + 0.25, a), 1.0),
        (lambda a, u: D.normal(u[0], a, 0.0) + u[1], 1.0),
    ],
    ids=["one uniform twice", "read again", "outside too", "no plain uniform", "no spread"],
)
def test_where_a_density_would_mislead_differences_serve(step, slope):
    def build(a):
        return rs.Expectation(rs.Chain(0.0, lambda x, u: step(a, u), 2), lambda x: x, steps=1)

    options = {"n": 4096, "points": "mc", "backend": "numpy", "seed": 1}
    found = rs.sensitivities(build, {"a": 0.8}, rs.Direct(), **options).derivatives["a"]
    assert abs(found.value - slope) < 4 * found.stderr + 1e-6 < 0.1


def test_a_threshold_under_plain_monte_carlo_is_not_flat():
    found = rs.sensitivities(walk, {"level": 2.0}, rs.Direct(), points="mc", **CPU)
    slope = found.derivatives["level"]
    assert abs(slope.value + stats.norm.pdf(2.0, 0.9, 2)) < 4 * slope.stderr < 0.02


def test_several_numbers_and_a_parameter_at_0():
    def means(drift, spread):
        chain = rs.Chain(1.0, lambda x, u: x + drift + spread * rs.dist.normal(u[0]))
        return rs.Expectation(chain, lambda x: x * x, steps=[1, 3])

    found = rs.sensitivities(means, {"drift": 0.0, "spread": 0.5}, rs.Direct(), **CPU)
    for name, wanted in ("drift", [2, 6]), ("spread", [1, 3]):
        slope = found.derivatives[name]
        assert np.all(abs(slope.value - wanted) < 4 * slope.stderr), found
        assert np.all(slope.stderr < 0.02 * np.array(wanted))
    assert list(found.elasticities["drift"].value) == [0, 0]
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["derivatives"]["spread"]["value"] == list(found.derivatives["spread"].value)
    assert "spread, steps 3" in str(pickle.loads(pickle.dumps(found)))


def test_at_the_edge_of_its_range_a_parameter_moves_to_one_side():
    def coin(chance):
        chain = rs.Chain(0.0, lambda x, u: x + u[0] * math.asin(chance))
        return rs.Expectation(chain, lambda x: x + chance**2 - math.asin(chance) / 2, steps=1)

    slope = rs.sensitivities(coin, {"chance": 1.0}, rs.Direct(), **CPU).derivatives["chance"]
    assert abs(slope.value - 2) < 4 * slope.stderr < 0.1


def test_the_measured_bias_is_in_the_interval():
    def sure(angle):
        return rs.Expectation(rs.Chain(0.0, lambda x, u: x + 2 + math.sin(angle)), abs, steps=1)

    slope = rs.sensitivities(sure, {"angle": 3.0}, **CPU).derivatives["angle"]
    assert 0 < abs(slope.value - math.cos(3.0)) < slope.stderr < 0.01


@pytest.mark.slow
def test_an_answer_that_jumps_is_flagged():
    found = rs.sensitivities(overflow, {"top": 6.0}, rtol=0.02, **CPU)
    assert not found.reliable and "rs.sweep" in found.warnings[0]


@pytest.mark.parametrize(
    ("build", "parameters"),
    [
        (overflow, {"top": 6}),
        (overflow, {"top": "six"}),
        (lambda size: rs.Tail(walk().chain, abs, 1.0, steps=size), {"size": 2.0}),
        (lambda k: rs.Hitting(models.queue(1.0, 3.0, k), lambda n: n > 4, horizon=9), {"k": 4.0}),
    ],
    ids=["integer", "text", "count", "rates"],
)
def test_what_has_no_derivative_is_sent_to_sweep(build, parameters):
    try:
        said = rs.sensitivities(build, parameters, rs.Direct(), n=256, **CPU).warnings
    except rs.RaresimError as error:
        said = [str(error)]
    assert any("rs.sweep" in text for text in said)


def test_every_backend_gives_the_same_numbers(backend):
    parameters = {"fail": [0.1, 0.2, 0.3], "repair": [0.5, 0.4, 0.3], "time": 2.0}
    options = {"method": rs.Direct(), "n": 64, "replications": 2, "seed": 1}
    one, other = (
        rs.sensitivities(parts, parameters, **options, backend=x) for x in (backend, "numpy")
    )
    for name in parameters:
        np.testing.assert_allclose(one.derivatives[name].value, other.derivatives[name].value, 1e-6)


def test_every_backend_gives_the_same_ratio_of_laws(backend):
    options = {"method": rs.Direct(), "n": 64, "replications": 2, "points": "mc", "seed": 1}
    one, other = (
        rs.sensitivities(BY_RATIO["poisson"][0], {"a": 0.8, "b": 1.3}, **options, backend=x)
        for x in (backend, "numpy")
    )
    assert one.steps == 2 * 64 * 2
    np.testing.assert_allclose(one.derivatives["a"].value, other.derivatives["a"].value, 1e-6)


def test_a_checkpoint_resumes_and_notices_another_dependence(tmp_path):
    options = {"rtol": 0.05, "checkpoint": tmp_path} | CPU
    first, again = (
        rs.sensitivities(lambda a: overflow(a), {"a": 1.0}, **options) for _ in range(2)
    )
    assert again.derivatives["a"].value == first.derivatives["a"].value
    with pytest.raises(rs.InputError, match="another model"):
        rs.sensitivities(lambda a: overflow(a * a), {"a": 1.0}, **options)
