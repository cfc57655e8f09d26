"""Whole studies beside those of an earlier release, whose checkout has its own kernel built."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scripts.benchmark.workload import in_turns, table

# Each is long enough to run as one compiled program.
STUDIES: dict[str, dict[str, Any]] = {
    "`diffusive`": {"networks": 1000},
    "per-sample": {"networks": 500, "noise_model": "per-sample"},
    "circuits": {"networks": 50, "plant": "circuit"},
}
# Runs in a checkout, on the one core that it inherits, and uses only released names.
WORKER = """
import json, os, sys, time
import jax, ddjax
assert os.path.samefile(os.path.dirname(ddjax.__file__), "ddjax"), ddjax.__file__
jax.config.update("jax_cpu_enable_async_dispatch", False)
for line in sys.stdin:
    study, start = ddjax.Study(**json.loads(line)), time.process_time()
    result = ddjax.run_study(study, solver="native")
    took = (time.process_time() - start) / (study.networks * study.cells[0]["units"])
    print(json.dumps([took, result.unit_count.values.tolist()]), flush=True)
"""


def against_a_release() -> None:
    if not (earlier := os.environ.get("BENCHMARK_RELEASE")):
        print("\nThe part `release` needs --release with the checkout of an earlier release.")
        return
    with _worker(Path(earlier)) as old, _worker(Path(__file__).parents[2]) as new:
        header = ["study", "earlier release, µs a unit", "now", "ratio", "same verdicts"]
        table(header, ([name, *_compare(old, new, study)] for name, study in STUDIES.items()))


@contextlib.contextmanager
def _worker(checkout: Path) -> Iterator[Any]:
    pipe = subprocess.PIPE
    command = [sys.executable, "-c", WORKER]
    with subprocess.Popen(command, cwd=checkout, stdin=pipe, stdout=pipe, text=True) as process:
        yield process


def _run(worker: Any, study: dict[str, Any]) -> tuple[float, list[Any]]:
    """The seconds for each unit, and how many units of each network have each status."""
    print(json.dumps(study), file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        raise SystemExit("a checkout could not run the study; the reason is above")
    return json.loads(line)


def _compare(old: Any, new: Any, study: dict[str, Any]) -> list[Any]:
    def microseconds(worker: Any) -> float:
        return _run(worker, study)[0] * 1e6

    same = _run(old, study)[1] == _run(new, study)[1]  # which also compiles
    before, now = in_turns(3, *(functools.partial(microseconds, worker) for worker in (old, new)))
    return [before, now, before / now, "yes" if same else "NO"]
