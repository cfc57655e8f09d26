"""Whole processes, with a warm compilation cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import ddjax
from scripts.benchmark.studies import clarabel_seconds
from scripts.benchmark.workload import table

CORES = [int(core) for core in os.environ["BENCHMARK_CORES"].split(",")]
TABLES = """
networks = 100
discretization = "euler"
method = ["diffusive", "general"]
variants = [
    {noise = [0.001, 0.0025, 0.005, 0.01]},
    {samples = [20, 30, 40]},
    {extra_edges = [50, 75, 100]},
]
"""


def run(arguments: list[str], cores: int = 1, repeats: int = 3) -> tuple[float, str]:
    """The median time of a Python process after a first one, and its output."""
    command = ["taskset", "-c", ",".join(map(str, CORES[-cores:])), sys.executable, *arguments]
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        times.append(time.perf_counter() - start)
    return sorted(times[1:])[repeats // 2], output


def two_cores() -> None:
    code = "from scripts.benchmark.studies import study_seconds; print(study_seconds(4000, 5))"
    one, two = (float(run(["-c", code], cores, repeats=1)[1]) * 1e6 for cores in (1, 2))
    table(["one core, µs a unit", "two cores", "ratio"], [[one, two, one / two]])


def paper_tables() -> None:
    """Clarabel solves the first 4 of each cell's 100 networks, and its time is scaled up."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables.toml")
        path.write_text(TABLES)
        took, output = run(["-m", "ddjax", "study", str(path), "--json"])
        study = ddjax.Study.from_toml(path)
    assert len(json.loads(output)["cells"]) == len(study.cells) == 20
    baseline = sum(5000 * clarabel_seconds(study, 4, cell) for cell in range(20))
    table(["Clarabel, s", "`ddjax study`, s", "ratio"], [[baseline, took, baseline / took]])


def design_command() -> None:
    plant_key, noise_key = jax.random.split(jax.random.key(0))
    with tempfile.TemporaryDirectory() as folder:
        ddjax.write_log(ddjax.record(noise_key, ddjax.microgrid(plant_key), 50, 1e-4), folder)
        log, edges = f"{folder}/log.csv", f"{folder}/edges.csv"
        ours, _ = run(
            ["-m", "ddjax", "design", log, "--edges", edges, "--noise", "1e-4"], repeats=7
        )
        plain, output = run(
            [str(Path(__file__).with_name("plain_cvxpy.py")), log, edges, "1e-4"], repeats=7
        )
    assert output.count("certified") == 50
    table(["plain cvxpy script, s", "`ddjax design`, s", "ratio"], [[plain, ours, plain / ours]])
