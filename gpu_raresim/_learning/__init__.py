"""Learning the importance function from pilots, and choosing a method by trials."""

from gpu_raresim._learning.choice import best_fit, choose
from gpu_raresim._learning.fit import LearnedImportance
from gpu_raresim._learning.learner import Learner
from gpu_raresim._learning.trials import Contest

__all__ = ["Contest", "LearnedImportance", "Learner", "best_fit", "choose"]
