"""Answers a request: on tracers, by a graph in NumPy, or as a black box.

Each function is traced once for NumPy, and its first answers are compared with its own.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_raresim import _calls, _compiler
from gpu_raresim._compiler import Array, CheckError, Tracer, dtype_of, uniforms, user_line
from gpu_raresim._dynamics import guard, plain, traced
from gpu_raresim._dynamics.black_box import BlackBox
from gpu_raresim._dynamics.network import Network, network_of
from gpu_raresim._dynamics.readings import Answer, Faces, Margins
from gpu_raresim._dynamics.request import STATE, UNIFORMS, Argument, Request
from gpu_raresim._errors import ModelError, TraceError
from gpu_raresim._model import Layout
from gpu_raresim._model.state import FLOAT

_GUARDED_CALLS = 3
_MOST_FUNCTIONS = 256
_COST_OF_A_CALL = 2000  # of Python's: half a microsecond, in vector instructions of one chain


def answer(request: Request) -> Answer:
    """Traced columns raise TraceError for a function that has no graph."""
    function = function_of(request)
    if Tracer not in map(type, request.columns):
        return function(request)
    recording = next(x.recording for x in request.columns if isinstance(x, Tracer))
    _try_once(function, request)
    if function.black_box:
        raise TraceError(function.black_box.reason)
    nodes = tuple(x.node if isinstance(x, Tracer) else object() for x in request.columns)
    if (key := (function, recording.mask, nodes)) not in recording.answers:
        recording.answers[key] = traced.answer(request)
    return recording.answers[key]


def _try_once(function: "Function", request: Request) -> None:
    if not function.calls and len(request.arguments) == 1 and request.arguments[0].kind == STATE:
        samples = request.layout.memo.get("samples") or request.layout.starts()
        with suppress(ModelError):  # it may have no meaning in those states
            function(replace(request, arguments=(Argument(STATE, samples),)))


def network(request: Request, *, at_once: bool) -> Network | None:
    """The tables of a function that gives many jumps.

    Unless they are wanted `at_once`, the function's first answers come from its graph, which is
    compared with it.
    """
    function = function_of(request)
    if at_once:
        _try_once(function, request)
    if function.black_box or not function.graphs:
        return None
    return function.graph(request).network if at_once or function.calls >= _GUARDED_CALLS else None


def cost(request: Request) -> int:
    """About how many instructions one chain takes. A black box's calls are counted."""
    function = function_of(request)
    function(request)
    if not function.black_box:
        return function.graph(request).evaluate.graph.cost
    one = request.of_chains([0])
    _calls.account().spend(1)
    return _COST_OF_A_CALL * _compiler.python_calls(lambda: list(plain.answers(one)))


def reads_last(request: Request) -> bool:
    """Whether the function may use its last argument."""
    function, first = (
        function_of(request),
        len(request.columns) - len(request.arguments[-1].columns),
    )
    with suppress(ModelError):
        function(request)
        if not function.black_box:
            return max(function.graph(request).evaluate.graph.used_inputs, default=-1) >= first
    return True


def margins(request: Request) -> list[Any]:
    """They come from one graph on every backend, and so in one order. A black box has none."""
    function = function_of(request)
    if function.black_box:
        return []
    try:
        graph = function.graph(request)
    except TraceError as error:
        if not isinstance(request.reading, Faces):  # their graph is larger than the function's
            function.black_box = BlackBox(str(error))
        return []
    if any(isinstance(x, Tracer) for x in request.columns):
        return _compiler.inlined(graph.evaluate, request.columns)
    rows = (x.vector.rows if isinstance(x, Array) else [x] for x in graph(request).values)
    return [np.broadcast_to(row, request.size) for own in rows for row in own]


def function_of(request: Request) -> "Function":
    known = request.layout.memo.setdefault("functions", {})
    own: Hashable = request.function
    try:
        hash(own)
    except TypeError:
        own = id(own)
    if (function := known.get(key := (own, request.reading))) is None:
        if len(known) >= _MOST_FUNCTIONS:
            known.clear()
        function = known[key] = Function(request)
    return function


def functions_of(layout: Layout) -> list["Function"]:
    """Those that have been called."""
    return list(layout.memo.get("functions", {}).values())


class Function:
    """What is known of one of the user's functions, under one reading."""

    def __init__(self, request: Request) -> None:
        self.own, self.calls, self.differs = request.function, 0, False
        reason = request.layout.as_they_stand
        self.black_box = BlackBox(reason) if reason else None
        self.graphs: dict[Hashable, _Graphed] = {}
        # A model file is no Python, so its functions have no meaning but their graph's.
        self.is_read = type(self.own).__module__.startswith("gpu_raresim._readers")

    def __call__(self, request: Request) -> Answer:
        self.calls += 1
        if not self.black_box:
            try:
                return self._by_graph(request)
            except TraceError as error:
                self.black_box = BlackBox(str(error))
        return self.black_box(request)

    def graph(self, request: Request) -> "_Graphed":
        """Raises TraceError if there is none."""
        kind, last = request.arguments[-1]
        is_two_sided = kind == UNIFORMS and any(map(uniforms.is_two_sided, last))
        if (key := (is_two_sided, *map(dtype_of, request.columns))) not in self.graphs:
            self.graphs[key] = _Graphed(request, limited=not self.is_read)
        return self.graphs[key]

    def _by_graph(self, request: Request) -> Answer:
        graph = self.graph(request)
        try:
            found = graph(request)
        except CheckError as error:
            if error.note.reason:
                raise ModelError(f"{error.note.reason}\n  {error.note.line}") from None
            list(plain.answers(request.of_chains([error.chain])))
            raise self._difference(f"It fails at {error.note.line}") from None
        guarded = self.calls <= _GUARDED_CALLS and not (self.is_read or graph.is_two_sided)
        if guarded and (
            difference := guard.difference(request, found, graph.operations, _overflows)
        ):
            raise self._difference(difference)
        return found

    def _difference(self, what: str) -> TraceError:
        self.differs = True
        return TraceError(
            f"{user_line(function=self.own)}\nCompiled, this function does not do what it does in "
            f"Python, so it is called as it stands. {what}"
        )


def _overflows(request: Request) -> bool:
    """Whether an integer passes 64 bits along the way. Then the graph is right, not NumPy."""
    try:
        _Graphed(request, limited=False, forbids_overflow=True)(request)
    except CheckError:
        return True
    return False


class _Graphed:
    """A function's graph, for arguments of given types."""

    def __init__(self, request: Request, *, limited: bool, forbids_overflow: bool = False) -> None:
        last = request.arguments[-1]
        self.is_two_sided = last.kind == UNIFORMS and any(map(uniforms.is_two_sided, last.columns))
        self._sided = len(last.columns) * self.is_two_sided
        dtypes = [dtype_of(column) for column in request.columns] + [FLOAT] * 2 * self._sided

        def function(inputs: list[Any]) -> list[Any]:
            inputs[0].recording.forbids_overflow = forbids_overflow
            if count := self._sided:
                sides = [inputs[len(inputs) - k * count :][:count] for k in (3, 2, 1)]
                inputs = inputs[: -3 * count] + uniforms.joined(*sides)
            values, self._form = traced.answer(request.with_columns(inputs))
            self._shapes = [x.shape if isinstance(x, Array) else None for x in values]
            return [x.vector.value if isinstance(x, Array) else x for x in values]

        inlined = isinstance(request.reading, Margins)
        self.evaluate = _compiler.evaluator(function, dtypes, limited=limited, is_inlined=inlined)
        self.operations, self._layout = len(self.evaluate.graph.nodes), request.layout

    @cached_property
    def network(self) -> Network | None:
        sizes = [math.prod(shape or ()) for shape in self._shapes]
        return network_of(self._layout, self.evaluate, sizes, self._form)

    def _inputs(self, request: Request) -> list[Any]:
        columns = request.columns
        if count := self._sided:
            sides = uniforms.parted(columns[-count:])
            columns = [*columns[:-count], *(x for side in sides for x in side)]
        return [x if isinstance(x, Tracer) else np.asarray(x) for x in columns]

    def __call__(self, request: Request) -> Answer:
        pairs = zip(self.evaluate(self._inputs(request)), self._shapes, strict=True)
        return Answer(tuple(x if s is None else Array.of(x, s) for x, s in pairs), self._form)
