"""Compiles as CuPy would for a device that is not here, and reads the compiler's report."""

import hashlib
import json
import os
import re
from functools import cache

import pytest

from gpu_raresim._backends.cuda.device import COMPILER_OPTIONS
from tests.emulator.toolchain import CACHE

ARCHITECTURES = (75, 80, 90, 100, 120)
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")

_USAGE = re.compile(
    r"Function properties for (\w+)\n.* (\d+) bytes stack frame, "
    r"(\d+) bytes spill stores, (\d+) bytes spill loads\n"
    r".*Used (\d+) registers(?:.* (\d+) bytes smem)?"
)


def cupy():
    return pytest.importorskip("cupy", reason="compiling for GPUs needs the cuda13 or cuda12 extra")


@cache
def compiled(source, architecture):
    """For each kernel: its spilled, stack and shared bytes, registers, and sizes of arguments."""
    nvrtc = cupy().cuda.nvrtc
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"this NVRTC does not know sm_{architecture}")
    options = [
        *cupy()._core.core.assemble_cupy_compiler_options(COMPILER_OPTIONS),
        *ADDED_BY_CUPY,
        f"-arch=sm_{architecture}",
        "--ptxas-options=-v",
    ]
    name = hashlib.sha256(repr((source, options, nvrtc.getVersion())).encode()).hexdigest()[:32]
    entry = CACHE / f"{name}.json"
    if not entry.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = entry.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(_compile(nvrtc, source, options)))
        partial.replace(entry)
    log, ptx = json.loads(entry.read_text())
    return {
        name: {
            "spilled": int(stores) + int(loads),
            "registers": int(registers),
            "shared": int(shared or 0),
            "parameters": [
                int(bits) // 8 * int(count or 1)
                for bits, count in re.findall(
                    rf"\.[ub](\d+) (?:[^\n]* )?{name}_param_\d+(?:\[(\d+)\])?", ptx
                )
            ],
            "stack": int(stack),
        }
        for name, stack, stores, loads, registers, shared in _USAGE.findall(log)
    }


def _compile(nvrtc, source, options):
    """The log, and the lines of the PTX that declare parameters."""
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        try:
            nvrtc.compileProgram(program, options)
        except nvrtc.NVRTCError:
            pytest.fail(nvrtc.getProgramLog(program), pytrace=False)
        assert nvrtc.getCUBIN(program)
        declarations = re.findall(r"^\s*\.param .*", nvrtc.getPTX(program).decode(), re.M)
        return nvrtc.getProgramLog(program), "\n".join(declarations)
    finally:
        nvrtc.destroyProgram(program)
