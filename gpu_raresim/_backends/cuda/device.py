"""The only module that calls CuPy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpu_raresim._backends.cuda import discovery
from gpu_raresim._errors import BackendError

Memory = Any
"""A contiguous CuPy array of bytes."""

# Without contraction, every backend rounds alike.
COMPILER_OPTIONS = ("--std=c++17", "--fmad=false")


class Launch(NamedTuple):
    """A kernel with its checked arguments, ready to start any number of times."""

    kernel: Any
    blocks: int
    threads: int
    arguments: tuple[Any, ...]
    shared_bytes: int


class Device:
    """One GPU. It is current only during a call, so the caller's own CuPy code is undisturbed."""

    def __init__(self, cupy: Any, index: int | None) -> None:
        self._cupy = cupy
        count = cupy.cuda.runtime.getDeviceCount()
        if index is not None and index >= count:
            raise BackendError(
                f"There is no device {index}: CUDA sees {count}, numbered from 0. Choose one of "
                "those, or check CUDA_VISIBLE_DEVICES."
            )
        self.index: int = cupy.cuda.runtime.getDevice() if index is None else index
        with self._current():
            device = cupy.cuda.Device(self.index)
            name = cupy.cuda.runtime.getDeviceProperties(self.index)["name"]
            self.name: str = name.decode(errors="replace")
            self.capability = int(device.compute_capability)
            self.multiprocessors: int = device.attributes["MultiProcessorCount"]
            self.shared_bytes: int = device.attributes["MaxSharedMemoryPerBlockOptin"]
            self.total_bytes: int = device.mem_info[1]
            discovery.check_architecture(self.capability, cupy.cuda.nvrtc.getSupportedArchs())

    def versions(self) -> str:
        major, minor = self._cupy.cuda.nvrtc.getVersion()
        return f"CuPy {self._cupy.__version__}, NVRTC {major}.{minor}"

    def free_bytes(self) -> int:
        """What `allocate` can take: free memory and CuPy's cache, within any limit on its pool."""
        with self._current():
            pool = self._cupy.get_default_memory_pool()
            free = self._cupy.cuda.Device(self.index).mem_info[0] + pool.free_bytes()
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def allocate(self, size: int) -> Memory:
        with self._current():
            return self._cupy.empty(max(size, 8), np.uint8)

    def release(self) -> None:
        """Return to the driver what is no longer referred to."""
        with self._current():
            self._cupy.get_default_memory_pool().free_all_blocks()

    def write(self, memory: Memory, values: NDArray[Any]) -> None:
        """Copy to the start of `memory`."""
        if values.size:
            with self._current():
                memory[: values.nbytes].set(np.ascontiguousarray(values).ravel().view(np.uint8))

    def copy_of(self, values: NDArray[Any]) -> Memory:
        memory = self.allocate(values.nbytes)
        self.write(memory, values)
        return memory

    def read(self, memory: Memory, dtype: DTypeLike, count: int, offset: int = 0) -> NDArray[Any]:
        """Wait for the device, and copy `count` items from the byte `offset` on."""
        with self._current():
            return memory[offset : offset + count * np.dtype(dtype).itemsize].get().view(dtype)

    def compile(self, source: str, names: Sequence[str]) -> dict[str, Any]:
        """The named kernels. CuPy keeps what it compiles, in memory and on disk."""
        with self._current():
            try:
                module = self._cupy.RawModule(code=source, options=COMPILER_OPTIONS)
                return {name: module.get_function(name) for name in names}
            except (self._cupy.cuda.compiler.CompileException, OSError) as error:
                raise BackendError(
                    f"CuPy could not compile the kernels ({discovery.summary(error)}). Check that "
                    'CUPY_CACHE_DIR is writable and run raresim doctor, or use backend="cpu".'
                ) from error

    def allow_shared(self, kernel: Any, size: int) -> None:
        """A kernel gets more than 48 KiB of shared memory only if it has asked beforehand."""
        with self._current():
            kernel.max_dynamic_shared_size_bytes = size

    def start(self, launches: Sequence[Launch], times: int = 1) -> None:
        """Queue the launches, and do not wait."""
        with self._current():
            for _ in range(times):
                for kernel, blocks, threads, arguments, shared_bytes in launches:
                    kernel((blocks,), (threads,), arguments, shared_mem=shared_bytes)

    @contextmanager
    def _current(self) -> Iterator[None]:
        try:
            with self._cupy.cuda.Device(self.index):
                yield
        except BackendError:
            raise
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            raise BackendError(
                f"Device {self.index} ran out of memory ({discovery.summary(error)}). Stop other "
                "programs that use it, or lower n."
            ) from error
        except RuntimeError as error:
            raise BackendError(
                f"CUDA failed on device {self.index} ({discovery.summary(error)}). Run raresim "
                'doctor to check it, or use backend="cpu".'
            ) from error
