"""Two static problems as black boxes under a budget of calls: python -m bench.black_boxes

With OpenTURNS installed, its methods get the same functions and the same budget. A method stops
when its own 95% interval is within 5%. The table gives medians over the seeds.
"""

import argparse
import importlib.util
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

import gpu_raresim as rs
from bench.hard_problems import four_branch, linear_one_step

BUDGET, RTOL = 50_000, 0.05


class Counted:
    """A limit state, which fails at 0 and below. Its count of calls makes it a black box."""

    def __init__(self, margin: Callable[[np.ndarray], float], size: int, truth: float) -> None:
        self.margin, self.size, self.truth, self.calls = margin, size, truth, 0

    def __call__(self, z: np.ndarray) -> float:
        z = np.frombuffer(np.asarray(z, float).tobytes())
        self.calls += 1
        return float(self.margin(z))


class Run(NamedTuple):
    calls: int
    value: float
    half_width: float
    reliable: bool = True


def branches(z: np.ndarray) -> float:
    total, gap = (z[0] + z[1]) / 2**0.5, z[0] - z[1]
    return min(6 + 0.1 * gap**2 - abs(total), 12 / 2**0.5 - abs(gap))


PROBLEMS = {
    "one_step_100": lambda: Counted(lambda z: 6 - z.sum() / 10, 100, linear_one_step(100)[1]),
    "four_branch": lambda: Counted(branches, 2, four_branch(6)[1]),
}


def ours(model: Counted, seed: int) -> Run:
    chain = rs.Chain(1.0, lambda _, u: model(special.ndtri(u)), uniforms=model.size)
    problem = rs.Tail(chain, lambda margin: -margin, 0.0, steps=1)
    result = rs.estimate(problem, rtol=RTOL, call_budget=BUDGET, seed=seed, threads=1)
    return Run(model.calls, result.value, (result.ci[1] - result.ci[0]) / 2, result.reliable)


def peers() -> Iterator[tuple[str, Callable[[Counted, int], Run]]]:
    import openturns as ot

    def event(model: Counted, seed: int) -> ot.ThresholdEvent:
        ot.RandomGenerator.SetSeed(seed)
        function = ot.PythonFunction(model.size, 1, lambda z: [model(z)])
        vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(model.size)))
        return ot.ThresholdEvent(vector, ot.Less(), 0.0)

    def finished(model: Counted, algorithm: ot.EventSimulation, blocks: int, size: int) -> Run:
        algorithm.setBlockSize(size)
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setMaximumCoefficientOfVariation(RTOL / 1.96)
        algorithm.run()
        result = algorithm.getResult()
        return Run(
            model.calls, result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()
        )

    def after_form(model: Counted, seed: int) -> Run:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(np.random.default_rng(seed).normal(0, 0.5, model.size))
        form = ot.FORM(solver, event(model, seed))
        form.run()
        sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
        return finished(model, sampling, (BUDGET - model.calls) // 100, 100)

    def subsets(model: Counted, seed: int) -> Run:
        return finished(model, ot.SubsetSampling(event(model, seed)), BUDGET // 1000, 100)

    def directions(model: Counted, seed: int) -> Run:
        sampling = ot.DirectionalSampling(event(model, seed), ot.MediumSafe(), ot.RandomDirection())
        sampling.setStopCallback(lambda: model.calls > BUDGET - 500)
        return finished(model, sampling, BUDGET, 1)

    yield "OpenTURNS, importance sampling after FORM", after_form
    yield "OpenTURNS, subset sampling", subsets
    yield "OpenTURNS, directional sampling", directions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(1, parser.parse_args().seeds + 1)
    methods = [("gpu-raresim", ours), *(peers() if importlib.util.find_spec("openturns") else ())]
    print(
        "| Problem | Method | Calls | Over the truth | Half-width | Cover | Within 5%, unflagged |"
    )
    print("|---|---|---:|---:|---:|---:|---:|")
    for problem, make in PROBLEMS.items():
        for name, method in methods:
            truth, runs = make().truth, [method(make(), seed) for seed in seeds]
            calls, value, width, _ = map(statistics.median, zip(*runs, strict=True))
            covers = sum(abs(run.value - truth) <= run.half_width for run in runs)
            meets = sum(run.reliable and 0 < run.half_width <= RTOL * run.value for run in runs)
            print(
                f"| `{problem}` | {name} | {calls:,.0f} | {value / truth:.2f} | "
                f"{width / value if value > 0 < width else math.nan:.1%} | {covers} | {meets} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
