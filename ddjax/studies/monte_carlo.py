"""Run a study: have threads or a cluster run its jobs, and collect the outcomes."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ddjax.errors import InputError, UnavailableError, require_choice
from ddjax.sdp.choice import SolverOptions
from ddjax.studies.jobs import ClusterLost, Finished, Job, find_devices, run_in_threads
from ddjax.studies.layout import LAWS, Results, columns
from ddjax.studies.plan import Plan
from ddjax.studies.settings import Study
from ddjax.studies.summary import as_dataset

if TYPE_CHECKING:
    import xarray

Folder: TypeAlias = str | os.PathLike[str]

PLATFORMS = ("cpu", "gpu", "tpu")


def run_study(
    study: Study,
    *,
    solver: str | SolverOptions = "auto",
    keep: Sequence[str] = (),
    store: Folder | None = None,
    chunk: int | None = None,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Draw, record and design every network, and audit each certified one against its true model.

    Args:
        study: the settings.
        solver: as in `design`.
        keep: any of "radius", "cost" and "gain", which are then found for each network.
        store: a folder that receives the outcomes as they come. A study in it is resumed.
        chunk: networks that one device works on at once. The default suits a CPU's cache.
        device: the platform, such as "cpu" or "gpu". All its devices are used.
        workers, scheduler: start a Dask cluster on this machine, or join the one at an address.
        progress: called with the number of networks that are done, and their total.

    Returns:
        Figures over `cell` and outcomes over (`cell`, `network`), with the settings as coordinates.

    Raises:
        InputError: if an argument is malformed, or the store holds another study.
        UnavailableError: if the device or the cluster is missing, or has too little memory.

    Example:
        >>> import ddjax
        >>> result = ddjax.run_study(ddjax.Study(20, loads="constant-power", noise=[1e-5, 0.1]))
        >>> result.certified_rate.values.tolist(), int(result.false_certificates.sum())
        ([1.0, 0.0], 0)
    """
    results = collect(study, solver, keep, store, chunk, device, workers, scheduler, progress)
    return as_dataset(results) if store is None else load_study(store)


def load_study(store: Folder) -> "xarray.Dataset":
    """Read a finished study from its store. Gains are read only when they are used.

    Args:
        store: the folder that `run_study` wrote.

    Returns:
        What `run_study` returned.

    Raises:
        InputError: if the folder is no store, or its study is unfinished or has lost files.

    Example:
        >>> import tempfile, ddjax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = ddjax.run_study(ddjax.Study(20), store=folder)
        ...     ddjax.load_study(folder).certified.shape
        (1, 20)
    """
    import xarray

    from ddjax.studies.store import read_store

    results = read_store(store)
    lazy = xarray.open_zarr(results.done.store, chunks=None, consolidated=False)
    return as_dataset(results, {name: lazy[name] for name in LAWS if name in lazy})


def collect(
    study: Study,
    solver: str | SolverOptions = "auto",
    keep: Sequence[str] = (),
    store: Folder | None = None,
    chunk: int | None = None,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """`run_study` without xarray, which takes longer to import than a small study takes to run."""
    _check_resources(chunk, workers, scheduler)
    plan = Plan.of(study, solver, keep, chunk, *_hardware(device, scheduler))
    with _open(plan, store) as results:
        report, total = progress or (lambda *_: None), study.networks * len(study.cells)
        done = total - sum(len(job.networks) for job in plan.jobs(results))
        report(done, total)
        if not np.all(results.done[...]):
            finished = _execute(plan.jobs(results), plan.threads(), workers, scheduler)
            with contextlib.closing(finished), _saying_what_is_saved(store):
                for job, outcomes in finished:
                    results.save(job, outcomes)
                    done += len(job.networks)
                    report(done, total)
    return results


@contextlib.contextmanager
def _saying_what_is_saved(store: Folder | None) -> Iterator[None]:
    try:
        yield
    except ClusterLost as error:
        advice = f"What was finished is in the store {store}; run the study again to resume"
        if store is None:
            advice = "Nothing was saved; a study that is given a store resumes where it stopped"
        raise UnavailableError(f"{error}. {advice}") from None


def _check_resources(chunk: Any, workers: Any, scheduler: str | None) -> None:
    for name, count in (("chunk", chunk), ("workers", workers)):
        if count is not None and not (isinstance(count, int | np.integer) and count > 0):
            raise InputError(f"{name} must be a whole number above 0; got {count!r}")
    if workers is not None and scheduler is not None:
        raise InputError("give workers to start a cluster or a scheduler to join one, not both")


def _hardware(device: str | None, scheduler: str | None) -> tuple[str, int]:
    """The platform, and how many devices it has. Those of other machines are not known here."""
    if device is not None:
        require_choice("device", device, PLATFORMS)
    if scheduler is not None:
        return device or "cpu", 1
    devices = find_devices(device)
    return devices[0].platform, len(devices)


def _open(plan: Plan, store: Folder | None) -> contextlib.AbstractContextManager[Results]:
    description = plan.describe()
    layout = columns(plan.study, description["keep"])
    if store is None:
        return contextlib.nullcontext(Results.in_memory(description, layout))
    from ddjax.studies.store import open_store

    return open_store(store, description, layout)


def _execute(
    jobs: Iterable[Job], threads: int, workers: int | None, scheduler: str | None
) -> Finished:
    if workers is not None:
        from ddjax.studies.cluster import run_on_workers

        return run_on_workers(jobs, workers)
    if scheduler is not None:
        from ddjax.studies.cluster import run_on_scheduler

        return run_on_scheduler(jobs, scheduler)
    return run_in_threads(jobs, threads)
