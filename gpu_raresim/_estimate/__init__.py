"""From a problem to a result: check, plan, run, summarise."""

from gpu_raresim._estimate.api import estimate
from gpu_raresim._estimate.learning import learn
from gpu_raresim._estimate.plan import Plan, check, prepare, run, summarise
from gpu_raresim._estimate.regenerative import hitting_time

__all__ = ["Plan", "check", "estimate", "hitting_time", "learn", "prepare", "run", "summarise"]
