"""From a problem to fits of its log importance."""

import logging
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_raresim._errors import BackendError, TraceError
from gpu_raresim._learning.fit import LearnedImportance
from gpu_raresim._learning.interpolation import Interpolation
from gpu_raresim._learning.tabulation import tabulate
from gpu_raresim._methods import Pilot
from gpu_raresim._points import Points

T = TypeVar("T")
_STATES = 2**15
_log = logging.getLogger("gpu_raresim")


class Lessons(NamedTuple):
    fits: list[LearnedImportance]  # the most promising first
    exact: bool  # there is one fit, and it solves the one-step equation wherever that matters
    failures: list[Exception]


def fit_importance(pilot: Pilot, n: int, points: Points) -> Lessons:
    """Fit the importance, with an effort that suits a run of n chains."""
    effort, failures = float(np.clip((n / 2**14) ** 0.25, 0.5, 2.0)), []

    def attempt(work: Callable[[], T]) -> T | None:
        # Learning visits states so unlikely that a sound model may fail there, and pairs states
        # with clocks that they never meet. A fault that matters shows again in the real run.
        try:
            with np.errstate(all="ignore"):
                return work()
        except (TraceError, BackendError, MemoryError):
            raise
        except Exception as error:
            _log.debug("gpu-raresim: a fit was given up.", exc_info=True)
            failures.append(error)
            return None

    table = attempt(lambda: tabulate(pilot, int(_STATES * effort)))
    if table and table.complete:
        return Lessons([table.fit], True, failures)
    fits = attempt(Interpolation(pilot, points, effort).fits) or []
    return Lessons([table.fit, *fits] if table else fits, False, failures)
