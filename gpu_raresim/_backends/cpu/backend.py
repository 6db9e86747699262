"""Chooses the compiler, the threads and the size of a batch."""

import os
from collections.abc import Sequence

from gpu_raresim import _checks
from gpu_raresim._backends import host
from gpu_raresim._backends.contract import Program, Shape
from gpu_raresim._backends.cpu import cache, memory, native
from gpu_raresim._backends.cpu.compilers import find_compilers, instruction_set
from gpu_raresim._backends.cpu.population import CpuPopulation, Resources
from gpu_raresim._backends.lowering import lower

# From this capacity, threads share one replication at a time. A branching run is mostly steps far
# below its capacity, which they cannot share, so there it takes more.
_SHARED_CAPACITY = {False: 2**20, True: 2**23}
# Fresh memory is slow, so batches are small. Where chains branch, they take a fraction of theirs,
# and replications differ in length, which more of them even out.
_BATCH_BYTES_PER_THREAD = {False: 2**22, True: 2**26}


class CpuBackend:
    """Compiles each program at its first use.

    Args:
        threads: By default, one for each core that this process may use.
    """

    name, on_host = "cpu", True

    def __init__(self, threads: int | None = None) -> None:
        if threads is None:
            threads = min(host.usable_cores(), host.MAX_THREADS)
        self.threads = _checks.whole("threads", threads, 1, host.MAX_THREADS)
        self._isa = instruction_set()
        self.compiler, runtime = native.load_runtime(tuple(find_compilers()))
        self._resources = Resources(self.threads, self.compiler, runtime)

    def describe(self) -> str:
        """One line on what this backend will use."""
        folder = cache.private_directory()
        if folder is None:
            kept = f"no cache, as {cache.directory()} is not a private directory of yours"
        else:
            kept = f"{'cache' if os.access(folder, os.W_OK) else 'read-only cache'} {folder}"
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        return f"{threads}, {self._isa} instructions, compiler {self.compiler}, {kept}"

    def batch_size(self, shape: Shape, wanted: int) -> int:
        stride = memory.column_stride(shape.capacity)
        stored = 8 * shape.columns * stride * (1 + shape.branches)
        working = (16 * shape.columns + 24 + 4 * shape.sorts) * stride  # of a leading thread
        available = host.available_memory()
        if stored + working > available:
            return 0
        if shape.capacity >= _SHARED_CAPACITY[shape.branches]:
            return 1
        each = max(2, _BATCH_BYTES_PER_THREAD[shape.branches] // stored)
        room = available // 2
        fitting = max(room // (stored + working), (room - self.threads * working) // stored)
        return max(1, min(wanted, each * self.threads, fitting))

    def expect(self, programs: Sequence[Program]) -> None:
        """Compile programs that are about to run, all at once."""
        if len(programs) > 1:
            sources = frozenset(native.parts_of(lower(program)).source for program in programs)
            native.load_together(sources, self.compiler)

    def open(self, shape: Shape, replications: int) -> CpuPopulation:
        return CpuPopulation(shape, replications, self._resources)
