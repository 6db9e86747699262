import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._studies.rates import fit_rate
from tests.studies.helpers import numbers


@pytest.fixture(scope="module")
def asian():
    return rs.study("asian", "Direct", n="2^6..2^11", replications=30, backend="numpy")


def test_monte_carlo_has_slope_minus_one_and_array_rqmc_is_steeper(asian):
    mc, sobol = asian.records[0], asian.records[-1]
    assert abs(mc["rate"] + 1) < 2 * (mc["rate_high"] - mc["rate"]) < 0.5
    assert sobol["rate_high"] < -1.25
    assert f"slope {sobol['rate']:.2f}" in str(asian)


def test_a_record_is_what_estimate_gives_with_its_seed(asian):
    record, problem = asian.records[-1], rs.catalog.asian()
    options = {"n": 2**11, "replications": 30, "backend": "numpy", "seed": record["seed"]}
    mc, sobol = (rs.estimate(problem, rs.Direct(), points=p, **options) for p in ("mc", "sobol"))
    variance = sobol.estimates.var(ddof=1)
    expected = {
        "mean": sobol.value,
        "ci_low": sobol.ci[0],
        "ci_high": sobol.ci[1],
        "error": sobol.value - problem.exact,
        "variance": variance,
        "V": 2**11 * variance,
        "W": 12 * 2**11 * variance,
        "reduction": mc.estimates.var(ddof=1) / variance,
    }
    assert {key: record[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("draw", ["standard_normal", "standard_exponential"])
@pytest.mark.parametrize("sizes", [[64, 1024], [64, 128, 256, 512, 1024]])
def test_the_interval_of_the_slope_covers(draw, sizes):
    generator, covered = np.random.default_rng(1), 0
    for _ in range(500):
        samples = [getattr(generator, draw)(30) * n**-0.75 for n in sizes]
        fit = fit_rate(sizes, [math.log(x.var(ddof=1)) for x in samples], samples)
        covered += fit.low < -1.5 < fit.high
    # Thirty values understate an exponential's kurtosis, so the interval is short for them.
    assert (0.93 if draw == "standard_normal" else 0.85) < covered / 500 < 0.99


def test_variances_below_the_range_of_floats_keep_their_slope(tmp_path):
    walk = rs.Hitting(
        rs.JumpChain(0, lambda x: [rs.Jump(1e-10, x + 1, "failure"), rs.Jump(1.0, -1, "repair")]),
        lambda x: x >= 40,
        lambda x: x < 0,
    )
    method = rs.Direct(biasing=rs.BalancedBiasing(0.98))
    study = rs.study(walk, method, "mc", n=[32, 512], backend="numpy", out=tmp_path)
    record = study.records[-1]
    assert record["log_mean"] == pytest.approx(-400 * math.log(10), abs=0.05)
    assert record["rate_low"] < -1 < record["rate_high"]
    assert "e-803" in str(study)
    assert "10^{-80" in rs.plot.variance(study).get_ylabel()


def test_no_hit_claims_no_variance_and_warns():
    study = rs.study("hrms", "Direct", "mc", n=[16, 32], replications=3, backend="numpy")
    record = study.to_dict()["records"][0]
    assert (record["mean"], record["variance"], record["rate"]) == (0, None, None)
    assert "At n = 16 (and 32): No chain reached" in str(study)
    assert "no variance" in rs.plot.efficiency(study).get_legend().get_texts()[0].get_text()


def test_a_pilot_gives_every_size_the_same_levels(tmp_path):
    rs.study(
        "mm1(level=4)", "FixedEffort", n=[64, 128], replications=2, backend="numpy", out=tmp_path
    )
    tasks = [json.loads(path.read_text())["task"] for path in tmp_path.glob("tasks/*.json")]
    assert len(tasks) == 4
    assert len({tuple(task["method"]["levels"]) for task in tasks}) == 1


def test_tables_and_folder_agree_with_the_records(spec, tmp_path):
    study = rs.study(spec, out=tmp_path / "out")
    assert json.loads((tmp_path / "out/results.json").read_text()) == study.to_dict()
    with (tmp_path / "out/results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["variance"]) for row in rows] == [x["variance"] for x in study.records]
    assert numbers(rs.Study.load(tmp_path / "out")) == numbers(study)


def test_dry_run_counts_and_writes_nothing(spec, tmp_path):
    small = rs.study(spec, out=tmp_path / "out", dry_run=True)
    assert (small.cells, small.tasks, small.replications) == (4, 16, 32)
    assert not (tmp_path / "out").exists()
    assert rs.study(spec, n="2^26", dry_run=True).memory > 8 * 2**26


def test_the_example_spec_is_valid():
    example = Path(__file__).parents[2] / "examples/study.toml"
    assert rs.study(example, dry_run=True).tasks > 0
