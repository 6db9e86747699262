"""One step from given states with given draws, as a rule on the engine."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpu_raresim._compiler import cast
from gpu_raresim._dynamics import Columns
from gpu_raresim._dynamics.choice import Given, Numbered
from gpu_raresim._engine import Floats, Move, Step
from gpu_raresim._engine.recorder import Table
from gpu_raresim._model.state import BOOL, FLOAT, INT
from gpu_raresim._numerics import normal
from gpu_raresim._pilots.applying import Applying

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot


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
        self._process, self._by_jumps = pilot.process(), by_jumps
        dtypes = [INT, FLOAT] if by_jumps else [FLOAT] * self._process.uniforms
        self._draws = {f"z{j}": dtype for j, dtype in enumerate(dtypes)}
        self._apply = Applying(pilot, self._rule, self._process.columns | _OUTCOMES | self._draws)

    def __call__(self, chains: Columns, draws: Sequence[Any]) -> Stepped:
        """There is a row of `draws` for each uniform, and a column for each chain."""
        found = self._apply({**chains, **dict(zip(self._draws, draws, strict=True))})
        after = {name: found[name] for name in self._process.columns}
        return Stepped(after, *(found[name] for name in _OUTCOMES))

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
