"""No kernel reaches outside its memory or races, and the sanitizers would see it if one did."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from gpu_raresim._backends.cuda import kernels
from gpu_raresim._cli.selfcheck import SORT, one_step
from tests.backends.contract_cases import BY_NAME, assert_same_as_reference
from tests.emulator import emulated_backend
from tests.emulator.machines import KernelError

# One program, since instrumented builds are slow; it takes every path of every kernel.
CASE = BY_NAME["branching in batch order"]


@contextmanager
def sanitized(mode, **options):
    backend = emulated_backend(mode=mode, resident_threads=256, multiprocessors=1, **options)
    try:
        yield backend
    finally:
        backend.cupy.machine.close()


@pytest.mark.parametrize("mode", ["address", "thread"])
def test_kernels_are_clean(mode):
    with sanitized(mode) as backend:
        assert_same_as_reference(backend, CASE.sized(1, 33, 0, 300, 1500, 4200, steps=2))
        assert_same_as_reference(backend, replace(CASE, growth=9, room=1).sized(1280, steps=2))
        assert_same_as_reference(backend, replace(CASE, growth=9, room=20).sized(32, steps=4))
        assert_same_as_reference(backend, replace(CASE, hold=1, room=1).sized(96, steps=3))
        assert set(backend.cupy.launched) == {*kernels.ENGINE, *kernels.PROGRAM}


def planted(old, new):
    """Changes the kernels of the program only, which saves building the engine again."""

    def edit(source):
        assert source.count(old) == 1
        return source.replace(old, new) if "rs_rule" in source else source

    return edit


@pytest.mark.parametrize(
    ("mode", "old", "new", "finding"),
    [
        ("thread", "__syncthreads();  // every warp has counted", "", "data race"),
        ("address", "counters + rs_warp() * RS_BINS;", "counters - 1;", "buffer-overflow"),
    ],
    ids=["removed barrier", "shared overrun"],
)
def test_a_planted_bug_is_caught(mode, old, new, finding):
    keys = np.random.default_rng(0).standard_normal(300)
    with (
        sanitized(mode, edit=planted(old, new)) as backend,
        pytest.raises(KernelError, match=finding),
    ):
        one_step(backend, SORT, keys, [300])
