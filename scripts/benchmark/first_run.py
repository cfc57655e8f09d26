"""What a user waits for at the command line: a first run, and a long log."""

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
MEASURED = "--noise estimate --integral --delay 1"
CASES = Path(__file__).resolve().parents[3] / "shared"  # the optional reference cases


def process(
    arguments: list[str], cache: Path, cores: int = 1, expected: int = 0
) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process that must have this exit status."""
    command = pinned(arguments, cores)
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    child = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode != expected:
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
        mixed = ddjax.unstable_network(key, 5, 1, sizes=UNLIKE, feedthrough=True)
        unlike = written(folder / "unlike", mixed, 50, 1e-7)
        grid, plant = CASES / "circuits/nahata/grid.toml", CASES / "plants/buck/measured.toml"
        if not CASES.is_dir():
            grid, plant = folder / "grid/grid.toml", folder / "duct/duct.toml"
            for example in (["--grid", "nahata", grid.parent], ["--heaters", plant.parent]):
                process(["-m", "ddjax", "example", *map(str, example)], folder / "cache")
        circuit = [str(grid), "--sensor-std", "0.02"]
        (broken := folder / "broken.csv").write_text("t,a.x1,a.u1\n0,1,2\n1,one,2\n2,1,2\n")

        def timed(arguments: list[str], expected: int = 0) -> float:
            shutil.rmtree(folder / "cache", ignore_errors=True)
            return process(arguments, folder / "cache", 2, expected)[0]

        design, inspect = ["-m", "ddjax", "design"], ["-m", "ddjax", "inspect"]
        script = [str(Path(__file__).with_name("plain_cvxpy.py")), like[0], like[2], "1e-4"]
        runs: dict[str, tuple[list[str], int]] = {
            "The plain cvxpy script, 50 units": (script, 0),
            "`design`, the same units": ([*design, *like], 0),
            "`design`, five unlike units": ([*design, *unlike], 0),
            "`design`, a published circuit": ([*design, *circuit, *DIGITAL.split()], 0),
            "`inspect`, that circuit": ([*inspect, *circuit, *DIGITAL.split()[:5]], 0),
            "`design --noise estimate`": ([*design, str(plant), *MEASURED.split()], 0),
            "An error in the flags": ([*design, *like, "--rate", "2"], 2),
            "An error in a small file": ([*design, str(broken), "--noise", "1"], 2),
            "`tune`, 50 units": (["-m", "ddjax", "tune", *like], 0),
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
