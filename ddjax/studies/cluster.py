"""Run jobs on a Dask cluster. Only settings travel out, and only outcomes travel back."""

import contextlib
import dataclasses
import functools
import logging
import os
import pickle
import signal
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from ddjax.errors import UnavailableError
from ddjax.sdp.solvers import choose_solver
from ddjax.studies.jobs import Finished, Job, run_job, stream, usable_cores
from ddjax.studies.layout import versions
from ddjax.studies.trial import Outcomes

try:
    import cloudpickle
    import dask
    import distributed
except ImportError:
    raise UnavailableError("a cluster needs Dask: pip install 'dask[distributed]'") from None

_PATIENCE = 30  # seconds to wait for a scheduler, and for its first worker
_JOBS_PER_THREAD = 4

# Jobs of one cell must find the same function on a worker, or each would be compiled anew.
_load_family = functools.lru_cache(maxsize=16)(pickle.loads)


def run_on_workers(jobs: Iterable[Job], workers: int) -> Finished:
    """On a new cluster on this machine, whose workers each have cores of their own."""
    cores = usable_cores()
    if workers > len(cores):
        warnings.warn(
            f"starting {len(cores)} workers instead of {workers}, one for each core", stacklevel=2
        )
        workers = len(cores)
    shares = [cores[first::workers] for first in range(workers)]
    with _local_cluster(workers) as cluster, distributed.Client(cluster) as client:
        # Ctrl-C reaches every process of the terminal. This one alone answers, and ends the others.
        client.run(_ignore_interrupts)
        yield from _run(client, jobs, shares)


def run_on_scheduler(jobs: Iterable[Job], address: str) -> Finished:
    """On a running cluster, which is left running."""
    try:
        # A client that fails on a malformed address would hang when it is collected.
        distributed.comm.resolve_address(address)
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client, client.as_current():
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise UnavailableError(f"the Dask scheduler at {address} has no workers") from None
        yield from _run(client, jobs, None)


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    shared = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    values = {name: jax.config.values[name] for name in shared}
    values["jax_cpu_enable_async_dispatch"] = False
    configuration = {
        # JAX's threads do not survive a fork.
        "distributed.worker.multiprocessing-method": "spawn",
        "distributed.worker.profile.enabled": False,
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


def _run(client: Any, jobs: Iterable[Job], shares: list[list[int]] | None) -> Finished:
    def submit(job: Job) -> Any:
        family = cloudpickle.dumps(job.trial.family)
        return client.submit(_serve, expected, family, cloudpickle.dumps(job), shares, pure=False)

    expected = versions()
    window = _JOBS_PER_THREAD * max(sum(client.nthreads().values()), len(shares or [0]))
    try:
        yield from stream(jobs, submit, distributed.wait, window)
    except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
        raise UnavailableError(f"the cluster lost a job for good: {error}") from None


def _serve(
    expected: dict[str, str], family: bytes, job: bytes, shares: list[list[int]] | None
) -> Outcomes:
    if versions() != expected:
        raise UnavailableError(f"a worker has {versions()}, but the study needs {expected}")
    if shares is not None:
        _confine(shares[distributed.get_worker().name])
    work: Job = pickle.loads(job)
    if choose_solver(work.trial.solver).name != work.trial.solver:
        raise UnavailableError(f"a worker lacks the solver {work.trial.solver}; choose jax")
    trial = dataclasses.replace(work.trial, family=_load_family(family))
    return run_job(work._replace(trial=trial))


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _confine(cores: list[int]) -> None:
    """XLA's threads start with the first job, and take their number and place from this one."""
    os.environ["PJRT_NPROC"] = str(len(cores))
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
