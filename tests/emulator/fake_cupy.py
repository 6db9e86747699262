"""A stand-in for the part of CuPy that the backend uses. It refuses whatever a device would."""

import random
import struct
import weakref
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from tests.emulator import toolchain
from tests.emulator.machines import KernelError, LocalMachine, SanitizedMachine, words

_DEFAULT_SHARED_BYTES = 48 * 1024
_MOST_ARGUMENT_BYTES = 4096


class CudaError(RuntimeError):
    """What the driver would refuse."""


class OutOfMemoryError(MemoryError):
    pass


@dataclass(frozen=True)
class Hardware:
    """An A100's memory, but few multiprocessors: grids stay small, and blocks get long shares."""

    devices: int = 1
    memory_bytes: int = 40 * 10**9
    multiprocessors: int = 2
    shared_bytes: int = 163 * 1024
    capability: str = "80"


class Allocation:
    def __init__(self, cupy, size):
        fits = cupy.used_bytes + size <= cupy.hardware.memory_bytes
        self.address = cupy.machine.call("allocate", words(size)) if fits else 0
        if not self.address:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.size, self.device = size, cupy.current
        cupy.used_bytes += size
        cupy.counts["allocations"] += 1
        cupy.allocations.add(self)
        weakref.finalize(self, cupy.free, self.address, size).atexit = False


class DeviceArray:
    """Bytes that the host reaches only through `get` and `set`."""

    def __init__(self, cupy, allocation, offset, size):
        self._cupy, self.allocation, self._offset, self.size = cupy, allocation, offset, size

    @property
    def address(self):
        if self.allocation.device != self._cupy.current:
            raise CudaError("The array is on another device than the current one")
        return self.allocation.address + self._offset

    @property
    def __cuda_array_interface__(self):
        return {"shape": (self.size,), "typestr": "|u1", "data": (self.address, False)}

    def __array__(self, *args, **kwargs):
        raise TypeError("A device array cannot be read on the host. Use get().")

    def __getitem__(self, part):
        if not isinstance(part, slice) or part.step is not None:
            raise TypeError("A device array cannot be read on the host. Use get().")
        start, stop, _ = part.indices(self.size)
        return DeviceArray(self._cupy, self.allocation, self._offset + start, max(stop - start, 0))

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (np.uint8, (self.size,)):
            raise TypeError("set needs a NumPy array of the same type and shape")
        self._cupy.counts["uploads"] += 1
        self._cupy.machine.write(self.address, arr.tobytes())

    def get(self):
        self._cupy.counts["synchronisations"] += 1
        return np.frombuffer(self._cupy.machine.read(self.address, self.size), np.uint8).copy()


class Kernel:
    def __init__(self, cupy, library, name):
        self._cupy, self.name, self._device = cupy, name, cupy.current
        self._address = cupy.machine.call("find", f"{library}\0simt_{name}\0".encode())
        if not self._address:
            raise CudaError(f"CUDA_ERROR_NOT_FOUND: {name}")
        _, parameters, sizes, begin, end = struct.unpack("5Q", cupy.machine.read(self._address, 40))
        self._parameters = cupy.machine.text(parameters)
        self._sizes = np.frombuffer(cupy.machine.read(sizes, 8 * len(self._parameters)), np.uint64)
        if self._sizes.sum() > _MOST_ARGUMENT_BYTES:
            raise CudaError(f"The arguments of {name} take too many bytes")
        # That of the whole module, so an overestimate. It counts only beside dynamic memory.
        self._static_bytes = end - begin
        self._dynamic_limit = max(_DEFAULT_SHARED_BYTES - self._static_bytes, 0)

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._dynamic_limit

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size + self._static_bytes > self._cupy.hardware.shared_bytes:
            raise CudaError("CUDA_ERROR_INVALID_VALUE: too much shared memory")
        self._dynamic_limit = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        cupy, (blocks,), (threads,) = self._cupy, grid, block
        if self._device != cupy.current:
            raise CudaError("The kernel was prepared for another device than the current one")
        if not 0 < blocks < 2**31:
            raise CudaError(f"CUDA_ERROR_INVALID_VALUE: a grid of {blocks} blocks")
        if not 0 < threads <= cupy.most_threads or threads % 32:
            raise CudaError(f"CUDA_ERROR_INVALID_VALUE: a block of {threads} threads")
        if shared_mem > self._dynamic_limit:
            raise CudaError("CUDA_ERROR_INVALID_VALUE: too much shared memory")
        if not isinstance(args, tuple) or len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes a tuple of {len(self._parameters)} arguments")
        values = b"".join(map(self._bytes, self._parameters, self._sizes, args))
        seed = cupy.random.getrandbits(64)
        request = words(self._address, blocks, threads, shared_mem, seed) + values
        cupy.counts["launches"] += 1
        cupy.launched[self.name] += 1
        if failure := cupy.machine.call("launch", request):
            raise KernelError(f"{self.name}: {cupy.machine.text(failure)}")

    def _bytes(self, kind, size, value):
        if kind == "p" and isinstance(value, DeviceArray):
            return words(value.address)
        if kind == "s" and isinstance(value, np.ndarray) and value.nbytes == value.itemsize == size:
            return value.tobytes()
        if isinstance(value, np.integer) and str(value.itemsize) == kind:
            return words(int(value) % 2**64)
        wanted = "a device array" if kind == "p" else f"one NumPy value of {size} bytes"
        raise TypeError(f"{self.name} needs {wanted}, not a {type(value).__name__}")


class Device:
    def __init__(self, cupy, device):
        self._cupy, self._index, hardware = cupy, device, cupy.hardware
        self.compute_capability = hardware.capability
        self.mem_info = (hardware.memory_bytes - cupy.used_bytes, hardware.memory_bytes)
        self.attributes = {
            "MultiProcessorCount": hardware.multiprocessors,
            "MaxSharedMemoryPerBlockOptin": hardware.shared_bytes,
        }

    def __enter__(self):
        if not 0 <= self._index < self._cupy.hardware.devices:
            raise CudaError("cudaErrorInvalidDevice: invalid device ordinal")
        self._previous, self._cupy.current = self._cupy.current, self._index
        return self

    def __exit__(self, *error):
        self._cupy.current = self._previous


class FakeCupy:
    """Takes the place of the `cupy` module.

    Args:
        mode: "plain"; "portable", for fibers by ucontext; "address" or "thread", for a
            sanitizer; or "traffic", to count bytes.
        seed: Of the order in which blocks and threads run.
        edit: Changes each source before it is compiled, to plant a bug.
    """

    __version__ = "14.0.0 (emulated)"
    most_threads = 256  # the kernels' launch bound

    def __init__(self, hardware, mode="plain", seed=0, edit=None):
        self.hardware, self.mode, self.random = hardware, mode, random.Random(seed)
        self._edit = edit or (lambda source: source)
        self.machine = (SanitizedMachine if mode in ("address", "thread") else LocalMachine)(mode)
        self.current = self.used_bytes = self.pool_limit = 0
        self.counts, self.launched, self.allocations = Counter(), Counter(), weakref.WeakSet()
        self.cuda = SimpleNamespace(
            Device=lambda device: Device(self, device),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: hardware.devices,
                getDevice=lambda: self.current,
                getDeviceProperties=lambda device: {"name": b"SIMT emulator"},
            ),
            nvrtc=SimpleNamespace(
                getVersion=lambda: (13, 0), getSupportedArchs=lambda: (75, 80, 90, 100, 120)
            ),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            compiler=SimpleNamespace(CompileException=toolchain.CompileError),
        )

    def empty(self, shape, dtype):
        if dtype is not np.uint8:
            raise TypeError("only arrays of bytes are emulated")
        return DeviceArray(self, Allocation(self, shape), 0, shape)

    def free(self, address, size):
        self.used_bytes -= size
        self.machine.call("free", words(address, size))

    def get_default_memory_pool(self):
        return SimpleNamespace(
            free_bytes=lambda: 0,
            used_bytes=lambda: self.used_bytes,
            get_limit=lambda: self.pool_limit,
            free_all_blocks=lambda: None,
        )

    def RawModule(self, *, code, options):
        code.encode("ascii")  # CuPy writes the source in the locale's encoding
        library = toolchain.module(self._edit(code), self.mode)
        return SimpleNamespace(get_function=lambda name: Kernel(self, library, name))
