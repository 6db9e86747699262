"""Threads, batches, interrupts and refusals."""

import os
import signal
import threading
from contextlib import closing

import numpy as np
import pytest

from gpu_raresim._backends import host
from gpu_raresim._backends.contract import MAX_CAPACITY, FaultError, Run, Shape
from gpu_raresim._backends.cpu import CpuBackend, native
from gpu_raresim._errors import BackendError, InputError
from tests.backends.contract_cases import BY_NAME, FAILING

ENDLESS = 2**60
SCALAR = BY_NAME["scalar"].program


def a_run(replications, steps, params=()):
    table = np.array(params, float).reshape(replications, -1 if params else 0)
    return Run(np.arange(replications, dtype=np.uint64), table, 0, steps, np.zeros(replications))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_follow_the_affinity(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    cores = os.sched_getaffinity(0)
    assert CpuBackend().threads == len(cores)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert CpuBackend().threads == 1
        assert CpuBackend().describe().startswith("1 thread, native instructions, compiler ")
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_threads_follow_a_containers_quota(files, threads, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert CpuBackend().threads == threads


@pytest.mark.parametrize("threads", [0, -1, 1.5, True, "2", 10**6])
def test_bad_thread_counts_are_refused(threads):
    with pytest.raises(InputError, match="threads must be a whole number"):
        CpuBackend(threads)


def test_batches_fill_the_threads_and_fit_the_memory(monkeypatch):
    backend = CpuBackend(4)
    monkeypatch.setattr(host, "available_memory", lambda: 2**32)
    assert backend.batch_size(Shape(1, 4, False), 2**16) == 2**16
    assert backend.batch_size(Shape(3, 2**17, True), 1000) % 4 == 0
    assert backend.batch_size(Shape(1, 2**20, False), 20) == 1
    assert backend.batch_size(Shape(1, 2**30, False), 20) == 0
    monkeypatch.setattr(host, "available_memory", lambda: 2**26)
    assert backend.batch_size(Shape(3, 2**18, True), 1000) == 1


def test_memory_that_the_system_refuses():
    with pytest.raises(BackendError, match="Lower n"):
        CpuBackend().open(Shape(2**14, MAX_CAPACITY, True), 16)


@pytest.mark.parametrize(("count", "replications"), [(100, 5), (200_000, 1)])
def test_ctrl_c_stops_every_thread(count, replications):
    before = set(threading.enumerate())
    with closing(CpuBackend(3).open(Shape(1, count, False), replications)) as population:
        population.fill(np.zeros(1, np.uint64), count)
        population.run(SCALAR, a_run(replications, 1))
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        press = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
        try:
            with pytest.raises(KeyboardInterrupt):
                press.start()
                population.run(SCALAR, a_run(replications, ENDLESS))
        finally:
            press.join()
            signal.signal(signal.SIGINT, previous)
        population.fill(np.zeros(1, np.uint64), count)
        assert (population.run(SCALAR, a_run(replications, 2)).steps == 2 * count).all()
    assert set(threading.enumerate()) <= before


def test_a_fault_stops_the_other_replications():
    with closing(CpuBackend(2).open(Shape(2, 1000, False), 2)) as population:
        population.fill(np.zeros(2, np.uint64), 1000)
        with pytest.raises(FaultError) as caught:
            population.run(FAILING["unsorted"], a_run(2, ENDLESS, [1000, 7]))
    assert (caught.value.replication, caught.value.rank) == (1, 7)


def test_a_broken_contract_never_reaches_native_code():
    population = CpuBackend().open(Shape(2, 10, False), 1)
    with pytest.raises(ValueError, match="counts that fit"):
        population.fill(np.zeros(2, np.uint64), 11)
    with pytest.raises(ValueError, match="a row for each chain"):
        population.load(np.zeros((2, 3), np.uint64), np.array([4]))
    with pytest.raises(ValueError, match="the shape's columns"):
        population.run(SCALAR, a_run(1, 1))
    with pytest.raises(ValueError, match="allows branching"):
        population.run(FAILING["sorted and branching"], a_run(1, 1, [0]))
    with pytest.raises(IndexError):
        population.moments(2, False, False)
    population.close()
    with pytest.raises(ValueError, match="not closed"):
        population.fill(np.zeros(2, np.uint64), 1)
    assert population.read(False)[0].shape == (2, 0)


@pytest.mark.parametrize(
    "values", [[], [-3.0, -2.0], [-np.inf], [1.0, np.inf], [1.0, -np.nan, 2.0], [0.1] * 100_001]
)
def test_moments_at_the_edges(values):
    column = np.array(values, float)
    with closing(CpuBackend().open(Shape(1, len(values) + 1, False), 1)) as population:
        population.load(column.view(np.uint64)[None], np.array([len(values)]))
        found = np.ravel(population.moments(0, False, False))
    expected = [column.max(initial=-np.inf), column.sum(), (column**2).sum()]
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_python_leaves_the_room_that_the_runtime_writes_to():
    source = native.runtime_source()
    assert f" LANES = {native.LANES};" in source
    assert f" BLOCK = 1 << {native.BLOCK.bit_length() - 1}," in source
