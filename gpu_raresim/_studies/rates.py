"""The slope of log variance against log n, with an interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fit:
    """log y = intercept + slope log n, with a 95% interval for the slope."""

    slope: float
    low: float
    high: float
    intercept: float


def fit_rate(
    sizes: Sequence[int], logs: Sequence[float], samples: Sequence[np.ndarray]
) -> Fit | None:
    """Fit a line to `logs`, each the log of the variance of its sample plus a known term.

    The interval comes from the noise of each variance, which grows with the sample's kurtosis,
    and is widened if the points stray from the line by more than that noise explains.
    """
    from scipy.special import polygamma, stdtrit

    if len(sizes) < 2:
        return None
    x, y = np.log(np.array(sizes, dtype=float)), np.array(logs)
    counts = np.array([len(sample) for sample in samples])
    # A small sample understates its kurtosis, so take no less noise than normal data would give.
    normal_noise = polygamma(1, (counts - 1) / 2)
    kurtosis = np.array([_kurtosis(sample) for sample in samples])
    noise = np.maximum(normal_noise, (kurtosis - (counts - 3) / (counts - 1)) / counts)
    # Weights that followed the kurtosis would favour the samples that missed their outliers.
    weights = 1 / normal_noise
    centred = x - np.average(x, weights=weights)
    influence = weights * centred / (weights @ centred**2)
    slope = float(influence @ y)
    intercept = float(np.average(y - slope * x, weights=weights))
    spread = float(influence**2 @ noise)
    if len(x) > 2:
        spread *= max(1, np.sum((y - intercept - slope * x) ** 2 / noise) / (len(x) - 2))
    half = float(stdtrit(np.sum(counts - 1), 0.975)) * math.sqrt(spread)
    return Fit(slope, slope - half, slope + half, intercept)


def _kurtosis(sample: np.ndarray) -> float:
    squares = ((sample - sample.mean()) / sample.std()) ** 2
    return float(np.mean(squares**2))
