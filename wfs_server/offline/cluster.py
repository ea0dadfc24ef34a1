"""Where the files of an archive are measured: in this process, on Dask workers started here, or on a cluster."""

import contextlib
import functools
import importlib.util
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from wfs_server.errors import EndpointError, InputError, WfsError

Results = Iterator[tuple[int, Any]]
"""Each task's index with its result, or with the exception that ended it, in the order in which they finish."""

_LOOPBACK = "127.0.0.1"
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
"""Ctrl-C reaches the workers too, and each would print a traceback. This process ends them."""
_LOCAL_SETTINGS = {
    # Dask serves HTTP even without a dashboard. With no routes it has nothing to give.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Dask's own value has the allocator hand back, and fault in again, the memory of every frame.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError(
            "--jobs starts workers here, and --scheduler uses those of a cluster.", "Pass only one of them."
        )
    if (scheduler is not None or (jobs or 1) > 1) and importlib.util.find_spec("distributed") is None:
        raise InputError(
            f"{'--jobs' if jobs else '--scheduler'} needs Dask.",
            "Install the extra with "
            "`pip install 'wfs-server[cluster]'`, or leave the option out to measure one file at a time.",
        )


@contextlib.contextmanager
def local_client(jobs: int) -> Iterator[Any]:
    """Workers of one thread each, on loopback. Dask starts them with one BLAS thread, and replaces one that dies."""
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=jobs,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _cluster_client(address: str, say: Callable[[str], None]) -> Any:
    from distributed import Client

    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise EndpointError(
            f"--scheduler {address}: cannot reach a Dask scheduler: {error}.",
            "Give the address that it printed when it started, such as tcp://HOST:8786.",
        ) from None
    if not client.nthreads():
        say(f"The scheduler at {address} has no workers yet. Waiting for one.")
    return client


def _result(get: Callable[[], Any]) -> Any:
    try:
        return get()
    except Exception as error:  # whatever one file does, the others go on
        return error


def _on_dask(client: Any, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Results:
    from distributed import KilledWorker, as_completed

    indices = {future: index for index, future in enumerate(client.map(function, tasks, pure=False))}
    for future in as_completed(list(indices), loop=client.loop):
        result = _result(future.result)
        if isinstance(result, KilledWorker):
            result = WfsError("every worker that took it died.", "Process it alone to see why.")
        elif isinstance(result, CancelledError):
            result = WfsError("the scheduler was lost, or cancelled it.", "Run the same command again.")
        # A finished task that is still wanted would be run again if its worker died.
        index = indices.pop(future)
        future.release()
        yield index, result


@contextlib.contextmanager
def running(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    jobs: int | None,
    scheduler: str | None,
    say: Callable[[str], None],
) -> Iterator[Results]:
    """`function` of each task. A task whose worker dies is run again by another."""
    jobs = min(jobs or 1, len(tasks))
    if tasks and (scheduler is not None or jobs > 1):
        with local_client(jobs) if scheduler is None else _cluster_client(scheduler, say) as client:
            yield _on_dask(client, function, tasks)
    else:
        yield enumerate(_result(functools.partial(function, task)) for task in tasks)
