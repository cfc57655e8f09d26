"""Run jobs on a Dask cluster. Only settings travel out, and only outcomes travel back."""

import contextlib
import dataclasses
import functools
import logging
import pickle
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeAlias

import jax

from ddjax.errors import UnavailableError
from ddjax.native.caches import heal_compilation_cache
from ddjax.native.machine import confine, core_count, usable_cores
from ddjax.sdp.choice import choose_solver
from ddjax.studies.jobs import ClusterLost, Finished, Job, run_job, stream
from ddjax.studies.layout import versions
from ddjax.studies.trial import Outcomes
from ddjax.text import counted

try:
    import cloudpickle
    import dask
    import distributed
except ImportError:
    raise UnavailableError("a cluster needs Dask: pip install 'dask[distributed]'") from None

_PATIENCE = 30  # seconds to wait for a scheduler, and for a worker while it has none
_JOBS_PER_THREAD = 4

Share: TypeAlias = tuple[list[int], int]
"""The cores of a worker, and how many of them it may keep busy."""

# Jobs of one cell must find the same function on a worker, or each would be compiled anew.
_load_family = functools.lru_cache(maxsize=16)(pickle.loads)


def run_on_workers(jobs: Iterable[Job], workers: int) -> Finished:
    """On a new cluster on this machine, whose workers each have cores of their own."""
    cores, count = usable_cores(), core_count()
    if workers > count:
        warnings.warn(
            f"starting {counted(count, 'worker')} instead of {workers}, one for each core",
            stacklevel=2,
        )
        workers = count
    shares = [(cores[i::workers], len(range(i, count, workers))) for i in range(workers)]
    with _local_cluster(workers) as cluster, distributed.Client(cluster) as client:
        client.run(_prepare_worker)
        yield from _run(client, jobs, shares)


def run_on_scheduler(jobs: Iterable[Job], address: str) -> Finished:
    """On a running cluster, which is left running."""
    try:
        # A client that fails on a malformed address would hang when it is collected.
        distributed.comm.resolve_address(address)
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with _closing_quietly(client), client.as_current():
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise UnavailableError(f"the Dask scheduler at {address} has no workers") from None
        yield from _run(client, jobs, None)


@contextlib.contextmanager
def _closing_quietly(client: Any) -> Iterator[None]:
    """A client that has lost its scheduler logs tracebacks as it closes."""
    try:
        yield
    finally:
        log = logging.getLogger("distributed.client")
        before, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = before


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    shared = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    values = {name: jax.config.values[name] for name in shared}
    values["jax_cpu_enable_async_dispatch"] = False
    configuration = {
        # JAX's threads do not survive a fork.
        "distributed.worker.multiprocessing-method": "spawn",
        "distributed.worker.profile.enabled": False,
        # Dask would have each chunk's memory returned to the system, and faulted in again.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    with (
        dask.config.set(configuration),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
            env={name.upper(): str(value) for name, value in values.items() if value is not None},
        ) as cluster,
    ):
        yield cluster


def _run(client: Any, jobs: Iterable[Job], shares: list[Share] | None) -> Finished:
    def submit(job: Job) -> Any:
        family = cloudpickle.dumps(job.trial.family)
        return client.submit(_serve, expected, family, cloudpickle.dumps(job), shares, pure=False)

    def wait(running: list[Any], return_when: str) -> Any:
        return _patiently(client, lambda: distributed.wait(running, _PATIENCE / 10, return_when))

    def result(future: Any) -> Outcomes:
        if future.status == "error":
            return future.result()
        # Outcomes stay on their worker until now, and are lost with it.
        return _patiently(client, lambda: future.result(_PATIENCE))

    expected = versions()
    try:
        window = _JOBS_PER_THREAD * max(_threads(client), len(shares or [0]))
        yield from stream(jobs, submit, wait, window, result)
    except distributed.KilledWorker:
        raise ClusterLost(
            "several workers died on one job, which may need more memory than they have"
        ) from None
    except (CancelledError, OSError, distributed.client.ClosedClientError) as error:
        _threads(client)
        if isinstance(error, OSError):
            raise
        raise ClusterLost("the Dask scheduler cancelled the study's jobs") from None


def _patiently(client: Any, attempt: Callable[[], Any]) -> Any:
    """Repeat an attempt that times out, for as long as the cluster can still work."""
    while True:
        with contextlib.suppress(TimeoutError):
            return attempt()
        deadline = time.monotonic() + _PATIENCE
        if not _threads(client):
            warnings.warn(f"the cluster has no worker left; waiting {_PATIENCE} s", stacklevel=2)
        while not _threads(client):
            if time.monotonic() > deadline:
                raise ClusterLost("the Dask cluster lost its last worker, and no other has joined")
            time.sleep(_PATIENCE / 100)


def _threads(client: Any) -> int:
    """Those of all workers together, if the scheduler still answers."""
    if client.status == "running":
        with contextlib.suppress(OSError, CancelledError):
            return sum(client.nthreads(callback_timeout=_PATIENCE).values())
    raise ClusterLost("the connection to the Dask scheduler was lost")


def _serve(
    expected: dict[str, str], family: bytes, job: bytes, shares: list[Share] | None
) -> Outcomes:
    if versions() != expected:
        raise UnavailableError(f"a worker has {versions()}, but the study needs {expected}")
    if shares is not None:
        confine(*shares[distributed.get_worker().name])
    work: Job = pickle.loads(job)
    if choose_solver(work.trial.solver).name != work.trial.solver.name:
        raise UnavailableError(f"a worker lacks the solver {work.trial.solver.name}; choose jax")
    trial = dataclasses.replace(work.trial, family=_load_family(family))
    return run_job(work._replace(trial=trial))


def _prepare_worker() -> None:
    # Ctrl-C reaches every process of the terminal. The first alone answers, and ends the others.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    heal_compilation_cache()
