"""Point sets, and the sorts that match chains to them."""

from gpu_raresim._points.sets import (
    NO_POINTS,
    Classical,
    Lattice,
    MonteCarlo,
    Points,
    Sobol,
    Stratified,
    resolve,
)

__all__ = [
    "NO_POINTS",
    "Classical",
    "Lattice",
    "MonteCarlo",
    "Points",
    "Sobol",
    "Stratified",
    "resolve",
]
