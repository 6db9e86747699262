"""The runtime and the compiled programs, as Python sees them. Twin: kernels/cpu/job.h."""

import ctypes
from contextlib import AbstractContextManager, nullcontext, suppress
from ctypes import c_int64, c_uint64, c_void_p
from functools import cache, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

from gpu_raresim import _clock
from gpu_raresim._backends.cpu import cache as disk
from gpu_raresim._backends.cpu import parts
from gpu_raresim._backends.cpu.compilers import REMEDY, Compiler, find_compilers
from gpu_raresim._backends.lowering import Lowered, inline_headers
from gpu_raresim._errors import BackendError

LANES = 16  # the runtime writes this many words past the last chain of a column
BLOCK = 1 << 15  # threads share a step in blocks of this many chains
STAGES = ("advance", "sort", "branch")


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Bank(ctypes.Structure):
    _fields_ = _fields(c_void_p, "words counts") + _fields(c_uint64, "replications columns stride")


class Job(ctypes.Structure):
    _fields_ = (
        *_fields(Bank, "live parked"),
        *_fields(c_uint64, "capacity"),
        *_fields(c_void_p, "advance data generators"),
        *_fields(c_uint64, "carried"),
        *_fields(c_uint64, "uniforms param_count keys branches draw order uses_rank column_is_key"),
        *_fields(c_uint64, "in_tiles"),
        *_fields(c_int64, "clone_column"),
        *_fields(c_void_p, "start streams params scales steps capped"),
        *_fields(c_uint64, "first last hold workers leaders"),
        *_fields(c_void_p, "spares scratch ticks"),
        *_fields(c_uint64, "taken finished stop faulty"),
        ("fault", c_uint64 * 3),
    )


_JOB, _BANK = ctypes.POINTER(Job), ctypes.POINTER(Bank)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "rs_scratch_bytes": (c_uint64, _JOB),
    "rs_begin": (None, _JOB),
    "rs_work": (None, _JOB, c_uint64),
    "rs_fill": (None, _BANK, c_void_p),
    "rs_load": (None, _BANK, c_void_p, c_uint64),
    "rs_recall": (None, _BANK, _BANK),
    "rs_read": (None, _BANK, c_void_p, c_void_p, c_uint64),
    "rs_moments": (None, _BANK, c_uint64, c_uint64, c_void_p),
}


def runtime_source() -> str:
    return inline_headers('#include "cpu/runtime.cpp"')


_parts: WeakKeyDictionary[Lowered, parts.Parts] = WeakKeyDictionary()


def parts_of(lowered: Lowered) -> parts.Parts:
    """A program's whole source, but for its headers."""
    if lowered not in _parts:
        _parts[lowered] = parts.cut(lowered)
    return _parts[lowered]


@cache
def load_runtime(compilers: tuple[Compiler, ...]) -> tuple[Compiler, ctypes.CDLL]:
    """The first compiler that works, and the runtime that it built."""
    compiler, runtime = _find_or_build(runtime_source(), compilers)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(runtime, name)
        function.restype, function.argtypes = result, arguments
    return compiler, runtime


def runtime_ahead() -> AbstractContextManager[None]:
    """A block in which `load_runtime` has less to wait for. Faults are left for that to report."""
    with suppress(BackendError):
        compilers, source = find_compilers(), runtime_source()
        if not any(disk.find(source, compiler) for compiler in compilers):
            return disk.ahead([source], compilers[0])
    return nullcontext()


@lru_cache(maxsize=256)
def load_program(source: str, compiler: Compiler) -> int | None:
    """The address of a program's rs_advance. ctypes never unloads a library, so it stays valid."""
    library = _find_or_build(inline_headers(source), (compiler,))[1]
    return ctypes.cast(library.rs_advance, c_void_p).value


@lru_cache(maxsize=256)
def load_together(sources: frozenset[str], compiler: Compiler) -> None:
    with disk.ahead(map(inline_headers, sources), compiler):
        for source in sources:
            load_program(source, compiler)


def _find_or_build(source: str, compilers: tuple[Compiler, ...]) -> tuple[Compiler, ctypes.CDLL]:
    # Looking for every compiler's library first spares a warm start from retrying a broken one.
    for compiler in compilers:
        if library := disk.find(source, compiler):
            return compiler, library
    failures = []
    for compiler in compilers:
        try:
            with _clock.compiling():
                return compiler, disk.build(source, compiler)
        except BackendError as error:
            failures.append(str(error))
    raise BackendError(" ".join([*failures, REMEDY]))
