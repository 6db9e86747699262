"""Time a step on a GPU, and our sort beside the libraries': python -m bench.gpu [--log2-n 24]

Times are by the host's clock between synchronisations, so they include the cost of launching.
"""

import argparse
import sys
import time
from collections import defaultdict
from statistics import median

import numpy as np

import gpu_raresim as rs
from bench.gpu_job import METHOD, PROBLEM, first_stage
from gpu_raresim._backends.cuda.backend import CudaBackend

REPEATS = 9


def time_phases(backend, n):
    """Median seconds per chain of advance, sort and branch, over the first steps of a stage."""
    seconds = defaultdict(list)
    with first_stage(backend, n) as (population, program, run):
        stepper, pool = population.stepper(program, run), population._pool
        for _ in range(REPEATS):
            chains = population.live[0]
            pool.lend_records()
            for phase, launches in stepper.grid_step(np.arange(1)).items():
                began = time.perf_counter()
                backend.device.start(launches)
                pool.fetch_records()
                seconds[phase].append((time.perf_counter() - began) / chains)
    return {phase: median(values) for phase, values in seconds.items()}


def time_library_sorts(index, n):
    """Median seconds per item to order random codes as wide as ours."""
    import cupy

    bits = min(max((n - 1).bit_length(), 8), 24)
    with cupy.cuda.Device(index) as device:
        codes = cupy.asarray(np.random.default_rng(1).integers(0, 2**bits, n, np.uint32))
        sorts = {"cupy.argsort": lambda: cupy.argsort(codes)}
        try:
            from cuda import compute
        except ImportError:
            print("cuda.compute is not installed (pip install cuda-cccl), so it is left out.")
        else:
            indices = cupy.arange(n, dtype=np.uint32)
            sorted_codes, order = cupy.empty_like(codes), cupy.empty_like(indices)
            sorts["cuda.compute.radix_sort"] = lambda: compute.radix_sort(
                d_in_keys=codes,
                d_out_keys=sorted_codes,
                d_in_values=indices,
                d_out_values=order,
                num_items=n,
                order=compute.SortOrder.ASCENDING,
                begin_bit=0,
                end_bit=bits,
            )

        def seconds(sort):
            device.synchronize()
            began = time.perf_counter()
            sort()
            device.synchronize()
            return time.perf_counter() - began

        return {name: median(seconds(f) for _ in range(REPEATS)) / n for name, f in sorts.items()}


def time_estimates(backend, n):
    """Seconds per chain-step of a whole estimate, with and without the one-block path."""
    seconds = {}
    for label, threads in (("without", 0), ("with", CudaBackend.resident_threads)):
        backend.resident_threads = threads
        result = rs.estimate(PROBLEM, METHOD, n=n, replications=20, seed=1, backend=backend)
        seconds[label] = result.seconds / result.steps
    return seconds


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log2-n", type=int, default=24, choices=range(8, 31), metavar="K")
    parser.add_argument("--device", type=int)
    given = parser.parse_args(arguments)
    backend, n = CudaBackend(given.device), 2**given.log2_n
    print(f"{backend.describe()}\nou, n = 2^{given.log2_n}, in ns per chain:")
    phases = time_phases(backend, n)
    for phase, value in (phases | {"whole step": sum(phases.values())}).items():
        print(f"  {phase:24} {value * 1e9:8.3f}")
    print("Other sorts (ours counts its first digit during advance):")
    for name, value in time_library_sorts(backend.device.index, n).items():
        print(f"  {name:24} {value * 1e9:8.3f}  {value / phases['sort']:.2f} times ours")
    print("A whole estimate, 20 replications of n = 2^12, in ns per chain-step:")
    for label, value in time_estimates(backend, 2**12).items():
        print(f"  {label + ' one-block path':24} {value * 1e9:8.3f}")


if __name__ == "__main__":
    try:
        main()
    except rs.BackendError as error:
        sys.exit(str(error))
