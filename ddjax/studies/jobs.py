"""A job is a run of consecutive networks of one cell: what a thread or a worker takes at a time."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ddjax.errors import UnavailableError
from ddjax.native import library
from ddjax.numerics.precision import in_float64
from ddjax.plants.audit import Promise, Verdict, audit
from ddjax.plants.dense import Plant
from ddjax.studies.drawing import Indices
from ddjax.studies.trial import Outcomes, Trial, run_fused

NOT_AUDITED = -1


class Job(NamedTuple):
    """`chunk` networks go through each stage together, on each device of the trial's platform.

    Each stage is a call of its own, unless `fused` says how many chunks one call takes through all.
    """

    cell: int
    networks: range
    trial: Trial
    chunk: int
    fused: int = 0


Finished: TypeAlias = Generator[tuple[Job, Outcomes]]


class ClusterLost(UnavailableError):
    """The cluster failed while the study ran."""


def find_devices(platform: str | None) -> tuple[Any, ...]:
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        raise UnavailableError(
            f"JAX finds no {platform} device here, only {jax.default_backend()}; a GPU needs its "
            "driver and a jaxlib built for it, such as jax[cuda13]"
        ) from None


@in_float64
@library.sharing_cores()
def run_job(job: Job, abandoned: threading.Event | None = None) -> Outcomes:
    devices = find_devices(job.trial.platform)[: None if job.trial.exportable else 1]
    size = job.chunk * (len(devices) if len(devices) > 1 else max(job.fused, 1))
    parts = []
    for start in range(0, len(job.networks), size):
        if abandoned is not None and abandoned.is_set():
            raise futures.CancelledError
        with jax.default_device(devices[0]), _within_memory(job):
            parts.append(_run_chunk(job, job.networks[start : start + size], size, devices))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@contextlib.contextmanager
def _within_memory(job: Job) -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        raise UnavailableError(
            f"the device has too little memory for a chunk of {job.chunk:,} such networks"
        ) from None


def _run_chunk(job: Job, wanted: range, size: int, devices: tuple[Any, ...]) -> Outcomes:
    # A short last chunk is filled up, since another shape would be compiled again.
    fill = len(wanted) < size and job.trial.exportable
    indices = np.resize(np.array(wanted, np.uint32), size if fill else len(wanted))
    if len(devices) > 1:
        results, networks, claims = sharded(devices)(job.trial, indices)
    elif job.fused:
        chunks, count = indices.reshape(job.fused, -1), np.int32(-(-len(wanted) // job.chunk))
        results, networks, claims = run_fused(job.trial, chunks, count)
    else:
        results, networks, claims = job.trial.run(indices)
    outcomes = {name: np.asarray(values)[: len(wanted)] for name, values in results.items()}
    verdicts = np.where(outcomes["certified"], outcomes["audit"], NOT_AUDITED).astype(np.int8)
    return outcomes | {"audit": finish_audits(verdicts, networks, claims)}


def finish_audits(verdicts: np.ndarray, plants: Plant, promises: Promise) -> np.ndarray:
    """The dense checks for the few promises that a proof unit by unit left undecided."""
    for index in np.flatnonzero(verdicts == Verdict.UNDECIDED):
        verdicts[index] = audit(*pick((plants, promises), index))
    return verdicts


def pick(batch: Any, index: Any) -> Any:
    """One network's part of a batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


@functools.cache
def sharded(devices: tuple[Any, ...]) -> Callable[[Trial, Indices], Any]:
    """`Trial.run` with the networks split over the devices, which then never communicate."""
    split = PartitionSpec("networks")
    mesh = Mesh(np.array(devices), ("networks",))
    return jax.jit(
        jax.shard_map(
            Trial.run,
            mesh=mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    )


def run_in_threads(jobs: Iterable[Job], threads: int) -> Finished:
    """XLA spreads small operations badly over cores, but runs independent calls side by side."""
    pool, abandoned = futures.ThreadPoolExecutor(threads, "ddjax"), threading.Event()
    work = functools.partial(run_job, abandoned=abandoned)
    try:
        yield from stream(jobs, lambda job: pool.submit(work, job), futures.wait, 2 * threads)
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stream(
    jobs: Iterable[Job],
    submit: Callable[[Job], Any],
    wait: Callable[..., Any],
    window: int,
    result: Callable[[Any], Outcomes] = futures.Future.result,
) -> Iterator[tuple[Job, Outcomes]]:
    """Each job as it finishes. No more than `window` are under way, which keeps memory flat."""
    waiting = iter(jobs)
    running: dict[Any, Job] = {}
    while True:
        for job in itertools.islice(waiting, window - len(running)):
            running[submit(job)] = job
        if not running:
            return
        for future in wait(list(running), return_when="FIRST_COMPLETED").done:
            yield running.pop(future), result(future)
