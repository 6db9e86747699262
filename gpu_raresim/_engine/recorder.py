"""Watching one replication: the engine runs a stretch of steps, and says who descends from whom."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_raresim._backends.contract import Program
from gpu_raresim._engine.ensemble import Ensemble
from gpu_raresim._numerics import wide

Table = dict[str, NDArray[Any]]


class Stretch(NamedTuple):
    """The chains after some steps. The "root" of each is the row of its ancestor before them."""

    live: Table
    arrived: Table


def record(
    ensemble: Ensemble, program: Program, starts: Mapping[str, Any], first: int, last: int
) -> Stretch:
    """Lock-steps `first` to `last - 1` from these chains. A column that they lack starts at 0."""
    count = max(np.size(column) for column in starts.values())
    given = {**starts, "root": np.arange(count)}
    columns = {name: np.broadcast_to(given.get(name, 0), count) for name in program.columns}
    ensemble.load(program.columns, columns, np.array([count]))
    ensemble.scale = np.full(1, wide.ONE)
    ensemble.advance(program, 0, dict.fromkeys(program.params, 0.0), first, last)
    return Stretch(ensemble.read(parked=False)[0], ensemble.read(parked=True)[0])
