"""The process of the `raresim` command, which is also `python -m gpu_raresim`."""

import gc
import os


def start() -> None:
    """Start and end quickly, since that is most of the time that a small job takes."""
    # Idle BLAS threads spin, and so take cores from the cpu backend's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    from gpu_raresim._cli import main

    gc.freeze()  # modules are no garbage, so the collector need not search them
    gc.enable()
    main()
    gc.freeze()


if __name__ == "__main__":
    start()
