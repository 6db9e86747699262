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


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    """Each backend in turn; cuda runs under the emulator."""
    if request.param != "cuda":
        return request.param
    from tests.emulator import emulated_backend

    return emulated_backend()
