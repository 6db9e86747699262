"""Derivatives by the likelihood ratio (Glynn, 1990), for parameters of rates or laws."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_raresim import _compiler
from gpu_raresim._dynamics import Process, laws
from gpu_raresim._errors import TraceError
from gpu_raresim._estimate import fingerprint
from gpu_raresim._estimate.plan import Plan
from gpu_raresim._methods import Direct
from gpu_raresim._methods.supplemented import Supplemented
from gpu_raresim._model import Chain, Problem
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.scored import Nudged, ScoredJumps, ScoredSteps

_SMALLEST = 1e-250
"""Scores are summed with plain weights, which must not underflow."""


@dataclass(frozen=True)
class ScoredPlan(Plan):
    """After the answer, a replication gives its derivative by the log of each nudged parameter."""

    nudged: tuple[Nudged, ...] = ()

    def process(self) -> Process:
        process = super().process()
        return (ScoredJumps if process.has_jumps else ScoredSteps)(process, self.nudged)


class Ratios:
    """Tells which neighbours of a plan's problem differ from it in their rates or laws alone."""

    def __init__(self, plan: Plan, answer: Any) -> None:
        self._plan, self._process = plan, plan.process()
        process, chain = self._process, self._process.form.chain
        is_plain = isinstance(chain, Chain) and not (process.weighted or process.layout.drawn)
        self._is_open = bool(
            type(plan) is Plan
            and plan.known is None
            and (process.has_jumps or is_plain)
            and not (process.form.accrues or process.black_box)
            and not isinstance(plan.method, Supplemented)
            and (isinstance(plan.method, Direct) or isinstance(plan.simulator(), Flow))
            and abs(answer) > _SMALLEST
        )

    def alone_differ(self, problem: Problem) -> bool:
        if self._is_open and fingerprint.settings(problem) == fingerprint.settings(
            self._plan.problem
        ):
            with suppress(TraceError):
                return bool(self._own_moves and self._moves(problem) == self._own_moves)
        return False

    def scoring(self, nudged: tuple[Nudged, ...]) -> ScoredPlan:
        return ScoredPlan(**replace(self._plan).__getstate__(), nudged=nudged)

    @cached_property
    def _own_moves(self) -> Any:
        return self._moves(self._plan.problem)

    def _moves(self, problem: Problem) -> Any:
        """A digest of where each jump or draw leads, of where paths end, and of what they pay."""
        process = Process(problem._form(), self._process.layout, None, None)
        form, shape = process.form, list[Any]()
        if isinstance(form.chain, Chain) and not (
            shape := [*filter(None, [laws.skeleton(form.chain, process.layout)])]
        ):
            return None

        def moves(columns: list[Any]) -> list[Any]:
            chain = dict(zip(process.fields, columns, strict=True))
            found = [process.state(chain).test("stop", x) for x in (form.target, form.stop) if x]
            found += process.payoffs(chain, False)
            for changes in process.exits(chain).changes if process.has_jumps else ():
                shape.append(list(changes))
                found += changes.values()
            shape.append([np.asarray(x).tolist() for x in found if not _compiler.is_traced(x)])
            return found

        graph = _compiler.evaluator(moves, process.layout.dtypes, is_inlined=True).graph
        return graph.digest, shape
