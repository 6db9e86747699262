"""What a user gets back."""

from gpu_raresim._results.hitting_time import HittingTime
from gpu_raresim._results.result import Level, Result
from gpu_raresim._results.summary import Summary

__all__ = ["HittingTime", "Level", "Result", "Summary"]
