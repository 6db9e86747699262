"""Which tables a fit has, and where their knots lie."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats
from gpu_raresim._learning.equation import Form
from gpu_raresim._learning.fit import LEFT, SCORE, Axis, Coordinates, Source
from gpu_raresim._learning.successors import Chains, size

_KNOTS_BY_DIMENSION = (2, 64, 24, 10)
_MOST_FLAGS, _MOST_TERMS, _TERM_KNOTS = 3, 32, 7
_PACKED = 2**32
"""An integer field with a wider range holds packed bits, and no table can follow it."""


def coordinates(process: Process, chains: Chains, sources: Sequence[Source]) -> Coordinates:
    def read(source: Source) -> Floats:
        if source == SCORE:
            return np.broadcast_to(process.score(chains), size(chains))
        return process.left(chains) if source == LEFT else chains[process.fields[int(source)]]

    return {source: np.clip(read(source) + 0.0, -1e150, 1e150) for source in sources}


def clock(process: Process) -> list[Source]:
    return [LEFT] if process.time_limit or process.horizon else []


def varying_fields(process: Process, chains: Chains) -> list[Source]:
    spans = ((chains[name].dtype.kind, np.ptp(chains[name] + 0.0)) for name in process.fields)
    return [i for i, (kind, s) in enumerate(spans) if s > 0 and (kind == "f" or s < _PACKED)]


def _is_flag(process: Process, source: Source) -> bool:
    return isinstance(source, int) and process.layout.dtypes[source].kind == "b"


def dimension(process: Process, sources: Sequence[Source]) -> int:
    """The number of axes that need interpolation."""
    return sum(not _is_flag(process, source) for source in sources)


def fits_grid(process: Process, sources: Sequence[Source]) -> bool:
    smooth = dimension(process, sources)
    return bool(sources) and smooth <= 3 and len(sources) - smooth <= _MOST_FLAGS + 3 * (2 - smooth)


def grid(process: Process, at: Coordinates, sources: Sequence[Source]) -> tuple[Axis, ...]:
    smooth = dimension(process, sources)
    count = _KNOTS_BY_DIMENSION[smooth]
    count = max(round(count / 1.5 ** ((len(sources) - smooth) / max(smooth, 1))), 2)
    return tuple(_axis(process, source, at[source], count) for source in sources)


def additive(process: Process, at: Coordinates, fields: Sequence[Source]) -> Form:
    """A table of the score and the time left, and a small one for each field that matters most."""
    score = at[SCORE] - at[SCORE].mean()

    def bearing(source: Source) -> float:
        return abs(float(np.mean(score * at[source]))) / (float(at[source].std()) or math.inf)

    chosen = sorted(sorted(fields, key=bearing, reverse=True)[:_MOST_TERMS])
    lead = tuple(
        _axis(process, s, at[s], 16 if clock(process) else 24) for s in (SCORE, *clock(process))
    )
    times = [_axis(process, LEFT, at[LEFT], 4)] if clock(process) else []
    return [lead, *((_axis(process, i, at[i], _TERM_KNOTS), *times) for i in chosen)]


def _axis(process: Process, source: Source, values: Floats, count: int) -> Axis:
    name = process.layout.names[source] if isinstance(source, int) else source
    if _is_flag(process, source):
        return Axis(name, source, np.arange(2), whole=True)
    knots = _knots(values, count)
    # Unused knots keep the traced code, and so the compiled kernel, the same for every seed.
    spare = np.arange(1, count - len(knots) + 1) * max(abs(knots[-1]), 1.0)
    return Axis(name, source, np.append(knots, knots[-1] + spare))


def _knots(values: Floats, count: int) -> Floats:
    """Up to `count` knots, on values that were seen. Half are spread by rank, half by distance."""
    distinct, repeats = np.unique(values, return_counts=True)
    if len(distinct) <= count:
        return distinct
    masses = np.minimum(repeats, len(values) / count)
    gaps = np.diff(distinct)
    lengths = (masses[1:] + masses[:-1]) / (2 * masses.sum())
    lengths += np.minimum(gaps / gaps.sum(), 1 / count)
    way = np.append(0.0, np.cumsum(lengths))
    wanted = np.interp(np.linspace(0, way[-1], count), way, np.arange(len(way)))
    return distinct[np.unique(np.rint(wanted).astype(int))]
