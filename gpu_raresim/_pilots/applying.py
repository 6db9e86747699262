"""A rule that is applied once to each of some given chains, on the engine."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from gpu_raresim._dynamics import Columns
from gpu_raresim._engine import Ensemble, Move, Program, Shape, Step
from gpu_raresim._engine.recorder import Table
from gpu_raresim._pilots.driving import Driven
from gpu_raresim._points import NO_POINTS

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

_NUMBERS_AT_ONCE, _CHAINS_AT_ONCE = 2**21, 2**14
_WORTH_A_KERNEL = 4e8
"""Instructions. Until it has been asked for so many, the rule runs on NumPy, with no kernel."""
_EACH_UNIFORM = 150


class Applying:
    """The rule takes about one step of the model. Its chains have these `columns`."""

    def __init__(
        self, pilot: "Pilot", rule: Callable[[Step], Move], columns: Mapping[str, np.dtype]
    ) -> None:
        self._pilot, self._columns, self._work = pilot, dict(columns), 0.0
        self._program = Program(rule, self._columns, NO_POINTS)

    def __call__(self, given: Columns) -> Table:
        """All columns afterwards. Those that are not given begin as 0."""
        process, count = self._pilot.process(), len(given["x0"])
        self._work += count * (process.cost + _EACH_UNIFORM * process.uniforms)
        whole = dict.fromkeys(self._columns, np.zeros(count)) | dict(given)
        most = min(max(_NUMBERS_AT_ONCE // len(self._columns), 256), _CHAINS_AT_ONCE)
        parts = [
            {name: x[first : first + most] for name, x in whole.items()}
            for first in range(0, count, most)
        ]

        def work(ensemble: Ensemble) -> list[Table]:
            return [self._advanced(ensemble, part) for part in parts]

        shape = Shape(len(self._columns), max(min(count, most), 1), branches=False)
        run = Driven(shape, [self._program], work)
        self._pilot.simulate(run, on_host=self._work < _WORTH_A_KERNEL)
        return {
            name: np.concatenate([np.zeros(0, dtype), *(part[name] for part in run.found)])
            for name, dtype in self._columns.items()
        }

    def _advanced(self, ensemble: Ensemble, given: Table) -> Table:
        ensemble.load(self._columns, given, np.array([len(given["x0"])]))
        ensemble.advance(self._program, 0, {}, 0, 1)
        return ensemble.read(parked=False)[0]
