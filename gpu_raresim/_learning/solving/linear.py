"""Sparse linear algebra for chains."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gpu_raresim import _clock
from gpu_raresim._engine import Floats

Sparse = Any
_MOST_DENSE, _FILLS = 6000, 0.02
"""A system with this share of its entries fills in under elimination, so LAPACK is quicker."""
_CUBES_A_SECOND, _ENTRIES_A_SECOND, _DENSE_CUBES_A_SECOND = 1e8, 2e7, 5e10
"""Measured on lattices: of the width cubed, the width times the rows, and the rows cubed."""
_MOST_SECONDS, _SHARE_OF_THE_TIME = 30.0, 0.3
_HUB = 10
"""A row with so many times the usual entries is eliminated last, and hardly adds to the width."""


def matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """Entries that share a place are added."""
    return csr_array((values, (rows, columns)), shape=shape)


def by_rows(values: Any, columns: Any, starts: Any, width: int) -> Sparse:
    """Row i holds the entries from `starts[i]` up to `starts[i + 1]`."""
    return csr_array((values, columns, starts), shape=(len(starts) - 1, width))


def diagonal(values: np.ndarray) -> Sparse:
    return by_rows(values, np.arange(len(values)), np.arange(len(values) + 1), len(values))


def sums(group: Any, values: Any, groups: int) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def affords(system: Sparse, times: float = 1.0) -> bool:
    """Whether there is time to factorise such a system so often. Once begun, that cannot stop."""
    count = system.shape[0]
    if _is_dense(system):
        seconds = count**3 / _DENSE_CUBES_A_SECOND
    else:
        width = _width(system)
        seconds = width**3 / _CUBES_A_SECOND + width * count / _ENTRIES_A_SECOND
    return bool(times * seconds < min(_MOST_SECONDS, _SHARE_OF_THE_TIME * _clock.seconds_left()))


def _width(system: Sparse) -> int:
    """The most rows that elimination in Cuthill and McKee's order has begun and not ended."""
    links = csr_array(abs(system) + abs(system.T) + diagonal(np.ones(system.shape[0])))
    entries = np.diff(links.indptr)
    usual = np.flatnonzero(entries <= _HUB * np.median(entries))
    links = links[usual][:, usual]
    turn = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
    begun = np.minimum.reduceat(turn[links.indices], links.indptr[:-1])
    widths = np.cumsum(np.bincount(begun, minlength=len(usual)) - 1)
    return int(widths.max()) + len(entries) - len(usual)


def _is_dense(system: Sparse) -> bool:
    count = system.shape[0]
    return bool(count <= _MOST_DENSE and system.nnz > _FILLS * count * count)


def solver(system: Sparse, *, dominant: bool) -> Callable[[Floats], Floats]:
    """Factorise a system. Raises LinAlgError if it is singular.

    A `dominant` one, such as I - P, is eliminated without pivoting. That keeps even the smallest
    entries of a positive solution accurate.
    """
    if _is_dense(system):
        # LAPACK pivots by rows, and so leaves the transpose of a dominant system in order.
        lu, pivots, singular = linalg.lapack.dgetrf(system.toarray().T, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("The system is singular.")
        return lambda right: linalg.lu_solve((lu, pivots), right, trans=1, check_finite=False)
    try:
        threshold = 0.0 if dominant else 0.01
        factors = splu(system.tocsc(), "COLAMD", threshold, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return factors.solve
