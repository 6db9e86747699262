"""The compiled backend equals the reference, on every path and for any number of threads."""

import pytest

from gpu_raresim._backends.cpu import CpuBackend
from gpu_raresim._backends.numpy import NumpyBackend
from tests.backends.contract_cases import (
    BY_NAME,
    CASES,
    FAILING,
    assert_reports_lowest_fault,
    assert_same_as_reference,
    outcome,
)

LARGE = [
    "scalar",
    "crowded scalar",
    "crowded keys",
    "crowded branching",
    "unsorted",
    "hilbert",
    "batch",
    "rare branching",
    "branching on whole keys",
    "unsorted branching",
    "capped",
    "capped unsorted",
    "capped in batch order",
    "held",
]


def assert_same_for_any_threads(case):
    reference = outcome(NumpyBackend(), case)
    for threads in (1, 3):
        assert_same_as_reference(CpuBackend(threads), case, reference)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_small_steps(case):
    assert_same_for_any_threads(case)


@pytest.mark.parametrize("name", LARGE)
def test_large_steps(name):
    assert_same_for_any_threads(BY_NAME[name].sized(2000, 75_001, steps=2))


@pytest.mark.parametrize("count", [255, 256, 257, 2**15, 2**16, 2**16 + 1, 2**18 + 5])
@pytest.mark.parametrize("name", ["scalar", "crowded scalar"])
def test_sizes_at_the_edges_of_the_paths(name, count):
    assert_same_for_any_threads(BY_NAME[name].sized(count, steps=2))


def test_narrow_counters_hold_a_full_population_of_few_codes():
    assert_same_for_any_threads(BY_NAME["tied keys"].sized(2**16, steps=1))


def test_many_tiny_replications():
    assert_same_for_any_threads(BY_NAME["branching"].sized(*[4, 1, 3] * 200))


def test_memory_left_by_other_batches_does_not_show():
    backend = CpuBackend(2)
    for name in ("capped", "branching in batch order", "held", "whole keys"):
        assert_same_as_reference(backend, BY_NAME[name])


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.parametrize(("count", "rank"), [(1, 0), (21, 20), (1000, 517), (200_000, 65_000)])
def test_lowest_fault_is_reported(name, count, rank):
    assert_reports_lowest_fault(CpuBackend(3), FAILING[name], count, rank)
