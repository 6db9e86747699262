"""A pilot's own work with an ensemble, as something that the engine can simulate."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from gpu_raresim._engine import Ensemble, Program, Shape
from gpu_raresim._simulation import Replication

T = TypeVar("T")


class Driven(Generic[T]):
    """After the run, `found` holds what the work gave."""

    def __init__(
        self, shape: Shape, programs: Sequence[Program], work: Callable[[Ensemble], T]
    ) -> None:
        self.shape, self.programs, self._work = shape, tuple(programs), work

    def simulate(self, ensemble: Ensemble) -> list[Replication]:
        self.found = self._work(ensemble)
        return [Replication(0.0, -math.inf, steps) for steps in ensemble.steps.tolist()]
