"""One step from given states with given draws, as a rule on the engine."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import cast
from gpu_raresim._dynamics import Columns
from gpu_raresim._dynamics.choice import Given, Numbered
from gpu_raresim._engine import Ensemble, Floats, Move, Program, Shape, Step
from gpu_raresim._engine.recorder import Table
from gpu_raresim._model.state import BOOL, FLOAT, INT
from gpu_raresim._numerics import normal
from gpu_raresim._pilots.driving import Driven
from gpu_raresim._points import NO_POINTS

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

_NUMBERS_AT_ONCE, _CHAINS_AT_ONCE = 2**21, 2**14
_WORTH_A_KERNEL = 4e8
"""Instructions. Until it has been asked for so many, the rule runs on NumPy, with no kernel."""
_EACH_UNIFORM = 150


class Stepped(NamedTuple):
    """For each chain."""

    chains: Table
    ratio: Floats  # the model's own likelihood ratio
    paid: Floats  # 0 unless the path arrives
    lasted: Floats  # where a payoff accrues: for how long the state before the step earned it
    ended: np.ndarray


_OUTCOMES = {"ratio": FLOAT, "paid": FLOAT, "lasted": FLOAT, "ended": BOOL}


class Stepping:
    """The draws are the step's normal scores; or, `by_jumps`, a jump's number and its wait."""

    def __init__(self, pilot: "Pilot", *, by_jumps: bool = False) -> None:
        self._pilot, self._process, self._by_jumps = pilot, pilot.process(), by_jumps
        dtypes = [INT, FLOAT] if by_jumps else [FLOAT] * self._process.uniforms
        self._draws = {f"z{j}": dtype for j, dtype in enumerate(dtypes)}
        self._columns = self._process.columns | _OUTCOMES | self._draws
        self._work = 0.0

    def __call__(self, chains: Columns, draws: Sequence[Any]) -> Stepped:
        """There is a row of `draws` for each uniform, and a column for each chain."""
        process, count = self._process, len(chains["x0"])
        self._work += count * (process.cost + _EACH_UNIFORM * len(draws))
        given = {**chains, **dict(zip(self._draws, draws, strict=True))}
        most = min(max(_NUMBERS_AT_ONCE // len(self._columns), 256), _CHAINS_AT_ONCE)
        parts = [
            {name: x[first : first + most] for name, x in given.items()}
            for first in range(0, count, most)
        ]

        def work(ensemble: Ensemble) -> list[Table]:
            return [self._advanced(ensemble, part) for part in parts]

        shape = Shape(len(self._columns), max(min(count, most), 1), branches=False)
        run = Driven(shape, [self._program], work)
        self._pilot.simulate(run, on_host=self._work < _WORTH_A_KERNEL)
        found = {
            name: np.concatenate([np.zeros(0, dtype), *(part[name] for part in run.found)])
            for name, dtype in (process.columns | _OUTCOMES).items()
        }
        outcomes = [found.pop(name) for name in _OUTCOMES]
        return Stepped(found, *outcomes)

    def _advanced(self, ensemble: Ensemble, given: Table) -> Table:
        count = len(given["x0"])
        blank = dict.fromkeys(_OUTCOMES, np.zeros(count))
        ensemble.load(self._columns, given | blank, np.array([count]))
        ensemble.advance(self._program, 0, {}, 0, 1)
        return ensemble.read(parked=False)[0]

    @cached_property
    def _program(self) -> Program:
        return Program(self._rule, self._columns, NO_POINTS)

    def _rule(self, s: Step) -> Move:
        process, draws = self._process, [s.chain[name] for name in self._draws]
        if self._by_jumps:
            u = [Given(Numbered((), draws[0]), draws[1]), 0.5][: process.uniforms]
        else:
            u = list(normal.uniforms(draws))
        moved = process.step({name: s.chain[name] for name in process.columns}, u)
        paid: Any = 0.0
        if not process.form.accrues or process.pays_once:
            paid = np.where(moved.hit, process.paid(moved.chain, moved.hit), 0.0)
        outcomes = {
            "ratio": 1.0 if moved.ratio is None else moved.ratio,
            "paid": cast(paid, FLOAT),
            "lasted": 0.0 if moved.lasted is None else moved.lasted,
            "ended": moved.hit | moved.lost,
        }
        return Move({**s.chain, **moved.chain, **outcomes})
