"""What a rule says about a chain's future: how many copies, and with what weight."""

from typing import Any

import numpy as np

from gpu_raresim._backends.contract import ONE_COPY, PARK
from gpu_raresim._numerics import wide

MOST = 4095.0


def rounded(expected: Any) -> Any:
    """The nearest number of expected copies that the engine can give exactly. It is never 0.

    Dividing the weight by this, not by `expected`, is what keeps every estimator unbiased.
    """
    return np.rint(np.clip(expected * ONE_COPY, 1.0, MOST * ONE_COPY)) * (1 / ONE_COPY)


def split(weight: Any, expected: Any) -> tuple[Any, Any]:
    """The copies and the new weight of a chain that should have `expected` copies."""
    copies = rounded(expected)
    return copies, wide.over(weight, copies)


def fate(parks: Any, lost: Any, copies: Any = 1.0) -> Any:
    """The `copies` of a Move."""
    return np.where(parks, float(PARK), np.where(lost, 0.0, copies * ONE_COPY))


def capacity(n: int, *, elastic: bool) -> int:
    """Room for a population that starts at n. An elastic one has no rule that holds it near n.

    It depends on n alone, never on the machine, so that a seed gives one result everywhere.
    """
    return n + n // 4 + (min(7 * n, 2**22) if elastic else 0) + min(256 * n, 4096)
