"""How time and memory grow when one size of a job is ten times the usual.

    python -m bench.scaling

Each job runs in a process of its own, on one thread of the cpu backend. Times are processor time,
as the median of three interleaved rounds.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import reduce
from typing import Any

import numpy as np

import gpu_raresim as rs
from bench.speed_costs import peak_bytes

ROUNDS = 3
USUAL = {"n": 2**16, "replications": 20, "steps": 50, "fields": 8, "operations": 200, "cells": 100}


def job(size: str, value: int) -> Any:
    sizes = {"n": 2**14, "replications": 4, "steps": 50, "fields": 1, "operations": 2, size: value}

    def step(x: Any, u: Any) -> Any:
        noise = reduce(lambda y, _: 0.5 * y + u[0], range(sizes["operations"] // 2), x[0])
        return tuple(0.5 * field + noise for field in x)

    chain = rs.Chain((0.0,) * sizes["fields"], step)
    problem = rs.Expectation(chain, lambda x: x[-1], sizes["steps"], sort_key=lambda x: x[0])
    if size == "cells":
        problems = {f"copy {i}": problem for i in range(value // 10)}
        return lambda: rs.study(problems, rs.Direct(), "sobol", n="2^1..2^10", threads=1)
    options: Any = {"n": sizes["n"], "replications": sizes["replications"], "threads": 1}
    return lambda: rs.estimate(problem, rs.Direct(), seed=1, **options)


def measure(size: str, value: int) -> None:
    """Print the seconds of compiling and of running, and the peak bytes of the process."""
    rs.estimate(rs.catalog.mm1(), rs.Direct(), n=1, backend="cpu")  # the runtime is no model's
    work, before = job(size, value), sum(os.times()[2:4])
    work()
    compiling, began = sum(os.times()[2:4]) - before, time.process_time()
    work()
    print(compiling, time.process_time() - began, peak_bytes())


def main() -> None:
    print("| Size | From, to | Running time | Peak memory | Compiling |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        for size, usual in USUAL.items():
            rounds = [[_fresh(size, usual * by, cache) for by in (1, 10)] for _ in range(ROUNDS)]
            small, large = np.median(rounds, axis=0)
            cold = ", ".join(f"{run[0]:.1f} s" for run in rounds[0])
            compiling = cold if size in ("fields", "operations") else ""
            ratios = " | ".join(f"x {large[i] / small[i]:.1f}" for i in (1, 2))
            print(f"| {size} | {usual:,}, {10 * usual:,} | {ratios} | {compiling} |", flush=True)


def _fresh(size: str, value: int, cache: str) -> list[float]:
    command = [sys.executable, "-c", f"import bench.scaling as s; s.measure({size!r}, {value})"]
    printed = subprocess.check_output(command, env=os.environ | {"RARESIM_CACHE": cache}, text=True)
    return [float(word) for word in printed.split()]


if __name__ == "__main__":
    main()
