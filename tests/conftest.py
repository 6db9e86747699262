import gc
import os
import tempfile

import pytest

pytest.register_assert_rewrite("tests.models", "tests.pitfalls.walks")

# Many tests start Python anew, and would each compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Workers keep every core busy, so idle BLAS threads would only spin in their way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Set before any worker starts, so that all share one compile cache and none touches the user's.
if "RARESIM_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="raresim-tests-")
    os.environ["RARESIM_CACHE"] = _cache.name


def pytest_collection_finish():
    gc.freeze()  # or each full collection searches every module and every test
    gc.set_threshold(50_000)  # tracers and records come in thousands, and hold few cycles


@pytest.fixture(autouse=True)
def _rewind_generators(request):
    """A module's generator gives a test the same numbers, whichever tests its worker ran before."""
    from numpy.random import Generator

    bits = [x.bit_generator for x in vars(request.module).values() if isinstance(x, Generator)]
    states = [each.state for each in bits]
    yield
    for each, state in zip(bits, states, strict=True):
        each.state = state


@pytest.fixture(params=["numpy", "cpu", "cuda", pytest.param("device", marks=pytest.mark.gpu)])
def backend(request):
    """Each backend in turn. "cuda" runs under the emulator, and "device" on a GPU."""
    if request.param in ("numpy", "cpu"):
        return request.param
    from tests.emulator import CudaBackend, emulated_backend, skip_without_a_gpu

    if request.param == "cuda":
        return emulated_backend()
    skip_without_a_gpu()
    return CudaBackend()
