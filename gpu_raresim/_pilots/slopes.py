"""Derivatives of one step by its normal scores, as a rule on the engine."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_raresim._compiler import Gradient
from gpu_raresim._dynamics import Columns, Transition
from gpu_raresim._engine import Floats, Move, Step
from gpu_raresim._model.state import FLOAT
from gpu_raresim._numerics import normal
from gpu_raresim._pilots.applying import Applying

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

Outcome = Callable[[Transition, Sequence[Any]], Any]
"""A float for each chain, from a step and from some further floats of that chain."""


class Slopes:
    """Those of an outcome of the step, which takes so many `further` floats.

    Raises:
        TraceError: If the step has no derivative, as a black box or a long loop has not.
    """

    def __init__(self, pilot: "Pilot", outcome: Outcome, further: int) -> None:
        process = pilot.process()
        self._scores = [f"z{j}" for j in range(process.uniforms)]
        self._further = [f"w{j}" for j in range(further)]
        columns = dict.fromkeys(self._scores + self._further, FLOAT) | process.columns

        def function(given: list[Any]) -> Any:
            named = dict(zip(columns, given, strict=True))
            u = normal.uniforms([named[name] for name in self._scores])
            moved = process.step({name: named[name] for name in process.columns}, u)
            return outcome(moved, [named[name] for name in self._further])

        gradient = Gradient(function, list(columns.values()), range(process.uniforms))

        def rule(s: Step) -> Move:
            slopes = gradient([s.chain[name] for name in columns])
            return Move({**s.chain, **dict(zip(self._scores, slopes, strict=True))})

        self._apply = Applying(pilot, rule, columns)

    def __call__(self, chains: Columns, scores: Floats, further: Floats) -> Floats:
        """By chain. The model's checks are left out, so these steps must have passed them."""
        given = zip(self._scores + self._further, [*scores.T, *further.T], strict=True)
        found = self._apply({**chains, **dict(given)})
        return np.column_stack([found[name] for name in self._scores])
