"""What the parts of a stored function must have in common, so that a bad file fails at once."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np


def fits_together(item: Any) -> bool:
    """It may also raise, if a part is not even of the right type."""
    kinds = [kind.__name__ for kind in reversed(type(item).__mro__)]
    return all(holds for kind in kinds for holds in _conditions(kind, item))


def _conditions(kind: str, x: Any) -> Iterator[Any]:
    match kind:
        case "Axis":
            yield _is_array(x.knots, "fi", None) and (np.diff(x.knots) >= 0).all()
            yield isinstance(x.source, int) or x.source in ("score", "left", "state")
        case "Listing":
            yield all(_is_array(a, "i", None) for a in (x.factors, x.multipliers, x.slots))
            yield _is_array(x.codes, "i", len(x.knots))
        case "Table":
            yield x.axes and _is_array(x.values, "f", *(len(axis.knots) for axis in x.axes))
        case "LearnedImportance":
            yield (x._solved or hasattr(x, "network")) and isinstance(x.log_probability, Real)
            yield x.limit is None or isinstance(x.limit, Real)
            fields = sum(math.prod(shape) for _, shape in x._fields) or math.inf
            yield all(_reads_within(table.axes, fields) for table in x._solved)
        case "LearnedProposal":
            yield isinstance(x.fields, int) and isinstance(x.uniforms, int)
            yield x.importance is None or x.importance._solved
        case "JumpProposal":
            yield x.importance
        case "CellProposal":
            nodes = math.prod(len(axis.knots) for axis in x.axes)
            yield x.importance and _reads_within(x.axes, x.fields)
            yield _is_array(x.laws, "i", None, None) and x.laws.shape[1] > 1
            yield (np.diff(x.laws, axis=1) > 0).all()
            yield _is_array(x.choices, "i", nodes, x.uniforms)
            yield 0 <= x.choices.min() <= x.choices.max() < len(x.laws)
        case "RateProposal":
            yield _is_array(x.factors, "f", None, None, None) and (x.factors > 0).all()
            yield len(x.scores) == 2 and x.scores[0] < x.scores[1] and x.limit > 0
        case "Network":
            sizes = len(x.centre), *(layer.shape[1] for layer in x.layers)
            yield _is_array(x.centre, "f", None) and _is_array(x.scale, "f", sizes[0])
            yield (x.scale > 0).all() and _is_array(x.direct, "f", None, sizes[-1] - 1)
            yield len(x.direct) <= sizes[0]
            yield all(_is_array(a, "f", k + 1, None) for a, k in zip(x.layers, sizes, strict=False))
        case "NetworkImportance":
            fields = sum(math.prod(shape) for _, shape in x._fields)
            yield len(x.network.centre) == fields + bool(x.score) + 3 * bool(x.limit)
            yield x.network.outputs == 1 and isinstance(x.ceiling, Real)
        case "NetworkProposal":
            yield x.value.outputs == 1 and len(x.value.centre) == len(x.tilt.centre)
            yield x.axes.shape[1:] == (x.uniforms,) and np.allclose((x.axes**2).sum(axis=1), 1)
            yield _is_array(x.masses, "f", None, 2, x.uniforms + len(x.axes) + 1)
            yield (x.masses >= 0).all()
            yield math.isclose(x.masses.sum(), 1) and 0 < x.share < 0.5
            yield _is_array(x.groups, "f", x.odds.outputs, x.masses.shape[2])
            yield np.isin(x.groups, (0, 1)).all() and (x.groups.sum(axis=0) == 1).all()
            yield (x._tails.masses > 0).all() and len(x.odds.centre) == len(x.tilt.centre)
            yield _is_array(x.shifts, "f", len(x.groups), x.uniforms) and x._tails.is_sound()
            yield _is_array(x.usual, "f", None) and np.isfinite(x.usual).all()
            yield _is_array(x.drifts, "f", 2, None) and (np.diff(x.drifts[0]) > 0).all()
            yield not x.forecasts.size or _is_array(x.forecasts, "f", None, None, x.fields + 2)
            yield isinstance(x.forecast, Real) and isinstance(x.ceiling, Real)
        case "MixtureProposal":
            parts, axes = x.stretches.shape
            yield _is_array(x.shares, "f", parts) and _is_array(x.means, "f", parts, x.uniforms)
            yield (x.shares > 0).all() and math.isclose(x.shares.sum(), 1)
            yield _is_array(x.axes, "f", parts, axes, x.uniforms) and (x.stretches >= 1).all()
            yield np.allclose(x.axes @ x.axes.transpose(0, 2, 1), np.eye(axes))
        case "HalfSpaceProposal":
            yield _is_array(x.move, "f", x.fields, x.fields)
            yield _is_array(x.noise, "f", x.fields, x.uniforms)
            yield _is_array(x.faces, "f", None, x.fields) and (x.gaps > 0).all()
            yield _is_array(x.gaps, "f", len(x.faces), None) and x.log_probability > -math.inf
        case "LearnedSort":
            steps, knots, _, inputs = x.keys.shape
            yield _is_array(x.along, "f", steps, inputs) and knots > 1 and x.keys.shape[2] < 4
            yield _is_array(x.keys, "f", steps, knots, None, inputs)
            yield _is_array(x.gradients, "f", steps, knots, None, inputs)
            yield all(np.isfinite(a).all() for a in (x.along, x.keys, x.gradients))
        case "ForecastProposal":
            ways, steps = x.gains.shape
            yield _is_array(x.log_sizes, "f", ways) and _is_array(x.starts, "f", ways)
            yield _is_array(x.gains, "f", ways, steps) and _is_array(x.offsets, "f", ways, steps)
            yield _is_array(x.slopes, "f", ways, steps, x.fields)
            yield _is_array(x.directions, "f", ways, steps, x.uniforms)


def _is_array(array: Any, kinds: str, *shape: int | None) -> bool:
    """None stands for any length but 0."""
    if not isinstance(array, np.ndarray) or array.ndim != len(shape) or not array.size:
        return False
    fits = all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True))
    return fits and array.dtype.kind in kinds and not np.isnan(array).any()


def _reads_within(axes: Any, fields: float) -> bool:
    return all(isinstance(axis.source, str) or 0 <= axis.source < fields for axis in axes)
