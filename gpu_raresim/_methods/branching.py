"""Splitting and roulette without levels (LDT 2007, section 2.8)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpu_raresim import _checks
from gpu_raresim._dynamics import Process, Transition
from gpu_raresim._engine import Step, copies
from gpu_raresim._errors import ModelError
from gpu_raresim._methods.base import Method, Simulator
from gpu_raresim._methods.flow import Branch, Flow
from gpu_raresim._methods.setup import Setup
from gpu_raresim._numerics import wide
from gpu_raresim._points import Points

if TYPE_CHECKING:
    from gpu_raresim._methods.pilot import Pilot


@dataclass(frozen=True)
class Branching(Method):
    """At every step, split or kill so that each chain's weight times importance stays the same.

    Args:
        log_importance: Approximates log P(target before stop | state), up to a constant. It is
            also the sort key. By default a pilot fits it as a function of the score.
        power: The importance is raised to this power. A little above 1, it moves chains from the
            start, where they crowd, towards the target.
    """

    log_importance: Callable[..., Any] | None = None
    power: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.function("log_importance", self.log_importance, "lambda x: 2.0 * x", optional=True)
        _checks.between("power", self.power, 0)

    def _check(self, process: Process, points: Points) -> None:
        super()._check(process, points)
        if self.log_importance is None:
            self._need_score(process)

    def _tuned(self, pilot: "Pilot") -> Self:
        return replace(self, log_importance=self.log_importance or pilot.importance(self.biasing))

    def _simulator(self, setup: Setup) -> Simulator:
        return Flow(setup, equalise(setup.process, self.log_importance, power=self.power))


def equalise(
    process: Process,
    log_importance: Callable[..., Any] | None,
    window: Sequence[float] = (1.0, 1.0),
    power: float = 1.0,
) -> Callable[[Step, Transition, Any], Branch]:
    """The rule that brings weight times importance back to 1, whenever it leaves the window."""
    function = log_importance or (lambda x: 0.0)
    with np.errstate(all="ignore"):
        at_start = np.ravel(process.log_importance(function, process.starts()))[0]
    if not np.isfinite(at_start):
        raise ModelError(
            f"log_importance is {at_start} at the start. Make it finite there: it is the "
            "reference for all other states, even where the start is also a stop."
        )

    def branch(s: Step, moved: Transition, weight: Any) -> Branch:
        log = process.log_importance(function, moved.chain, ~(moved.hit | moved.lost))
        importance = wide.near_exp2(np.clip((log - at_start) * (power * wide.LOG2_E), -1e6, 1e6))
        expected = wide.plain_product(weight, importance)
        expected = np.where((expected < window[0]) | (expected > window[1]), expected, 1.0)
        factor, weight = copies.split(weight, expected)
        return Branch(factor, {"weight": weight}, guide=log)

    return branch
