import os
import tempfile

import pytest

pytest.register_assert_rewrite("tests.models")

# Set before any worker starts, so that all share one compile cache and none touches the user's.
if "RARESIM_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="raresim-tests-")
    os.environ["RARESIM_CACHE"] = _cache.name


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    """Each backend in turn; cuda runs under the emulator."""
    if request.param != "cuda":
        return request.param
    from tests.emulator import emulated_backend

    return emulated_backend()
