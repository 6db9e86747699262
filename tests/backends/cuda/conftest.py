import pytest

from gpu_raresim._backends.cuda import discovery
from gpu_raresim._backends.cuda.backend import CudaBackend, _shared_device
from gpu_raresim._estimate import placement
from tests.emulator import FakeCupy, Hardware, emulated_backend, skip_without_a_gpu

PLACES = [
    "plain",
    pytest.param("ptx", marks=pytest.mark.slow),
    pytest.param("device", marks=pytest.mark.gpu),
]


@pytest.fixture
def gpu(request, monkeypatch):
    """A machine on which the package finds a GPU by itself. Gives the stand-in for CuPy, if any.

    It is one of the PLACES, and "plain" unless a test says otherwise.
    """
    if (mode := getattr(request, "param", "plain")) == "device":
        yield skip_without_a_gpu()
        return
    cupy = FakeCupy(Hardware(shared_bytes=100 * 1024), mode)
    monkeypatch.setattr(discovery, "check_driver", lambda: 13)
    monkeypatch.setattr(discovery, "find_cupy", lambda: cupy)
    monkeypatch.setattr(discovery, "find_bindings", lambda: cupy.driver)
    monkeypatch.setattr(CudaBackend, "resident_threads", 32)
    placement._notify_once.cache_clear()
    yield cupy
    _shared_device.cache_clear()


@pytest.fixture(params=PLACES)
def cuda(request):
    """Makes backends: on the emulator, from the source or from NVRTC's PTX, or on the GPU.

    Only the emulator heeds further options.
    """
    if request.param != "device":
        return lambda threads=256, **options: emulated_backend(
            resident_threads=threads, mode=request.param, **options
        )
    skip_without_a_gpu()

    def on_device(threads=256, tuning=None, **options):
        backend = CudaBackend()
        backend.resident_threads, backend.tuning = threads, tuning or backend.tuning
        if not backend.offers(backend.tuning):
            pytest.skip("the device does not offer this tuning")
        return backend

    return on_device
