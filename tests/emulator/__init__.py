"""A SIMT emulator: the CUDA backend's own Python code and kernels, run on the host."""

from gpu_raresim._backends.cuda import CudaBackend
from gpu_raresim._backends.cuda.device import Device
from tests.emulator.fake_cupy import FakeCupy, Hardware


class EmulatedBackend(CudaBackend):
    """Differs from its base only in what stands in for the `cupy` module."""

    def __init__(self, cupy, device, one_block):
        self.cupy, self.one_block = cupy, one_block
        super().__init__(device)

    def _open_device(self, index):
        return Device(self.cupy, index)


def emulated_backend(*, device=None, one_block=True, mode="plain", seed=0, edit=None, **hardware):
    """A CudaBackend on the emulator. See FakeCupy and Hardware for the options."""
    return EmulatedBackend(FakeCupy(Hardware(**hardware), mode, seed, edit), device, one_block)
