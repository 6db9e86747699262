"""Weight windows (L'Ecuyer and Tuffin, 2006, section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gpu_raresim import _checks
from gpu_raresim._dynamics import Process
from gpu_raresim._errors import InputError
from gpu_raresim._methods.base import Tuner
from gpu_raresim._methods.branching import Branching, equalise
from gpu_raresim._points import Points
from gpu_raresim._simulation import Setup, Simulator
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.levels import Levels, checked_levels, known
from gpu_raresim._simulation.stages import Stages

_DEFAULT_WINDOW = (0.5, 2.0)


@dataclass(frozen=True)
class WeightWindows(Branching):
    """Split or kill a chain when its weight, likelihood ratio included, strays too far.

    Args:
        log_importance: The logarithm of the function that each weight is multiplied by. By
            default a pilot fits it as a function of the score.
        window: The range, relative to the start, in which that product is left alone.
        on: What the function stands for. "importance": P(target before stop | state), so the
            window also pushes chains on. "ratio": the mean likelihood ratio still to come on
            paths that hit, so the window only evens out the ratios.
        fixed: Keep the live and the arrived chains at n in all. Otherwise their number is free.
        levels: Intermediate scores, or their number. Chains then wait at each level, and are
            evened out, back to n, only there.
        power: As for `Branching`.
    """

    window: Sequence[float] = _DEFAULT_WINDOW
    on: str = "importance"
    fixed: bool = False
    levels: Levels = None

    def __post_init__(self) -> None:
        super().__post_init__()
        window = _checks.reals("window", self.window)
        if len(window) != 2 or not 0 < window[0] <= 1 <= window[1]:
            raise InputError(f"window must be (low, high) with 0 < low <= 1 <= high; got {window}.")
        _checks.one_of("on", self.on, ("importance", "ratio"))
        _checks.one_of("fixed", self.fixed, (True, False))
        object.__setattr__(self, "window", window)
        object.__setattr__(self, "levels", checked_levels(self.levels))
        if self.levels is not None and window != _DEFAULT_WINDOW:
            raise InputError("With levels, weights are evened out in full. Leave window out.")
        if self.levels is not None and self.power != 1:
            raise InputError("With levels, power must be 1. Scale log_importance instead.")

    def _check(self, process: Process, points: Points) -> None:
        super()._check(process, points)
        if self.levels is not None:
            self._need_score(process)
        if self.on == "ratio" and not process.weighted:
            raise InputError(
                'on="ratio" needs importance sampling: pass biasing=, or use on="importance".'
            )

    def _keeps_paths(self) -> bool:
        return self.levels is not None

    def _tuned(self, pilot: Tuner) -> Self:
        function = self.log_importance or pilot.importance(self.biasing, ratio=self.on == "ratio")
        levels = None if self.levels is None else pilot.levels(self.levels, self.biasing)
        return replace(self, log_importance=function, levels=levels)

    def _simulator(self, setup: Setup) -> Simulator:
        if self.levels is None:
            rule = equalise(setup.process, self.log_importance, self.window, self.power)
            return Flow(setup, rule, hold=self.fixed)
        levels = known(self.levels)
        sizes = [setup.n] * (len(levels) + 1)
        return Stages(setup, levels, sizes, log_importance=self.log_importance)
