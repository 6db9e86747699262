"""Learning the importance function from pilots, and choosing a method by trials."""

from gpu_raresim._learning.choice import Contest, choose
from gpu_raresim._learning.fit import LearnedImportance

__all__ = ["Contest", "LearnedImportance", "choose"]
