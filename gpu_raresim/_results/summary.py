"""The mean and the error of independent replications, at any magnitude."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpu_raresim._methods import Replication


@dataclass(frozen=True)
class Summary:
    """Replications in units of exp(log_unit), which is 1 unless their values underflow."""

    scaled: np.ndarray
    log_unit: float

    @classmethod
    def of(cls, replications: Sequence[Replication]) -> "Summary":
        values = np.array([r.value for r in replications])
        logs = np.array([r.log_value for r in replications])
        if np.abs(values).max() > 1e-290 or not np.isfinite(logs.max()):
            return cls(values, 0.0)
        return cls(np.exp(logs - logs.max()), float(logs.max()))

    @property
    def mean(self) -> float:
        return float(self.scaled.mean())

    @property
    def stderr(self) -> float:
        """NaN where the replications cannot tell: there is only one, or none saw the event."""
        size = np.abs(self.scaled).max()
        if len(self.scaled) < 2 or size == 0:
            return math.nan
        return float((self.scaled / size).std(ddof=1) * size / math.sqrt(len(self.scaled)))

    @property
    def half_width(self) -> float:
        """Of the 95% Student interval."""
        return student_factor(len(self.scaled)) * self.stderr

    @property
    def relative_half_width(self) -> float:
        return self.half_width / abs(self.mean) if self.mean else math.nan

    @property
    def log_mean(self) -> float:
        if self.mean <= 0:
            return -math.inf if self.mean == 0 else math.nan
        return math.log(self.mean) + self.log_unit


def student_factor(replications: float) -> float:
    """How many standard errors a 95% interval reaches to each side.

    With t = sqrt(freedom) tan(angle), the angle has a density in proportion to a power of its
    cosine. Newton's method inverts that in far less time than it takes to import SciPy.
    """
    freedom = replications - 1
    if not freedom >= 1:
        return math.nan
    half = math.exp(math.lgamma(freedom / 2) - math.lgamma(freedom / 2 + 0.5)) * math.pi**0.5 / 2
    nodes, weights = _quadrature()
    angle = math.atan(1.96 / math.sqrt(freedom))
    for _ in range(8):
        mass = angle * (weights @ np.cos(angle * nodes) ** (freedom - 1))
        angle += (0.95 * half - mass) / math.cos(angle) ** (freedom - 1)
    return math.sqrt(freedom) * math.tan(angle)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return (nodes + 1) / 2, weights / 2
