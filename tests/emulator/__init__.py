"""A SIMT emulator: the CUDA backend's own Python code and kernels, run on the host."""

import pytest

from gpu_raresim._backends.cuda import discovery
from gpu_raresim._backends.cuda.backend import CudaBackend
from gpu_raresim._backends.cuda.device import Device
from gpu_raresim._backends.cuda.pace import Pace
from gpu_raresim._errors import BackendError
from tests.emulator.fake_cupy import FakeCupy
from tests.emulator.fake_driver import Hardware


class EmulatedBackend(CudaBackend):
    """Differs from its base only in what stands in for CuPy, cuda-python and the clock."""

    def __init__(self, cupy, device, resident_threads):
        self.cupy, self.resident_threads = cupy, resident_threads
        # It stands still, so that counts are the same on every machine.
        self.clock = lambda: 0.0
        super().__init__(device)

    def _open_device(self, index):
        return Device(self.cupy, self.cupy.driver, index)

    def _new_pace(self):
        return Pace(self.clock)


def emulated_backend(
    *, device=None, resident_threads=32, mode="plain", seed=0, edit=None, tuning=None, **hardware
):
    """A CudaBackend on the emulator. See FakeCupy and Hardware for the options.

    Every idle thread costs the emulator a switch at each barrier, so by default a resident block is
    one warp. The backend's own tests use the 256 threads that a device gets.
    """
    cupy = FakeCupy(Hardware(**hardware), mode, seed, edit)
    backend = EmulatedBackend(cupy, device, resident_threads)
    backend.tuning = tuning or backend.tuning
    return backend


def skip_without_a_gpu():
    try:
        discovery.find_cupy()
    except BackendError as error:
        pytest.skip(str(error).split(". ")[0])
