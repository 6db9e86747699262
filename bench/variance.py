"""Measure the variance figures of docs/papers.md, each against its goal.

    python -m bench.variance [--backend auto]

V is n times the variance of a replication, and W is that variance times its chain-steps.
It exits with 1 if a goal is missed.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from typing import Any

import gpu_raresim as rs

Figure = tuple[str, float, float, float, str]  # what, measured, lowest and highest goal, published
# Exact variances per chain under balanced biasing, from a linear solve for the second moment.
BALANCED_VARIANCE = {10: 1.98851e-44, 20: 8.55148e-101}
ASIAN_VARIANCE = 515


def figures(backend: str) -> Iterator[Figure]:
    def measure(problem: Any, method: Any, n: int, count: int, points: Any = None) -> tuple:
        options = {"points": points, "backend": backend, "seed": 1}
        result = rs.estimate(problem, method, n=n, replications=count, **options)
        if abs(result.value - problem.exact) > 4 * result.stderr + 1e-6 * problem.exact:
            sys.exit(f"This estimate misses {problem.exact}:\n{result}")
        variance = result.estimates.var(ddof=1)
        return n * variance, variance * result.steps / count

    ou, tandem = rs.catalog.ou(), rs.catalog.tandem()
    w = measure(ou, rs.FixedEffort(ou.levels), 2**16, 100)[1]
    yield "`ou`, fixed effort at the paper's levels, n = 2^16: W", w, 0, 0.45e-13, "6e-14"
    v = measure(tandem, rs.FixedEffort(tandem.levels), 2**16, 100)[0]
    yield "`tandem`, the same: V", v, 0, 2.2e-18, "2.7e-18"

    v = measure(rs.catalog.asian(), rs.Direct(), 2**16, 400, rs.Sobol(sort="batch"))[0]
    what = "`asian`, batch sort, n = 2^16: reduction over Monte Carlo"
    yield what, ASIAN_VARIANCE / v, 25_000, math.inf, "250 by classical RQMC"

    brownian, keep = rs.catalog.brownian(), 0.5
    rounds = math.floor(math.log(brownian.exact) / math.log(keep))
    rest = brownian.exact / keep**rounds
    asymptotic = (rounds * (1 - keep) / keep + (1 - rest) / rest) * brownian.exact**2
    v = measure(brownian, rs.AdaptiveSplitting(keep), 512, 2400)[0]
    what = "`brownian`, adaptive splitting, n = 512: V over its asymptotic value"
    yield what, v / asymptotic, 0.75, 1.25, "1"

    balanced = rs.BalancedBiasing()
    v = measure(rs.catalog.hrms(), rs.Direct(biasing=balanced), 2**10, 1000)[0]
    what = "`hrms`, balanced biasing with Sobol' points, n = 2^10: reduction"
    yield what, BALANCED_VARIANCE[10] / v, 1e7, math.inf, "2.8e7"
    for components, fixed, theirs in ((10, False, 23), (20, False, 2409), (10, True, 29)):
        problem = rs.catalog.hrms(components)
        method = rs.WeightWindows(problem.score, fixed=fixed, biasing=balanced)
        v = measure(problem, method, *((1024, 1024) if fixed else (4, 2**19)), "mc")[0]
        what = f"`hrms`, {components} components, windows{', fixed number' * fixed}: reduction"
        yield what, BALANCED_VARIANCE[components] / v, theirs / 2, math.inf, str(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--backend", default="auto")
    missed = False
    print("| Figure | Measured | Published |\n|---|---|---|")
    for what, value, low, high, theirs in figures(parser.parse_args().backend):
        note = "" if low <= value <= high else f" (the goal is {low:g} to {high:g})"
        missed |= bool(note)
        print(f"| {what} | {value:.3g}{note} | {theirs} |", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
