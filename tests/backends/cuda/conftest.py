import pytest

from gpu_raresim._backends.cuda import discovery
from gpu_raresim._backends.cuda.backend import CudaBackend
from gpu_raresim._errors import BackendError
from tests.emulator import emulated_backend


@pytest.fixture(params=["emulated", pytest.param("device", marks=pytest.mark.gpu)])
def cuda(request):
    """Makes backends, on the emulator or on the GPU. Only the emulator heeds further options."""
    if request.param == "emulated":
        return lambda threads=256, **options: emulated_backend(resident_threads=threads, **options)
    try:
        discovery.find_cupy()
    except BackendError as error:
        pytest.skip(str(error).split(". ")[0])

    def on_device(threads=256, **options):
        backend = CudaBackend()
        backend.resident_threads = threads
        return backend

    return on_device
