"""Costs that only a fresh process shows: memory, start-up, compilation and Ctrl-C."""

import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from itertools import pairwise

import gpu_raresim as rs
from bench import speed_jobs as jobs
from gpu_raresim._backends.cpu import CpuBackend


def _fresh(call: str, **environment: str) -> list[float]:
    code = f"from bench import speed_costs; print(*speed_costs.{call})"
    return [float(word) for word in jobs.python(code, **environment).split()]


def peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as lines:  # getrusage would start from the parent's peak
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


def memory(name: str, n: int) -> list[float]:
    """The growth of the peak resident memory, per chain."""
    job = jobs.recurrence(n, steps=4)
    if name == "splitting":  # few and near levels, since only the size of the population matters
        job = jobs.Job(rs.catalog.ou(level=0.35), rs.FixedEffort(levels=[0.2, 0.25, 0.3]), n, 1)
    replace(job, n=16).estimate("cpu")
    before = peak_bytes()
    job.estimate("cpu")
    return [(peak_bytes() - before) / n]


def compilation() -> list[float]:
    """Seconds for the runtime, and for the first estimate of each of three models."""
    models = [jobs.recurrence(16), *(jobs.catalog_job(name, 16, 1) for name in ("ou", "database"))]
    models[0].estimate("numpy")  # imports are not compilation
    times = [time.perf_counter()]
    CpuBackend()
    for model in models:
        times.append(time.perf_counter())
        model.estimate("cpu")
    times.append(time.perf_counter())
    return [end - start for start, end in pairwise(times)]


def interruption(n: int) -> list[float]:
    """Seconds from Ctrl-C to KeyboardInterrupt, at several moments of a run."""
    job, delays, sent = jobs.recurrence(n, steps=10**6), [], []
    replace(jobs.recurrence(n), n=16).estimate("cpu")

    def press() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for moment in (0.1, 0.45, 0.6, 0.75):
        try:
            threading.Timer(moment, press).start()
            job.estimate("cpu")
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - sent[-1])
    return delays


def _command_seconds(*arguments: str) -> float:
    def once() -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=caching)
        return time.perf_counter() - began

    # An installed package has its bytecode ready.
    caching = {name: text for name, text in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    once()
    return statistics.median(once() for _ in range(9))


def rows(power: int) -> list[list[str]]:
    """What was measured, its value, and the target."""
    n, at = 2**power, f"at n = 2^{power}"
    with tempfile.TemporaryDirectory() as empty:
        runtime, *models = _fresh("compilation()", RARESIM_CACHE=empty)
    cli = ("-m", "gpu_raresim", "run", "ou", "--n", "2^10")
    imports = _command_seconds("-c", "import numpy")
    names = ("the recurrence", "`ou` with splitting", "`database` with biasing")
    return [
        *(
            [
                f"Memory {at}, {name}",
                f"{_fresh(f'memory({name!r}, {n})')[0]:.0f} bytes a chain",
                "80",
            ]
            for name in ("recurrence", "splitting")
        ),
        ["`raresim run ou --n 2^10`, warm cache", f"{_command_seconds(*cli):.2f} s", "1 s"],
        ["Of that, starting Python with NumPy", f"{imports:.2f} s", ""],
        ["Compiling the runtime, once for a machine", f"{runtime:.1f} s", ""],
        *(
            [f"Compiling {name}", f"{seconds:.1f} s", "3 s"]
            for name, seconds in zip(names, models, strict=True)
        ),
        [f"Ctrl-C {at}, slowest of four", f"{max(_fresh(f'interruption({n})')):.2f} s", "1 s"],
    ]
