"""Runs a function over chunks on Dask workers that share no disk with this process."""

import functools
import itertools
import logging
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gpu_raresim import _checks
from gpu_raresim._errors import BackendError, InputError
from gpu_raresim._installation import optional, own_modules, version

_CONNECT_SECONDS = 10
# Chunks handed to the scheduler at once: enough for any cluster, and few enough to hold.
_MOST_PENDING = 4096
_SCHEDULER_LOST = "The scheduler went away or cancelled the work. Check it, and run again."
_log = logging.getLogger("gpu_raresim")
_pickling = threading.Lock()


def spread(
    client: Any, function: Callable[[Any], Any], chunks: Iterable[Any]
) -> Iterator[tuple[int, Any]]:
    """Yield (index, function(chunk)) as the chunks finish, earlier chunks having priority.

    `client` is a `distributed.Client`, a cluster or a scheduler's address. The scheduler runs
    the chunks of a lost worker again.
    """
    distributed = optional("distributed", "cluster")
    with _connected(client) as client:
        # As a task, not scattered data, the function is restored if the workers that hold it die.
        job = f"raresim-{uuid.uuid4().hex}"
        shipped = client.submit(bytes, _pickle(function), key=f"{job}-model")
        waiting, indices, finished = (
            enumerate(chunks),
            {},
            distributed.as_completed(loop=client.loop),
        )

        def submit(count: int) -> None:
            for index, chunk in itertools.islice(waiting, count):
                if client.status != "running":
                    raise BackendError(_SCHEDULER_LOST)
                future = client.submit(
                    _call, shipped, version(), chunk, key=f"{job}-{index}", priority=-index
                )
                indices[future] = index
                finished.add(future)

        try:
            submit(_MOST_PENDING)
            if not client.nthreads():
                _log.warning("The cluster has no worker yet; waiting.")
            for future in finished:
                yield indices.pop(future), _result(future)
                submit(1)
        finally:
            for future in [shipped, *indices]:
                future.release()


def _result(future: Any) -> Any:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise BackendError(
            "The same task killed several workers, most likely for lack of memory. "
            "Give each worker more memory and one Dask thread, or lower n."
        ) from error
    except (CancelledError, OSError) as error:
        if future.status == "error":  # the function's own
            raise
        raise BackendError(_SCHEDULER_LOST) from error


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    from distributed import Client

    if isinstance(client, Client):
        yield client
        return
    if not isinstance(client, str) and not hasattr(client, "scheduler_address"):
        raise InputError(
            f"client must be a distributed.Client or an address such as 'tcp://host:8786'; "
            f"got {client!r}."
        )
    try:
        connection = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"No Dask scheduler answers at {client}: {error}. Check the address, which looks "
            "like tcp://host:8786, and that `dask scheduler` runs there."
        ) from error
    with connection:
        yield connection


def _pickle(function: Callable[[Any], Any]) -> bytes:
    """Pickle the user's own modules by value, since the workers cannot import them."""
    import cloudpickle

    with _pickling:
        names = own_modules() - cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[name] for name in names]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(function)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to the workers: {error}. Keep open files, locks and "
                "connections out of the functions and modules that it uses."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


# A worker keeps the function between chunks, and with it whatever the function has cached.
_unpickle = functools.lru_cache(maxsize=1)(pickle.loads)


def _call(function: bytes, client_version: str, chunk: Any) -> Any:
    if client_version != version():
        raise BackendError(
            f"A worker has gpu-raresim {version()} and the client {client_version}. "
            "Install the same version on both."
        )
    return _unpickle(function)(chunk)


@contextmanager
def cluster(client: Any, workers: int | None, backend: str) -> Iterator[Any]:
    """`client` itself, or a client of `workers` local processes, at most one for each GPU."""
    if workers is None:
        yield client
        return
    if client is not None:
        raise InputError("Give either a scheduler or a number of local workers, not both.")
    workers = _checks.whole("workers", workers, 1, 1024)
    gpus = _visible_gpus() if backend in ("auto", "cuda") else []
    if 0 < len(gpus) < workers:
        _log.warning(f"Starting {len(gpus)} workers, one for each GPU, instead of {workers}.")
    with _local_cluster(workers, gpus) as local:
        yield local


def _visible_gpus() -> list[str]:
    """Each usable GPU, as CUDA_VISIBLE_DEVICES would name it."""
    from gpu_raresim._backends.cuda.discovery import find_cupy

    try:
        count = find_cupy().cuda.runtime.getDeviceCount()
    except BackendError:
        return []
    names = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))
    return [name.strip() for name in names.split(",")][:count]


def _share_cores(distributed: Any, workers: int) -> Any:
    """A plugin that gives each worker its own cores, since the cpu backend takes all it may."""

    class OwnCores(distributed.WorkerPlugin):
        def setup(self, worker: Any) -> None:
            if sys.platform == "linux" and len(cores := sorted(os.sched_getaffinity(0))) >= workers:
                os.sched_setaffinity(0, cores[int(worker.name) :: workers])

    return OwnCores()


@contextmanager
def _local_cluster(workers: int, gpus: Sequence[str]) -> Iterator[Any]:
    distributed = optional("distributed", "cluster")
    # Each of Dask's servers also answers HTTP, by default on a well-known port.
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    environments = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus[:workers]] or [{}] * workers
    options = {**private, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    before = dict(os.environ)
    try:
        with (
            distributed.SpecCluster(
                scheduler={"cls": distributed.Scheduler, "options": {**private, "port": 0}},
                workers={
                    number: {"cls": distributed.Nanny, "options": {**options, "env": environment}}
                    for number, environment in enumerate(environments)
                },
                silence_logs=logging.ERROR,
            ) as cluster,
            distributed.Client(cluster, set_as_default=False) as client,
        ):
            client.wait_for_workers(len(environments))
            client.register_plugin(_share_cores(distributed, len(environments)))
            yield client
    finally:
        # A Nanny leaves its workers' settings, such as OMP_NUM_THREADS=1, in this process.
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
