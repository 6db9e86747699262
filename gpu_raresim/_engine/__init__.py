"""The engine as the methods see it. They import nothing from the backends themselves."""

from gpu_raresim._backends.contract import Backend, Counts, Floats, Move, Program, Shape, Step
from gpu_raresim._engine.ensemble import Ensemble

__all__ = ["Backend", "Counts", "Ensemble", "Floats", "Move", "Program", "Shape", "Step"]
