"""From a problem to a result: check, plan, run, summarise."""

from gpu_raresim._estimate.api import estimate
from gpu_raresim._estimate.plan import Plan, check, prepare, run, summarise
from gpu_raresim._methods import Replication

__all__ = ["Plan", "Replication", "check", "estimate", "prepare", "run", "summarise"]
