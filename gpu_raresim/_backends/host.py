"""What the backends that keep chains in host memory have in common."""

import math
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpu_raresim._backends.contract import Floats, Moments
from gpu_raresim._numerics.wide import plain_product

MAX_THREADS = 1024
_CGROUP = Path("/sys/fs/cgroup")


def moments(columns: Iterable[Floats], wide: bool) -> Moments:
    """The moments of one column, given its values in each replication."""
    rows = []
    for values in columns:
        maximum = values.max(initial=-np.inf)
        plain = plain_product(values, -np.floor(maximum)) if wide and len(values) else values
        with np.errstate(over="ignore", invalid="ignore"):
            rows.append((maximum, plain.sum(), np.einsum("i,i", plain, plain)))
    return Moments(*np.array(rows).T)


def available_memory() -> int:
    """Bytes that this process may take, under the machine's, a container's and its own limits."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for cgroup in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int((_CGROUP / cgroup).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def usable_cores() -> int:
    """Those in this process's affinity, but no more than a container's quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(ValueError, OSError):
            quota, period = " ".join((_CGROUP / name).read_text() for name in names).split()
            limits.append(math.ceil(int(quota) / int(period)) if int(quota) > 0 else MAX_THREADS)
    return min(limits)
