"""Chains with many jumps become tables, which give what the function itself gives."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

import gpu_raresim as rs
from bench.speed_reactions import hub_network, random_network
from gpu_raresim._backends.lowering import lower
from gpu_raresim._dynamics import build_process, choice, jumps, network
from gpu_raresim._dynamics.bursts import Bursts
from gpu_raresim._estimate.plan import draft_plan
from tests.models import assert_near

SPECIES = 70
_RANDOM = np.random.default_rng(0)
SOURCES = np.tile(np.arange(SPECIES), 2)
TARGETS = (SOURCES + _RANDOM.integers(1, SPECIES, len(SOURCES))) % SPECIES
CONSTANTS = _RANDOM.uniform(0.2, 2, len(SOURCES))
CHANGES = np.eye(SPECIES, dtype=int)[TARGETS] - np.eye(SPECIES, dtype=int)[SOURCES]
START = _RANDOM.integers(0, 30, SPECIES)
GENERATOR = np.eye(SPECIES)[SOURCES].T @ (CONSTANTS[:, None] * CHANGES)
"""Of one molecule. They move independently."""


def as_arrays():
    return rs.JumpChain(START, lambda x: [rs.Jump(CONSTANTS * x[SOURCES], x + CHANGES)])


def as_a_list():
    def moved(x, source, target):
        x = x.copy()
        x[source] -= 1
        x[target] += 1
        return x

    reactions = list(zip(CONSTANTS, SOURCES, TARGETS, strict=True))
    return rs.JumpChain(
        START, lambda x: [rs.Jump(k * x[a], moved(x, a, b)) for k, a, b in reactions]
    )


def as_products():
    reactants = np.column_stack([SOURCES, TARGETS])
    orders = np.array([1.0, 0.0])
    return rs.JumpChain(
        START, lambda x: [rs.Jump(CONSTANTS * (x[reactants] ** orders).prod(axis=1), x + CHANGES)]
    )


def epidemic():
    """On a graph, with bools that jumps set."""
    contacts = np.zeros((SPECIES, SPECIES))
    contacts[SOURCES, TARGETS] = CONSTANTS

    def listed(x):
        pressure, found = contacts @ x["ill"], []
        for i in range(SPECIES):
            for now, rate in ((True, pressure[i] * ~x["ill"][i]), (False, 0.5 * x["ill"][i])):
                ill = x["ill"].copy()
                ill[i] = now
                found.append(rs.Jump(rate, {"ill": ill, "cases": x["cases"] + now}))
        return found

    return rs.JumpChain({"ill": START > 15, "cases": 0}, listed)


def from_a_file(folder, kind):
    pairs = list(enumerate(zip(CONSTANTS, SOURCES, TARGETS, strict=True)))
    if kind == "ant":
        lines = [f"J{j}: S{a} -> S{b}; {k} * S{a}" for j, (k, a, b) in pairs]
        lines += [f"S{i} = {x}" for i, x in enumerate(START)]
    else:
        lines = ["ctmc", "module m", *(f"S{i}: [0..9999] init {x};" for i, x in enumerate(START))]
        lines += [
            f"[] S{a} > 0 -> {k} * S{a}: (S{a}' = S{a} - 1) & (S{b}' = S{b} + 1);"
            for _, (k, a, b) in pairs
        ]
        lines.append("endmodule")
    (path := folder / f"network.{kind}").write_text("\n".join(lines), encoding="utf-8")
    return rs.load(path).chain


def plainly(problem, backend="cpu", n=64, replications=10, points="mc"):
    size = {"n": n, "replications": replications}
    return rs.estimate(problem, rs.Direct(), points=points, seed=1, backend=backend, **size)


def assert_true_moments(chain, read):
    times, watched = [0.0, 0.3, 1.0], 5
    problem = rs.Expectation(chain, lambda x: (read(x, watched), read(x, watched) ** 2), time=times)
    assert Bursts.of(build_process(problem))
    chances = np.array([linalg.expm(time * GENERATOR)[:, watched] for time in times])
    means = chances @ START
    truth = np.column_stack([means, means**2 + (chances * (1 - chances)) @ START])
    found = plainly(problem, n=128, replications=20)
    assert (abs(found.value - truth) <= 4 * found.stderr + 1e-9).all()
    assert (found.stderr < 0.02 * truth).all()


@pytest.mark.parametrize("model", [as_arrays, as_a_list, as_products])
def test_bursts_give_the_true_moments(model):
    assert_true_moments(model(), lambda x, i: x[i])


@pytest.mark.parametrize("kind", ["ant", "prism"])
def test_so_does_a_file(kind, tmp_path):
    assert_true_moments(from_a_file(tmp_path, kind), lambda x, i: getattr(x, f"S{i}"))


def test_the_steps_of_bursts_are_their_jumps():
    found = plainly(rs.Expectation(as_arrays(), lambda x: x[0], time=1.0))
    flows = np.block([[GENERATOR, -np.diag(GENERATOR)[:, None]], [np.zeros(SPECIES + 1)]])
    jumps = START @ linalg.expm(flows)[:-1, -1]
    assert found.steps / 640 == pytest.approx(jumps + 1, rel=0.005)


@pytest.mark.parametrize("method", [rs.Direct(), pytest.param(None, marks=pytest.mark.slow)])
def test_a_mean_takes_bursts_by_default(method):
    found = rs.estimate(
        rs.Expectation(as_arrays(), lambda x: x[5], time=0.3), method, n=256, seed=1
    )
    assert found.points == rs.MonteCarlo()
    assert_near(found, START @ linalg.expm(0.3 * GENERATOR)[:, 5])


MEANS = {
    "epidemic": lambda: rs.Expectation(epidemic(), lambda x: x["cases"], time=9.0),
    "hub": lambda: hub_network(200).exact(0.01, 1, 1).problem,
    "dying out": lambda: rs.Expectation(
        rs.JumpChain(START // 10, lambda x: [rs.Jump(x[SOURCES], x + CHANGES.clip(max=0))]),
        lambda x: x.sum(),
        time=[1.0, 50.0],
    ),
}


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize(
    "backend", ["cpu", "cuda", pytest.param("device", marks=pytest.mark.gpu)], indirect=True
)
def test_bursts_equal_numpy(name, backend):
    job = partial(plainly, problem := MEANS[name](), n=9, replications=2)
    assert Bursts.of(build_process(problem))
    found, expected = job(backend), job("numpy")
    assert found.steps == expected.steps
    np.testing.assert_array_equal(found.estimates, expected.estimates)


def test_single_steps_equal_those_of_the_function(backend, monkeypatch):
    def job(backend):
        problem = rs.Hitting(epidemic(), lambda x: x["cases"] >= 9, time_limit=0.2)
        found = plainly(problem, backend, n=40, replications=2, points="sobol")
        return bool(build_process(problem).network), found.steps, *found.estimates

    is_tabulated, *found = job(backend)
    for module in (network, choice, jumps):
        monkeypatch.setattr(module, "MOST_UNROLLED", 1000)
    assert is_tabulated
    assert (False, *found) == job("numpy")
    assert 0 < found[-1] < 1


@pytest.mark.parametrize("method", [rs.FixedEffort(), pytest.param(None, marks=pytest.mark.slow)])
def test_a_rare_event_of_a_network(method):
    """Each of 70 machines fails and is repaired on its own. The chance of 17 down at one time."""
    eye, down = np.eye(SPECIES, dtype=int), 0.1 / 1.1 * -np.expm1(-1.1 * 0.6)
    chain = rs.JumpChain(
        np.zeros(SPECIES, int), lambda x: [rs.Jump(0.1 * (1 - x), x + eye), rs.Jump(x, x - eye)]
    )
    problem = rs.Tail(chain, lambda x: x.sum(), 13, time=0.6)
    assert build_process(problem).network
    found = rs.estimate(problem, method, n=2048, seed=1, backend="cpu")
    assert_near(found, stats.binom.sf(12, SPECIES, down), precision=0.1)


@pytest.mark.parametrize("points", ["mc", "sobol"])
def test_a_larger_network_takes_no_more_code(points):
    def source(species):
        problem = random_network(species).exact(1, 1, 1).problem
        return lower(
            draft_plan(problem, rs.Direct(), 8, points).simulator().programs[0]
        ).graph.source

    assert source(100).count("\n") == source(300).count("\n") < 300


@pytest.mark.parametrize("points", ["mc", "sobol"])
@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x: CONSTANTS * (x[SOURCES] - 2), r"The rate of jumps\(x\)\[0\] is negative"),
        (lambda x: CONSTANTS * np.sqrt(x[SOURCES] - 2), "infinite or NaN"),
    ],
)
def test_a_bad_rate_is_named_however_late_it_comes(backend, points, rates, message):
    chain = rs.JumpChain(np.full(SPECIES, 12), lambda x: [rs.Jump(rates(x) + 0.1, x + CHANGES)])
    with pytest.raises(rs.ModelError, match=message):
        plainly(rs.Expectation(chain, lambda x: x[0], time=50.0), backend, 4, 2, points)


def test_a_files_range_is_checked_within_a_burst(tmp_path):
    from_a_file(tmp_path, "prism")
    path = tmp_path / "network.prism"
    path.write_text(path.read_text().replace("9999", "40"))
    problem = rs.Expectation(rs.load(path).chain, lambda x: x.S0, time=50.0)
    assert Bursts.of(build_process(problem))
    with pytest.raises(rs.ModelError, match="range"):
        plainly(problem, n=4, replications=2)


@pytest.mark.parametrize(
    "listed",
    [
        lambda x: [rs.Jump(CONSTANTS * x[SOURCES], np.minimum(x + CHANGES, 99))],
        lambda x: [rs.Jump(CONSTANTS * x[SOURCES] * (x[x[0] % SPECIES] >= 0), x + CHANGES)],
    ],
    ids=["a change that is no shift", "a place that the state decides"],
)
def test_other_chains_keep_their_code(listed):
    problem = rs.Expectation(rs.JumpChain(START, listed), lambda x: x[5], time=0.1)
    assert not build_process(problem).network
    assert_near(plainly(problem), START @ linalg.expm(0.1 * GENERATOR)[:, 5])
