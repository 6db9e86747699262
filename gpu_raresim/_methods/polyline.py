"""A piecewise linear function that is quick to evaluate in a kernel."""

from typing import Any

import numpy as np

_CELLS, _MOST_ERROR = 512, 0.02


class Polyline:
    """Within 0.02 of `np.interp(x, knots, values)`, which is near enough for a log importance.

    Where even cells follow the values that closely, a look-up takes the place of a search.
    """

    def __init__(self, knots: Any, values: Any) -> None:
        self._knots, self._values = np.array(knots, float), np.array(values, float)
        with np.errstate(all="ignore"):
            edges = np.linspace(self._knots[0], self._knots[-1], _CELLS + 1)
            heights = np.interp(edges, self._knots, self._values)
            error = abs(np.interp(self._knots, edges, heights) - self._values).max()
            self._gain = _CELLS / (edges[-1] - edges[0])
        self._is_even = error < _MOST_ERROR and np.isfinite(self._gain)
        self._slopes = np.diff(heights)
        self._intercepts = heights[:-1] - self._slopes * np.arange(_CELLS)

    def __call__(self, x: Any) -> Any:
        if not self._is_even:
            return np.interp(x, self._knots, self._values)
        position = np.clip((x - self._knots[0]) * self._gain, 0, _CELLS - 1e-9)
        with np.errstate(invalid="ignore"):  # NaN reads any cell, and comes out as NaN
            cell = position.astype(np.int64)
        intercept, slope = (np.take(t, cell, mode="clip") for t in (self._intercepts, self._slopes))
        return intercept + slope * position
