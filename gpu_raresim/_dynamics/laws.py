"""How the likelihood of a `Chain`'s step changes with a parameter that enters only its laws."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from gpu_raresim import _compiler
from gpu_raresim._compiler import Array, Tracer, cast, elementwise, untraceable
from gpu_raresim._dynamics import traced
from gpu_raresim._dynamics.calls import State
from gpu_raresim._dynamics.readings import NextState
from gpu_raresim._dynamics.request import UNIFORMS, Argument, Request
from gpu_raresim._errors import TraceError
from gpu_raresim._model import Chain, Layout
from gpu_raresim._model.state import FLOAT
from gpu_raresim._numerics import normal
from gpu_raresim._numerics.densities import Call, Listener, listening


def _stepped(layout: Layout, step: Any, inputs: Sequence[Any], listener: Listener) -> list[Any]:
    """For traced fields and uniforms."""
    count = len(layout.names)
    arguments = State(layout, inputs[:count]).argument, Argument(UNIFORMS, inputs[count:])
    with listening(listener):
        values = traced.answer(Request(layout, step, arguments, NextState("step"))).values
    return [x.vector.value if isinstance(x, Array) else x for x in values]


def _entries(value: Any) -> list[Any]:
    return list(value.entries()) if isinstance(value, Array) else [value]


def _spread(call: Call, value: Any) -> Any:
    """With the shape of the call's draws."""
    return elementwise(lambda own, *_: own, value, call.u, *call.parameters)


def skeleton(chain: Chain, layout: Layout) -> str | None:
    """A digest of all in a step but the parameters of its laws.

    It is None unless each of their draws takes a uniform of its own, which nothing else reads. Only
    then is the likelihood of the draws a product of densities.
    """
    with suppress(TraceError):
        lanes = _lanes(chain, layout)
        count, types = len(layout.names), [*layout.dtypes, *[FLOAT] * chain.uniforms]

        def outline(inputs: list[Any]) -> list[Any]:
            stand_in = inputs.pop()

            def listener(call: Call) -> Any:
                draw = cast(stand_in, np.int64) if call.is_whole else stand_in
                return _spread(call, draw)

            return _stepped(layout, chain.step, inputs, listener)

        found = _compiler.evaluator(outline, [*types, FLOAT], is_inlined=True)
        if lanes and not {count + lane for lane in lanes} & found.graph.used_inputs:
            return repr((found.graph.digest, lanes, found.results(found.graph.outputs)))
    return None


def _lanes(chain: Chain, layout: Layout) -> list[int]:
    """The uniform that each draw takes. Empty unless they are plain, fixed and all different."""

    def taken(inputs: list[Any]) -> list[Any]:
        found: list[Any] = []

        def listener(call: Call) -> Any:
            if inputs[0].recording.region:
                raise untraceable("A draw in a loop has no fixed uniform.")
            found.extend(_entries(_spread(call, call.u)))
            return call.drawn()

        _stepped(layout, chain.step, inputs, listener)
        return found

    count, u = len(layout.names), np.random.default_rng(0).random(chain.uniforms)
    read = _compiler.evaluator(taken, [*layout.dtypes, *[FLOAT] * len(u)], is_inlined=True)
    if min(read.graph.used_inputs, default=-1) < count:
        return []
    numbers = {value: lane for lane, value in enumerate(u.tolist())}
    lanes = [numbers.get(np.ravel(x)[0], -1) for x in read([*layout.starts(), *u[:, None]])]
    return lanes if min(lanes) >= 0 and len(set(lanes)) == len(lanes) else []


def changes(chain: Chain, layout: Layout, others: Sequence[Chain]) -> Callable[..., list[Any]]:
    """Maps the fields and the normal scores of a step to a value for each of the other chains: its
    log likelihood of the step's draws, less this one's. All have one `skeleton`."""

    def compared(inputs: list[Any]) -> list[Any]:
        count, drawn = len(layout.names), list[tuple[Call, Any]]()
        inputs = [*inputs[:count], *normal.uniforms(inputs[count:])]

        def record(call: Call) -> Any:
            drawn.append((call._replace(parameters=_kept(call.parameters)), call.drawn()))
            return _kept([drawn[-1][1]])[0]

        _stepped(layout, chain.step, inputs, record)
        return [_replayed(layout, other, inputs, iter(drawn)) for other in others]

    types = [*layout.dtypes, *[FLOAT] * chain.uniforms]
    function = _compiler.evaluator(compared, types, is_inlined=True)

    def on(columns: Sequence[Any]) -> list[Any]:
        is_traced = any(isinstance(x, Tracer) for x in columns)
        return _compiler.inlined(function, columns) if is_traced else function(columns)

    return on


def _kept(values: Sequence[Any]) -> list[Any]:
    """The model may write into its arrays later."""
    return [x.copy() if isinstance(x, Array | np.ndarray) else x for x in values]


def _replayed(
    layout: Layout, chain: Chain, inputs: Sequence[Any], drawn: Iterator[tuple[Call, Any]]
) -> Any:
    recording, terms = inputs[0].recording, list[Any]()

    def replay(call: Call) -> Any:
        (first, draw), count = next(drawn), len(call.parameters)

        def change(y: Any, *both: Any) -> Any:
            y, *parameters = (cast(x, FLOAT) for x in (y, *both))
            old, new = parameters[:count], parameters[count:]
            differs = reduce(np.logical_or, map(np.not_equal, old, new))
            if recording.mask is not None:  # a side of a branch that is not taken draws nothing
                differs = differs & Tracer(recording, recording.mask)
            return np.where(differs, call.density(y, *new) - call.density(y, *old), 0.0)

        found = elementwise(change, draw, *first.parameters, *call.parameters)
        terms.append(found.sum() if isinstance(found, Array) else found)
        return _kept([draw])[0]

    _stepped(layout, chain.step, inputs, replay)
    return sum(terms)
