"""What a user waits for at the command line: a first run, a new log, and a long log."""

import compileall
import functools
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax

import ddjax
from scripts.benchmark.workload import in_turns, pinned, table

UNLIKE = [(4, 4, 2), (2, 1, 2), (2, 2, 2), (4, 3, 2), (3, 3, 2)]
DIGITAL = "--continuous --known-weights --integral --delay 1 --decay 100 --load-range=-0.4:0"


def process(arguments: list[str], cache: Path, cores: int = 1) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process that must succeed."""
    command = pinned(arguments, cores)
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    child = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def written(folder: Path, network: ddjax.Network, samples: int, noise: float) -> list[str]:
    """The arguments for a log of this network."""
    ddjax.write_log(ddjax.record(jax.random.key(1), network, samples, noise), folder)
    return [f"{folder}/log.csv", "--edges", f"{folder}/edges.csv", "--noise", str(noise)]


def first_runs() -> None:
    compileall.compile_dir(Path(ddjax.__file__).parent, quiet=1)  # as pip does, for cvxpy too
    with tempfile.TemporaryDirectory() as name:
        folder, key = Path(name), jax.random.key(0)
        like = written(folder / "like", ddjax.microgrid(key), 50, 1e-4)
        longer = written(folder / "longer", ddjax.microgrid(key), 200, 1e-4)
        fewer = written(folder / "fewer", ddjax.microgrid(key, 30, 10), 50, 1e-4)
        mixed = ddjax.unstable_network(key, 5, 1, sizes=UNLIKE, feedthrough=True)
        unlike = written(folder / "unlike", mixed, 50, 1e-7)
        cache = folder / "cache"  # its path is part of JAX's keys, so all runs use this one
        process(["-m", "ddjax", "design", *like], cache)
        warm = cache.rename(folder / "warm")

        def timed(arguments: list[str], kept: str) -> float:
            """In a copy of the warm cache, of which this pattern of files is kept."""
            shutil.rmtree(cache, ignore_errors=True)
            cache.mkdir(mode=0o700)
            for path in warm.glob(kept):
                copy = shutil.copytree if path.is_dir() else shutil.copy
                copy(path, cache / path.name)
            return process(arguments, cache, cores=2)[0]

        design = ["-m", "ddjax", "design"]
        script = [str(Path(__file__).with_name("plain_cvxpy.py")), like[0], like[2], "1e-4"]
        runs = {
            "The plain cvxpy script, 50 units": (script, "none"),
            "`design`, warm cache": ([*design, *like], "*"),
            "The same without stored traces": ([*design, *like], "*-cache"),
            "A log of a new length": ([*design, *longer], "*"),
            "A new number of units": ([*design, *fewer], "*"),
            "`design`, empty cache": ([*design, *like], "none"),
            "Five units of five sizes, empty cache": ([*design, *unlike], "none"),
            "`tune`, empty cache": (["-m", "ddjax", "tune", *like], "none"),
        }
        times = in_turns(3, *(functools.partial(timed, *run) for run in runs.values()))
    ratios = [took / times[0] for took in times]
    table(["run", "seconds", "over the script"], zip(runs, times, ratios, strict=True))


def long_logs() -> None:
    """A circuit's log as a CSV file, with a warm cache."""
    rows, circuit = [], ddjax.circuit(jax.random.key(3))
    with tempfile.TemporaryDirectory() as name:
        for samples in (20_000, 200_000):
            folder = Path(name, str(samples))
            ddjax.write_log(ddjax.record_circuit(jax.random.key(1), circuit, samples), folder)
            log, out = [f"{folder}/log.csv", "--edges", f"{folder}/edges.csv"], f"{folder}/law.json"
            stated = [*DIGITAL.split(), "--sensor-std", "0.02", "--operating-point", "estimate"]
            design = ["-m", "ddjax", "design", *log, *stated, "--out", out]
            process(design, Path(name, "cache"))
            figures = [
                process(c, Path(name, "cache"))
                for c in (design, ["-m", "ddjax", "verify", out, *log])
            ]
            rows.append([f"{samples:,}", *figures[0], *figures[1]])
    table(["samples", "`design`, s", "peak MB", "`verify`, s", "peak MB"], rows)
