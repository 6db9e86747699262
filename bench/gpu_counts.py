"""Count the CUDA backend's work under the emulator: python -m bench.gpu_counts

It needs no GPU and times nothing. The counts are the same on every machine.
"""

import ctypes

import gpu_raresim as rs
from bench.gpu_job import METHOD, PROBLEM, first_stage
from gpu_raresim._backends.cuda.backend import CudaBackend
from tests.emulator import emulated_backend
from tests.emulator.machines import words

A100 = {"multiprocessors": 108, "shared_bytes": 163 * 1024}
SHARED_KIB = {"T4": 64, "L4, RTX 30 to 50": 99, "A100": 163, "H100": 227}


def bytes_per_chain_step(n, steps=1):
    """What the kernels load from and store to global memory, by phase and by buffer."""
    backend = emulated_backend(mode="traffic", **A100)
    machine, table = backend.cupy.machine, {}
    with first_stage(backend, n) as (population, program, run):
        stepper, pool = population.stepper(program, run), population._pool
        counters = {
            name: ctypes.c_uint64.from_address(
                machine.call("watch", words(pool[name].address, pool[name].size))
            )
            for name in ("state", "lists", "histograms")
        }
        for step in range(steps + 1):
            if step == 1:  # the first step has no list of parents to read
                table.clear()
            table["chains"] = table.get("chains", 0) + int(population.live[0])
            pool.lend_records()
            for phase, launches in stepper.grid_step(population.live.nonzero()[0]).items():
                backend.device.start(launches)
                for name, counter in counters.items():
                    table[phase, name] = table.get((phase, name), 0) + counter.value
                    counter.value = 0
            pool.fetch_records()
        machine.call("watch", words(0))
    chains = table.pop("chains")
    return {key: total / chains for key, total in table.items()}


def counts_of_estimate(n, resident_threads, shared_kib):
    hardware = A100 | {"shared_bytes": shared_kib * 1024}
    backend = emulated_backend(resident_threads=resident_threads, **hardware)
    result = rs.estimate(PROBLEM, METHOD, n=n, replications=1, seed=1, backend=backend)
    return backend.cupy.counts, backend.cupy.launched, result


def main():
    print("ou, n = 2^22, bytes per chain-step")
    table = bytes_per_chain_step(2**22)
    for phase in dict.fromkeys(phase for phase, _ in table):
        cells = [f"{name} {value:5.1f}" for (of, name), value in table.items() if of == phase]
        print(f"  {phase:8} {'  '.join(cells)}")
    print(f"  total    {sum(table.values()):.1f} (aim: at most 160)")

    print("ou, one replication of n = 2^12")
    base, launched, result = counts_of_estimate(2**12, 0, 163)
    print(f"  {launched['rs_advance']} lock-steps, {result.steps} chain-steps")
    rows = {"no one-block path": base} | {
        f"{kib} KiB ({name})": counts_of_estimate(2**12, CudaBackend.resident_threads, kib)[0]
        for name, kib in SHARED_KIB.items()
    }
    for label, counts in rows.items():
        print(
            f"  {label:27} {counts['launches']:6} launches "
            f"({base['launches'] / counts['launches']:4.1f} times fewer), "
            f"{counts['synchronisations']:3} synchronisations, {counts['uploads']:3} uploads"
        )


if __name__ == "__main__":
    main()
