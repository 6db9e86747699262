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
    "unsorted",
    "draw 17",
    "hilbert",
    "batch",
    "whole keys",
    "tied keys",
    "branching",
    "rare branching",
    "branching on whole keys",
    "branching in batch order",
    "unsorted branching",
    "capped",
    "capped unsorted",
    "capped in batch order",
    "held",
    "held unsorted",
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
    assert_same_for_any_threads(BY_NAME[name].sized(5000, 140_001, steps=2))


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.parametrize(("count", "rank"), [(1, 0), (21, 20), (1000, 517), (200_000, 65_000)])
def test_lowest_fault_is_reported(name, count, rank):
    assert_reports_lowest_fault(CpuBackend(3), FAILING[name], count, rank)
