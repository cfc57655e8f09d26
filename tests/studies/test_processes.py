"""Studies that span processes: a kill, several devices, and Dask clusters on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import psutil
import pytest
import xarray

from ddjax.errors import UnavailableError
from ddjax.native.machine import core_count
from ddjax.plants.microgrid import microgrid
from ddjax.studies.monte_carlo import load_study, run_study
from ddjax.studies.settings import Study

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("ddjax.studies.cluster")

STUDY = Study(480, discretization="euler", noise=2.5e-3)
COMMAND = [sys.executable, "-m", "ddjax", "study", "--networks=480", "--discretization=euler"]
COMMAND += ["--noise=2.5e-3"]


@pytest.fixture(scope="module", autouse=True)
def shared_compilations(tmp_path_factory):
    """The first process that these tests start compiles for all the others."""
    folder = jax.config.values["jax_compilation_cache_dir"] or tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
        yield


@pytest.fixture(scope="module")
def expected():
    return run_study(STUDY)


def test_the_same_command_resumes_after_a_kill(tmp_path, expected):
    with subprocess.Popen([*COMMAND, "--store", tmp_path], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(tmp_path.glob("done/c/0/*"))) < 2:
            time.sleep(0.002)
        process.kill()
    assert not xarray.open_zarr(tmp_path, consolidated=False).done.all()
    xarray.testing.assert_identical(run_study(STUDY, store=tmp_path), expected)


def test_three_devices_give_the_same_verdicts(tmp_path, expected):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([*COMMAND, "--chunk=7", "--store", tmp_path], env=environment, check=True)
    assert xarray.open_zarr(tmp_path, consolidated=False).attrs["block"] == 3 * 7
    found = load_study(tmp_path)
    xarray.testing.assert_equal(found[["unit_count", "audit"]], expected[["unit_count", "audit"]])
    np.testing.assert_allclose(found.margin, expected.margin, atol=1e-8)


@pytest.mark.skipif(sys.platform != "linux" or core_count() < 2, reason="needs two cores")
def test_local_workers_have_cores_of_their_own_and_one_may_die(expected):
    seen = []

    def kill_a_worker_midway(done, total):
        if done >= total // 2 and not seen:
            client = distributed.get_client()
            seen.extend(client.run(os.getpid).values())
            for process in map(psutil.Process, seen):
                assert "spawn" in " ".join(process.cmdline())
                assert {c.laddr.ip for c in process.net_connections()} == {"127.0.0.1"}
            shares = client.gather(
                [client.submit(os.sched_getaffinity, 0, workers=i, pure=False) for i in range(2)]
            )
            assert not shares[0] & shares[1]
            os.kill(seen[0], signal.SIGKILL)

    result = run_study(STUDY, workers=2, progress=kill_a_worker_midway)
    xarray.testing.assert_identical(result, expected)
    assert len(seen) == 2
    assert not any(map(psutil.pid_exists, seen))


def test_a_running_cluster_is_joined_and_left_running(tmp_path, monkeypatch):
    def family(key):
        with (tmp_path / "traces").open("a") as file:
            file.write("traced\n")
        return microgrid(key)

    study = Study(100, family=family)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **options
    ) as own:
        with monkeypatch.context() as patch, pytest.raises(UnavailableError, match="no workers"):
            patch.setattr(cluster, "_PATIENCE", 1)
            run_study(STUDY, scheduler=own.scheduler_address)
        own.scale(1)
        result = run_study(study, scheduler=own.scheduler_address)
        assert own.status.name == "running"
    np.testing.assert_allclose(result.margin, run_study(Study(100)).margin, atol=1e-8)
    # For its shape, for its fingerprint, and once for all five jobs.
    assert (tmp_path / "traces").read_text().count("traced") == 3


@contextlib.contextmanager
def dask_process(role, *arguments):
    loopback = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", role, *loopback, *arguments]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.filterwarnings("ignore:the cluster has no worker left")
def test_a_lost_worker_and_a_lost_scheduler_are_named_and_the_store_resumes(
    tmp_path, monkeypatch, expected
):
    contact, store, counts = tmp_path / "scheduler.json", tmp_path / "store", []

    def run_and_kill(process, message):
        def kill_after_one_job(done, _):
            seen.append(done)
            if len(seen) == 2:
                patch.setattr(cluster, "_PATIENCE", 3)
                process.kill()

        seen, address = [], json.loads(contact.read_text())["address"]
        with monkeypatch.context() as patch, pytest.raises(UnavailableError, match=message):
            run_study(STUDY, scheduler=address, store=store, progress=kill_after_one_job)
        counts.extend([seen[0], seen[-1]])

    worker = ["worker", f"--scheduler-file={contact}", "--no-nanny", "--nthreads=1"]
    with dask_process("scheduler", "--port=0", f"--scheduler-file={contact}") as scheduler:
        while scheduler.poll() is None and not (contact.exists() and contact.stat().st_size):
            time.sleep(0.05)
        with dask_process(*worker) as only:
            run_and_kill(only, r"lost its last worker.*in the store.*resume")
        with dask_process(*worker):
            run_and_kill(scheduler, r"scheduler was lost.*in the store.*resume")
    assert 0 == counts[0] < counts[1] == counts[2] < counts[3] < STUDY.networks
    xarray.testing.assert_identical(run_study(STUDY, store=store), expected)


def test_a_scheduler_that_does_not_answer_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with socket.socket() as silent, pytest.raises(UnavailableError, match="cannot reach"):
        silent.bind(("127.0.0.1", 0))
        run_study(STUDY, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
