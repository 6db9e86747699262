"""Rare-event probabilities of Markov chains by splitting and array-RQMC, on GPUs and CPUs."""

from gpu_raresim import catalog, dist, plot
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
