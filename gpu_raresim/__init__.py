"""Rare-event probabilities of Markov chains by splitting and array-RQMC, on GPUs and CPUs."""

import importlib as _importlib
import typing as _typing

from gpu_raresim import catalog, dist
from gpu_raresim._dynamics import (
    BalancedBiasing,
    DistanceBiasing,
    ImportanceBiasing,
    InverseBiasing,
    NoLoopBiasing,
    Rates,
)
from gpu_raresim._errors import BackendError, InputError, ModelError, RaresimError, TraceError
from gpu_raresim._estimate import estimate
from gpu_raresim._estimate.hitting_time import hitting_time
from gpu_raresim._estimate.learn import learn
from gpu_raresim._learning import LearnedImportance
from gpu_raresim._methods import (
    AdaptiveSplitting,
    Branching,
    Direct,
    FixedEffort,
    FixedSplitting,
    Restart,
    WeightWindows,
)
from gpu_raresim._model import Chain, Expectation, Hitting, Jump, JumpChain
from gpu_raresim._points import Classical, Lattice, MonteCarlo, Sobol, Stratified
from gpu_raresim._results import Result
from gpu_raresim._results.hitting_time import HittingTime

if _typing.TYPE_CHECKING:
    from gpu_raresim import plot
    from gpu_raresim._studies import Study, study

__all__ = [
    "AdaptiveSplitting",
    "BackendError",
    "BalancedBiasing",
    "Branching",
    "Chain",
    "Classical",
    "Direct",
    "DistanceBiasing",
    "Expectation",
    "FixedEffort",
    "FixedSplitting",
    "Hitting",
    "HittingTime",
    "ImportanceBiasing",
    "InputError",
    "InverseBiasing",
    "Jump",
    "JumpChain",
    "Lattice",
    "LearnedImportance",
    "ModelError",
    "MonteCarlo",
    "NoLoopBiasing",
    "RaresimError",
    "Rates",
    "Restart",
    "Result",
    "Sobol",
    "Stratified",
    "Study",
    "TraceError",
    "WeightWindows",
    "catalog",
    "dist",
    "estimate",
    "hitting_time",
    "learn",
    "plot",
    "study",
]


def __getattr__(name: str) -> _typing.Any:
    """Load on first use what a single estimate does not need, to keep the start quick."""
    if name == "plot":
        return _importlib.import_module("gpu_raresim.plot")
    if name in ("Study", "study"):
        return getattr(_importlib.import_module("gpu_raresim._studies"), name)
    if name == "__version__":
        return _importlib.import_module("gpu_raresim._installation").version()
    raise AttributeError(f"module 'gpu_raresim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
