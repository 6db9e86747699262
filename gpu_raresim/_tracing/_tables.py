"""Traces look-ups in constant tables: take, searchsorted, interp and their kin."""

from typing import Any

import numpy as np

from gpu_raresim._model.state import BOOL, FLOAT, INT
from gpu_raresim._tracing._location import untraceable
from gpu_raresim._tracing._recording import supported
from gpu_raresim._tracing._tracer import Tracer, check, emit, recording_of
from gpu_raresim._tracing.loops import look_up

# Vector units select among this many constants sooner than they gather one.
_MOST_PIVOTS = 32
_MOST_SELECTED = 16
# Tables are padded to a power of two, at least this one, so that few sizes need their own kernel.
_LEAST_PADDED = 8


def constant_table(values: Any, name: str) -> np.ndarray:
    entries = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(entry, Tracer) for entry in entries):
        raise untraceable(
            f"The table of {name} must be constant. To pick among values that depend on the "
            "state, write np.choose(index, [a, b]) or np.select."
        )
    table = np.asarray(values)
    if table.dtype.kind not in "biuf":
        raise untraceable(f"The table of {name} must hold real numbers, not {table.dtype}.")
    return table


def _gather(table: np.ndarray, index: Tracer) -> Tracer:
    """`table.flat[index]` for an index in range. A small table takes any index without harm."""
    if table.size <= _MOST_SELECTED:
        entries = list(np.resize(table, max(_LEAST_PADDED, 1 << (table.size - 1).bit_length())))
        for bit in range(len(entries).bit_length() - 1):
            odd = emit(f"({{0}} & {1 << bit}) != 0", BOOL, (index, INT))
            pairs = zip(entries[1::2], entries[::2], strict=True)
            entries = [np.where(odd, high, low) for high, low in pairs]
        return entries[0]
    return look_up(table, index)


def checked_index(index: Any, size: int, mode: str, *, from_end: bool) -> Any:
    """An index in [0, size) by NumPy's `mode`, unless the chain fails its check.

    With `from_end`, -1 is the last entry.
    """
    if index.dtype == FLOAT:
        raise untraceable("An index must be an integer. Convert it with .astype(int).")
    index = index.astype(INT)
    if mode == "wrap":
        return index % size
    if mode == "raise":
        if from_end:
            index = np.where(index < 0, index + size, index)
        check(emit("(u64){0} >= (u64){1}", BOOL, (index, INT), (size, INT)))
        return index
    if mode != "clip":
        raise untraceable(f'mode must be "raise", "wrap" or "clip", not {mode!r}.')
    return _clipped(index, size)


def _clipped(index: Tracer, size: int) -> Tracer:
    return emit("rs_minimum(rs_maximum({0}, 0LL), {1})", INT, (index, INT), (size - 1, INT))


def take(a: Any, indices: Any, axis: Any = None, *, mode: str = "raise") -> Tracer:
    table = constant_table(a, "np.take")
    supported(table.dtype, "The table of np.take")
    if table.size == 0:
        raise untraceable("The table of np.take is empty.")
    if axis is not None and (table.ndim > 1 or axis not in (0, -1)):
        raise untraceable(
            "np.take along an axis gives several values for each chain. Take one at a time: "
            "np.take(table[:, j], i), or np.take(table, i * columns + j)."
        )
    index = checked_index(indices, table.size, mode, from_end=True)
    # A chain that fails must not read beyond the table either.
    in_memory = mode == "raise" and table.size > _MOST_SELECTED
    return _gather(table, _clipped(index, table.size) if in_memory else index)


def _sorted_table(values: Any, name: str) -> np.ndarray:
    table = constant_table(values, name)
    if table.ndim != 1 or np.isnan(table).any() or (table[1:] < table[:-1]).any():
        raise untraceable(f"The table of {name} must be one row in rising order, without NaN.")
    return table


def searchsorted(a: Any, v: Any, side: str = "left") -> Tracer:
    table = _sorted_table(a, "np.searchsorted")
    if side not in ("left", "right"):
        raise untraceable(f'side must be "left" or "right", not {side!r}.')
    dtype = supported(np.result_type(table.dtype, v.dtype, INT), "The table of np.searchsorted")
    table, v = table.astype(dtype), v.astype(dtype)
    if dtype == FLOAT:
        table = np.where(table < 0, -1, 1) * abs(table).view(INT)
        v = emit("rs_ordinal({0})", INT, (v, FLOAT))
    # Bisect among the pivots, keeping one half of them at each step, and then in memory.
    size = max(_LEAST_PADDED, 1 << table.size.bit_length())
    padded = np.full(size, np.iinfo(INT).max)
    padded[: table.size] = table
    gap = max(1, size // _MOST_PIVOTS)
    stays_below = np.less_equal if side == "left" else np.less
    pivots = list(padded[gap - 1 : -1 : gap])
    count: Any = 0
    while pivots:
        half = len(pivots) // 2
        template = f"{{0}} + rs_select({{1}}, 0LL, {half + 1}LL)"
        count = emit(template, INT, (count, INT), (stays := stays_below(v, pivots[half]), BOOL))
        halves = zip(pivots[:half], pivots[half + 1 :], strict=True)
        pivots = [np.where(stays, low, high) for low, high in halves]
    if gap > 1:
        # Word i + 1 is entry i, so the last word that v has passed gives the count.
        least = np.iinfo(INT).min
        key = v if side == "right" else np.maximum(v, least + 1) - 1
        found = bisect(np.append(least, padded), count * gap, gap, key)
        count = found if side == "right" or table[0] > least else np.where(v == least, 0, found)
    return emit("rs_minimum({0}, {1})", INT, (count, INT), (table.size, INT))


def bisect(words: np.ndarray, first: Any, span: int, key: Any) -> Any:
    """Of `span` rising integers from `first` on, the place of the last that is at most `key`.

    If none is, it is `first`. The span must lie within the words, and be a power of two. One
    kernel serves every such span.
    """
    traced = [value for value in (first, key) if isinstance(value, Tracer)]
    if not traced:
        while span := span // 2:
            first = np.where(words[first + span] <= key, first + span, first)
        return first
    offset = Tracer(traced[0].recording, recording_of(traced).table(words))
    arguments = ((value, INT) for value in (offset + first, span, key))
    return emit("rs_bisect(data, {0}, {1}, {2})", INT, *arguments) - offset


def digitize(x: Any, bins: Any, right: bool = False) -> Tracer:
    table = constant_table(bins, "np.digitize")
    side = "left" if right else "right"
    if table.ndim == 1 and table.size and table[0] > table[-1]:
        return table.size - searchsorted(table[::-1], x, side)
    return searchsorted(table, x, side)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots = _sorted_table(xp, "np.interp").astype(FLOAT)
    values = constant_table(fp, "np.interp").astype(FLOAT)
    if knots.size == 0 or values.shape != knots.shape:
        raise untraceable("np.interp needs xp and fp of one length, and not empty.")
    with np.errstate(all="ignore"):
        slopes = np.append(np.diff(values) / np.diff(knots), 0.0)
    if not (np.isfinite(knots).all() and np.isfinite(values).all()):
        raise untraceable("np.interp compiles only with finite xp and fp.")
    x = x.astype(FLOAT)
    piece = searchsorted(knots[1:], x, "right")
    knot, value = _gather(knots, piece), _gather(values, piece)
    inside: Any = np.where(x == knot, value, _gather(slopes, piece) * (x - knot) + value)
    if knots.size == 1:
        inside = value
    below, above = constant_table(
        [values[0] if left is None else left, values[-1] if right is None else right], "np.interp"
    )
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, inside))


def isin(element: Any, test_elements: Any, *, invert: bool = False) -> Any:
    table = constant_table(test_elements, "np.isin")
    found = np.zeros_like(element, BOOL)
    for entry in table.flat:
        found = found | (element == entry)
    return ~found if invert else found
