"""The CUDA backend equals the reference, in one block and across a grid."""

from dataclasses import replace

import pytest

from gpu_raresim._backends.numpy import NumpyBackend
from tests.backends.contract_cases import (
    BY_NAME,
    CASES,
    FAILING,
    assert_reports_lowest_fault,
    assert_same_as_reference,
    outcome,
)


def assert_same(case, *backends):
    reference = outcome(NumpyBackend(), case)
    for backend in backends:
        assert_same_as_reference(backend, case, reference)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_both_paths(cuda, case):
    assert_same(case, cuda(), cuda(threads=0))


@pytest.mark.parametrize(
    "name", ["hilbert", "branching in batch order", "capped", "held", "one large family"]
)
def test_several_blocks_with_several_tiles(cuda, name):
    assert_same(BY_NAME[name].sized(700, 10_001, steps=2), cuda(multiprocessors=1))


@pytest.mark.parametrize("threads", [32, 96])
@pytest.mark.parametrize("name", ["batch", "capped"])
def test_narrow_resident_blocks(cuda, name, threads):
    assert_same(BY_NAME[name], cuda(threads))


def test_a_replication_outgrows_its_block(cuda):
    growing = replace(BY_NAME["branching"], growth=3, room=40).sized(3, 40, steps=9)
    assert_same(growing, cuda())


def test_a_replication_shrinks_into_a_block(cuda):
    shrinking = replace(BY_NAME["branching"], parking=0.1).sized(5, 900, 1700, steps=40)
    assert_same(shrinking, cuda(shared_bytes=64 * 1024))


@pytest.mark.parametrize("threads", [0, 256])
def test_parked_and_live_chains_fill_their_buffers_together(cuda, threads):
    """Parks pile up over many steps, while the cap keeps every other row in use."""
    crowded = replace(BY_NAME["capped"], parking=0.15, room=1).sized(32, 640, 2016, steps=12)
    assert_same(crowded, cuda(threads, shared_bytes=64 * 1024))


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.parametrize(("count", "rank"), [(1, 0), (21, 20), (1000, 517), (6000, 4100)])
def test_lowest_fault_is_reported(cuda, name, count, rank):
    for backend in (cuda(), cuda(threads=0)):
        assert_reports_lowest_fault(backend, FAILING[name], count, rank)
