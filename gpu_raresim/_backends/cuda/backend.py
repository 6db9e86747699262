"""The backend: a device, its compiled kernels, and how much fits on it."""

from weakref import WeakKeyDictionary

from gpu_raresim import _checks
from gpu_raresim._backends.contract import Program, Shape
from gpu_raresim._backends.cuda import discovery, kernels, layout
from gpu_raresim._backends.cuda.device import Device
from gpu_raresim._backends.cuda.pool import Pool
from gpu_raresim._backends.cuda.population import CudaPopulation
from gpu_raresim._backends.cuda.programs import Loaded, engine_source

_RESERVE_BYTES = 2**28  # for code, constants, scratch and the rounding of allocations
# A batch beyond these fills the device no better, and only delays the first result.
_MOST_REPLICATIONS, _ENOUGH_CHAINS = 2**16, 2**27


class CudaBackend:
    """Runs on an NVIDIA GPU.

    Args:
        device: The device's number. By default, CuPy's current device.
    """

    name, on_host = "cuda", False
    resident_threads = layout.THREADS
    """The most threads for a replication that runs in shared memory; with 0, none does.

    Results do not depend on it.
    """

    def __init__(self, device: int | None = None) -> None:
        index = None if device is None else _checks.whole("device", device, 0)
        self.device = self._open_device(index)
        self._engine = kernels.Module(self.device, engine_source(), kernels.ENGINE)
        self._programs: WeakKeyDictionary[Program, Loaded] = WeakKeyDictionary()

    def describe(self) -> str:
        device = self.device
        return (
            f"device {device.index}, {device.name}, sm_{device.capability}, "
            f"{device.total_bytes / 2**30:.1f} GiB; {device.versions()}"
        )

    def batch_size(self, shape: Shape, wanted: int) -> int:
        stacks = self.device.multiprocessors * layout.stack_bytes(shape)
        free = self.device.free_bytes() - _RESERVE_BYTES - stacks
        each = layout.replication_bytes(shape)
        if each > free:
            return 0
        # Only a lone replication may take more than a third. That leaves room for a second
        # population, and for other programs.
        most = min(free // 3 // each, _ENOUGH_CHAINS // shape.capacity, _MOST_REPLICATIONS)
        return max(1, min(wanted, most))

    def open(self, shape: Shape, replications: int) -> CudaPopulation:
        pool = Pool(self.device, shape, replications)
        return CudaPopulation(pool, self._engine, self._loaded, self.resident_threads)

    def _open_device(self, index: int | None) -> Device:
        return Device(discovery.find_cupy(), index)

    def _loaded(self, program: Program) -> Loaded:
        if program not in self._programs:
            self._programs[program] = Loaded(self.device, program)
        return self._programs[program]
