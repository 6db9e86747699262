"""Runs a function that has no graph on many chains, in several processes if it takes long."""

import contextlib
import ctypes
import functools
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from itertools import chain, repeat
from typing import Any

import numpy as np

from gpu_raresim import _calls
from gpu_raresim._compiler import Array, user_line
from gpu_raresim._dynamics import plain
from gpu_raresim._dynamics.readings import Answer, Jumps, Listed, single_jumps
from gpu_raresim._dynamics.request import STATE, UNIFORMS, Request
from gpu_raresim._errors import ModelError
from gpu_raresim._installation import own_modules_by_value

MAX_SECONDS = 30.0
"""For one call."""
_WORTH_STARTING, _WORTH_SHARING = 3.0, 0.02  # seconds of all calls so far, and of one batch
_MOST_BYTES, _BYTES_OF_AN_OBJECT = 2**25, 128
_PIECES = 4  # for each process
cores: ContextVar[int] = ContextVar("cores", default=1)


class BlackBox:
    """One function. How many processes share its work changes no result."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self._seconds, self._calls, self._can_travel = 0.0, 0, True
        self._places: set[tuple[int, str]] = set()
        self._last: Request | None = None
        self._known: dict[bytes, Answer] = {}
        self._bytes = 0

    def __call__(self, request: Request) -> Answer:
        if not request.size:  # the form of the answer is that of any chain
            starts = request.layout.starts()
            typical = [
                starts if kind == STATE else [np.full(1, 0.5)] * len(columns)
                for kind, columns in request.arguments
            ]
            some = self._last or request.with_columns([*chain(*typical)])
            values, form = self(some)
            return Answer(tuple(_without_chains(value) for value in values), form)
        answers, self._last = self._recalled(request), request.of_chains([0])
        if isinstance(request.reading, Jumps):
            answers = self._aligned(request, answers)
        if len({(each.form, tuple(x.shape for x in each.values)) for each in answers}) > 1:
            answers = _broadcast(request, answers)
        columns = zip(*(each.values for each in answers), strict=True)
        return Answer(tuple(map(_stacked, columns)), answers[0].form)

    def _recalled(self, request: Request) -> list[Answer]:
        """A function of the state alone is called once for each state that it still remembers."""
        if any(kind == UNIFORMS for kind, _ in request.arguments):
            _calls.account().spend(request.size)
            return self._answers(request)
        rows = np.rec.fromarrays(
            np.broadcast_arrays(np.zeros(request.size, bool), *request.columns)
        )
        keys = rows.view((np.void, rows.itemsize)).tolist()
        if self._bytes > _MOST_BYTES:
            self._known, self._bytes = {}, 0
        if new := {key: k for k, key in enumerate(keys) if key not in self._known}:
            _calls.account().spend(len(new))
            answers = self._answers(request.of_chains(list(new.values())))
            self._known.update(zip(new, answers, strict=True))
            each = sum(value.nbytes + _BYTES_OF_AN_OBJECT for value in answers[0].values)
            self._bytes += len(new) * (each + rows.itemsize + 2 * _BYTES_OF_AN_OBJECT)
        return [self._known[key] for key in keys]

    def _answers(self, request: Request) -> list[Answer]:
        count, workers = request.size, cores.get()
        pays = self._seconds > _WORTH_STARTING and 1 < workers < count
        pays = pays and count * self._seconds / self._calls > _WORTH_SHARING
        if pays and self._can_travel and not multiprocessing.current_process().daemon:
            try:
                return _shared(request, workers)
            except _StuckError:
                self._can_travel = False
        first = min(count, _PIECES * workers) if workers > 1 and self._can_travel else count
        if self._seconds > _WORTH_STARTING:
            first = count
        began, answers = time.perf_counter(), list[Answer]()
        with _watched(answers, request):
            for answer in plain.answers(request):
                answers.append(answer)
                if len(answers) >= first and time.perf_counter() - began > _WORTH_STARTING:
                    break
        self._seconds += time.perf_counter() - began
        self._calls += len(answers)
        if len(answers) < count:
            answers += self._answers(request.of_chains(slice(len(answers), None)))
        return answers

    def _aligned(self, request: Request, answers: list[Answer]) -> list[Answer]:
        """Give each chain a jump for every place in the list, and kind, that any has had."""
        layout, count = request.layout, request.size
        lists = [
            {
                (k, kind or ""): (rate, *changed.values())
                for k, (kind, rate, changed) in enumerate(single_jumps(each, layout.shapes))
            }
            for each in answers
        ]
        self._places.update(*lists)
        places, fields = sorted(self._places), tuple(range(len(layout.shapes)))
        form = tuple(Listed(kind or None, fields) for _, kind in places)
        stacks = layout.stacks([np.broadcast_to(x, count) for x in request.arguments[0].columns])
        stacks = [stack.astype(layout.dtype(i)) for i, stack in enumerate(stacks)]
        aligned = []
        for k, own in enumerate(lists):
            absent = (np.float64(0), *(stack[k] for stack in stacks))
            aligned.append(Answer((*chain(*map(own.get, places, repeat(absent))),), form))
        return aligned


def _broadcast(request: Request, answers: list[Answer]) -> list[Answer]:
    """Some chains may give one number for all entries of an array."""
    with contextlib.suppress(ValueError):
        if len({each.form for each in answers}) == 1:
            columns = zip(*(each.values for each in answers), strict=True)
            rows = zip(*(np.broadcast_arrays(*column) for column in columns), strict=True)
            return [Answer(values, answers[0].form) for values in rows]
    raise ModelError(f"{request.reading.name} must give the same number of values in every state.")


def _stacked(values: Sequence[Any]) -> Any:
    stack = np.array(values)
    return stack if stack.ndim == 1 else Array.of(stack.reshape(len(stack), -1).T, stack.shape[1:])


def _without_chains(value: Any) -> Any:
    return (
        Array.of(value.vector.rows[:, :0], value.shape) if isinstance(value, Array) else value[:0]
    )


class _StuckError(Exception):
    """The function cannot go to another process, as when it holds a lock or a C library."""


def _shared(request: Request, workers: int) -> list[Answer]:
    import cloudpickle
    import loky  # slow to import

    parts = np.array_split(np.arange(request.size), min(request.size, _PIECES * workers))
    try:
        with own_modules_by_value():  # a fresh import would lack what has been set since
            function = cloudpickle.dumps((request.layout, request.function, request.reading))
    except (pickle.PicklingError, TypeError, ValueError, AttributeError):
        raise _StuckError from None
    arguments = [request.of_chains(part).arguments for part in parts]
    environment = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = loky.get_reusable_executor(workers, timeout=30, env=environment)
    try:
        return [*chain(*pool.map(_in_worker, repeat(function), arguments))]
    except loky.BrokenProcessPool:
        raise _StuckError from None


def _in_worker(function: bytes, arguments: Any) -> list[Answer]:
    try:
        layout, own, reading = pickle.loads(function)
    except Exception:
        raise _StuckError from None
    request, answers = Request(layout, own, arguments, reading), list[Answer]()
    with _watched(answers, request):
        for answer in plain.answers(request):
            answers.append(answer)
    return answers


class _EndlessError(BaseException):
    pass


@contextlib.contextmanager
def _watched(answers: list[Answer], request: Request) -> Iterator[None]:
    """A block that is stopped if it adds no answer for MAX_SECONDS."""
    with _lock:
        _watch[threading.get_ident()] = answers, 0, time.monotonic()
        _start_patrol(os.getpid())
    try:
        yield
    except _EndlessError as error:
        raise ModelError(
            f"One call of {request.reading.name} has not ended after {MAX_SECONDS:g} seconds. Make "
            f"sure that each loop ends in every state.\n  {user_line(error)}"
        ) from None
    finally:
        with _lock:
            _watch.pop(threading.get_ident(), None)


_lock = threading.Lock()
_watch: dict[int, tuple[list[Answer], int, float]] = {}
"""For each thread that makes calls: its answers, how many they were, and since when."""


@functools.cache
def _start_patrol(process: int) -> None:
    threading.Thread(target=_patrol, daemon=True).start()


def _patrol() -> None:
    while True:
        time.sleep(1.0)
        with _lock:
            for thread, (answers, count, since) in list(_watch.items()):
                if len(answers) > count:
                    _watch[thread] = answers, len(answers), time.monotonic()
                elif time.monotonic() - since > MAX_SECONDS:
                    del _watch[thread]
                    stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
                    stop(ctypes.c_ulong(thread), ctypes.py_object(_EndlessError))
