"""The compiled backend: the kernel headers and a traced rule, on every core's vector units."""

from gpu_raresim._backends.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]
