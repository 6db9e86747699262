"""Inverse CDFs: each turns a uniform in (0, 1) into a draw, traced or not."""

from typing import Any

import numpy as np

from gpu_raresim._tracing import cast

__all__ = ["choice", "exponential", "normal"]


def normal(u: Any, mean: Any = 0.0, std: Any = 1.0) -> Any:
    from scipy.special import ndtri

    return mean + std * ndtri(u)


def exponential(u: Any, rate: Any = 1.0) -> Any:
    return -np.log1p(-u) / rate


def choice(u: Any, weights: Any) -> Any:
    sums = [cast(weights[0], np.float64)]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    point = u * sums[-1]
    return sum((cast(partial <= point, np.int64) for partial in sums[:-1]), cast(u < 0, np.int64))
