"""Each warning shows when it should, and a sound run has none."""

import dataclasses
import json
import math

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._estimate import run
from gpu_raresim._questions import prepare
from gpu_raresim._results.diagnostics import diagnose, of_an_ensemble
from gpu_raresim._simulation import Replication
from tests.models import ruin

HOST = {"backend": "numpy", "seed": 1}
BALANCED = rs.Direct(biasing=rs.BalancedBiasing())


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def of_values(values):
    found = [Replication(value, math.log(value), 1) for value in values]
    return diagnose(found, (), 100, weighted=False, array=False)


@pytest.mark.slow
def test_sound_runs_seldom_warn():
    method = rs.FixedEffort(range(2, 8))
    results = [rs.estimate(ruin(), method, n=1024, backend="cpu", seed=s) for s in range(60)]
    assert sum(bool(result.warnings) for result in results) < 3


def test_normal_replications_seldom_look_heavy():
    samples = np.random.default_rng(1).normal(10, 1, (1000, 10))
    assert sum(bool(of_values(values)) for values in samples) < 15


def test_one_replication_far_from_the_rest():
    (warning,) = of_values([*np.linspace(0.9, 1.1, 19), 3.0])
    assert "replications have a heavy tail" in warning


def of_families(sizes):
    """A replication for each row."""
    found = []
    for row in sizes:
        shares = np.sort(row)[::-1] / row.sum()
        ancestry = {
            "largest": shares[0],
            "concentration": shares @ shares,
            "families": (*shares[:6],),
        }
        found.append(Replication(row.sum(), math.log(row.sum()), 1, **ancestry))
    return any("families" in x for x in diagnose(found, (), 100, weighted=False, array=False))


def test_families_of_infinite_variance_are_told_from_light_ones():
    rng, shape = np.random.default_rng(1), (100, 32, 512)
    assert sum(map(of_families, 1 + rng.pareto(1.2, shape))) > 90
    assert sum(map(of_families, 1 + rng.pareto(2.5, shape))) == 0
    assert sum(map(of_families, rng.lognormal(0, 1, shape))) == 0


def test_a_replication_stores_its_largest_families():
    problem, method = ruin(), rs.FixedSplitting(range(2, 8))
    (found,) = run(prepare(problem, method, n=2048, backend="cpu", seed=1), 0, 1)
    assert found.families == tuple(sorted(found.families, reverse=True))
    assert 0 < sum(found.families) < 1
    assert Replication.from_dict(json.loads(json.dumps(found.to_dict()))) == found


def test_only_an_even_ensemble_vouches_for_itself():
    def warnings(spread, method):
        logs = np.random.default_rng(1).normal(0, spread, 32)
        return of_an_ensemble([Replication(math.exp(x), x, 1) for x in logs], method, False)

    assert warnings(0.8, "WeightedEnsemble") and warnings(0.8, "Supplemented")
    assert not (warnings(0.1, "WeightedEnsemble") or warnings(0.8, "Steering"))


def test_equal_replications():
    (warning,) = of_values([0.25] * 20)
    assert "All replications are equal" in warning


def test_few_survivors_name_their_level():
    result = rs.estimate(ruin(top=9), rs.FixedEffort([2, 7, 8]), n=512, **HOST)
    assert warns(result, "Few survivors")
    assert warns(result, "level 7")


def test_nothing_found():
    assert warns(rs.estimate(ruin(top=30), rs.Direct(), n=64, **HOST), "only a lower bound")
    mean = rs.Expectation(rs.Chain(0.0, lambda x, u: u[0]), lambda x: x < 1e-12, 1)
    assert warns(rs.estimate(mean, rs.Direct(), n=64, **HOST), "does not prove")


def test_runs_that_miss_under_an_infinite_variance_say_so():
    problem = rs.catalog.hrms((12, 12, 12), 0.1)
    results = [rs.estimate(problem, BALANCED, n=256, backend="cpu", seed=s) for s in range(10)]
    missed = [r for r in results if not r.ci[0] <= problem.exact <= r.ci[1]]
    assert len(missed) >= 5
    assert all(warns(result, "weights have a heavy tail") for result in missed)


@pytest.mark.parametrize("points", ["mc", "sobol"])
def test_bounded_weights_do_not_warn(points):
    problem = rs.catalog.hrms((3, 3, 3), 0.001)
    assert not rs.estimate(problem, BALANCED, n=512, points=points, **HOST).warnings


def test_few_ancestors_warn_only_if_the_replications_disagree():
    problem, method = ruin(0.1, 60), rs.Branching(lambda x: math.log(9) * x)
    assert warns(rs.estimate(problem, method, n=64, points="mc", **HOST), "Few ancestors")
    assert not rs.estimate(problem, method, n=512, **HOST).warnings


def test_no_gain_is_reported_to_those_who_chose():
    problem, options = rs.catalog.self_avoiding_walk(10), {"n": 1024, "replications": 60, **HOST}
    many = {"replications": 2000, "backend": "cpu"}
    # The moves of long ago say nothing about the next.
    useless = dataclasses.replace(problem, sort_key=lambda x: x[1] % 7919)
    assert warns(rs.estimate(useless, rs.Direct(), **options | many), "no gain")
    assert not rs.estimate(problem, **options).warnings
