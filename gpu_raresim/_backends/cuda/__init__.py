"""The CUDA backend. Importing it loads no CuPy."""

from gpu_raresim._backends.cuda.backend import CudaBackend

__all__ = ["CudaBackend"]
