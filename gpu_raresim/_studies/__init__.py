"""Convergence studies: problems x methods x point sets x n, stored task by task."""

from gpu_raresim._studies.results import Study
from gpu_raresim._studies.run import study

__all__ = ["Study", "study"]
