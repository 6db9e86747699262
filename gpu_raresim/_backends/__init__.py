"""The places where the engine can run. Each is imported only when it is asked for."""

from gpu_raresim._backends.contract import Backend

NAMES = ("cuda", "cpu", "numpy")


def open_backend(name: str, threads: int | None = None, device: int | None = None) -> Backend:
    """The backend of that name. Raises BackendError, with the remedy, if it cannot run here."""
    if name == "cuda":
        from gpu_raresim._backends.cuda.discovery import check_driver

        check_driver()  # most machines have none, and are spared the import of the rest
        from gpu_raresim._backends.cuda.backend import CudaBackend

        return CudaBackend(device)
    if name == "cpu":
        from gpu_raresim._backends.cpu import CpuBackend

        return CpuBackend(threads)
    from gpu_raresim._backends.numpy import NumpyBackend

    return NumpyBackend()
