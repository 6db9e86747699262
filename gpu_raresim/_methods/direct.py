"""Simulation without splitting."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Ensemble, Move, Program, Step
from gpu_raresim._errors import ModelError
from gpu_raresim._methods.base import Method, Simulator
from gpu_raresim._methods.flow import Flow
from gpu_raresim._methods.replication import Replication
from gpu_raresim._methods.setup import Setup
from gpu_raresim._model import Expectation
from gpu_raresim._model.state import FLOAT
from gpu_raresim._numerics import wide
from gpu_raresim._points import Points, Sobol


@dataclass(frozen=True)
class Direct(Method):
    """Follow n chains to their end. With `biasing`, this is plain importance sampling."""

    def _check(self, process: Process, points: Points) -> None:
        pass

    def _default_points(self, process: Process) -> Points:
        return Sobol()

    def _simulator(self, setup: Setup) -> Simulator:
        problem = setup.process.problem
        return FixedSteps(setup, problem) if isinstance(problem, Expectation) else Flow(setup, None)


class FixedSteps:
    """Takes a fixed number of steps, then averages the payoff."""

    def __init__(self, setup: Setup, problem: Expectation) -> None:
        self._setup, self._problem = setup, problem
        self._columns = ({"weight": FLOAT} if setup.process.weighted else {}) | setup.columns
        self.shape = setup.shape(self._columns, setup.n, branches=False)
        # The payoff takes the place of the first column, so no column is carried for it.
        results = {"payoff": FLOAT} | dict(list(self._columns.items())[1:])
        self.programs: tuple[Program, ...] = (
            setup.program(self._move, self._columns),
            replace(setup.program(self._pay, self._columns, steps=False), results=results),
        )

    def _move(self, s: Step) -> Move:
        moved = self._setup.step(s)
        chain = moved.chain
        if moved.ratio is not None:
            chain["weight"] = wide.times(s.chain["weight"], moved.ratio)
        return Move(chain, keys=self._setup.keys(chain, True, weight=chain.get("weight")))

    def _pay(self, s: Step) -> Move:
        state = self._setup.process.state(s.chain)
        payoff = state.number("payoff", self._problem.payoff(state.packed()))
        state.fail_if(np.isinf(payoff), "payoff is infinite in the state {state}; keep it finite.")
        if "weight" in s.chain:
            payoff = payoff * wide.plain_product(s.chain["weight"], wide.ONE)
        return Move({**s.chain, "payoff": payoff})

    def simulate(self, ensemble: Ensemble) -> list[Replication]:
        n, (move, pay) = self._setup.n, self.programs
        ensemble.fill(self._columns, self._setup.process.start, n)
        ensemble.advance(move, 0, {}, 0, self._problem.steps)
        ensemble.regroup(pay, 1, {})
        _, total, squares = ensemble.moments("payoff", parked=False)
        if not np.isfinite(total).all():
            raise ModelError("The sum of the payoffs overflows. Scale the payoff down.")
        with np.errstate(all="ignore"):
            concentration = np.nan_to_num(squares / total**2, posinf=0.0)
        return [
            Replication(mean, _log(mean), steps, concentration=c)
            for mean, steps, c in zip(
                (total / n).tolist(), ensemble.steps.tolist(), concentration.tolist(), strict=True
            )
        ]


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan
