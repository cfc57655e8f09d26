"""Whole processes, with a warm compilation cache."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import ddjax
from scripts.benchmark.studies import clarabel_seconds
from scripts.benchmark.workload import in_turns, pinned, table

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


def run(arguments: list[str], cores: int = 1) -> tuple[float, str]:
    """The time of a Python process, and its output."""
    command = pinned(arguments, cores)
    start = time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - start, output


def two_cores() -> None:
    code = "from scripts.benchmark.studies import study_seconds; print(study_seconds(1000))"
    one, two = in_turns(7, *(lambda n=n: float(run(["-c", code], n)[1]) * 1e6 for n in (1, 2)))
    table(["one core, µs a unit", "two cores", "ratio"], [[one, two, one / two]])


def paper_tables() -> None:
    """Clarabel solves the first 4 of each cell's 100 networks, and its time is scaled up."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables.toml")
        path.write_text(TABLES)
        command = ["-m", "ddjax", "study", str(path), "--json"]
        _, output = run(command)
        (took,) = in_turns(3, lambda: run(command)[0])
        study = ddjax.Study.from_toml(path)
    assert len(json.loads(output)["cells"]) == len(study.cells) == 20
    baseline = sum(5000 * clarabel_seconds(study, 4, cell) for cell in range(20))
    table(["Clarabel, s", "`ddjax study`, s", "ratio"], [[baseline, took, baseline / took]])
