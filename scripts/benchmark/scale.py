"""Time, peak memory and false certificates of large studies.

Each row is a `ddjax study` process of its own, timed from start to exit with a warm compilation
cache. Its memory is the largest sum over the process and its workers. The cluster rows need Dask,
and Linux to confine a run to given cores.

    python -m scripts.benchmark.scale [--networks 100000] [--units 100000] [--only networks]
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from ddjax.cli.terminal import print_table

HEADER = ("study", "seconds", "peak MB", "certified", "false certificates", "undecided")
WARM_UP_NETWORKS = 1000  # a long cell, which compiles the same program as a longer one


class Run(NamedTuple):
    label: str
    seconds: float
    megabytes: float
    cell: dict

    def row(self) -> list[str]:
        counts = (self.cell[name] for name in ("false_certificates", "undecided_audits"))
        certified = f"{self.cell['certified']}/{self.cell['networks']}"
        figures = (f"{self.seconds:.1f}", f"{self.megabytes:.0f}", certified, *map(str, counts))
        return [self.label, *figures]


def measure(label: str, *flags: str, cores: list[int] | None = None) -> Run:
    command = [sys.executable, "-m", "ddjax", "study", "--json", *flags]
    confine = None if cores is None else functools.partial(os.sched_setaffinity, 0, cores)
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.PIPE, preexec_fn=confine) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        output = process.stdout.read()
    if not output:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}")
    return Run(label, time.perf_counter() - start, peak / 1e6, json.loads(output)["cells"][0])


def many_networks(args: argparse.Namespace) -> tuple[Run, Run]:
    measure("", f"--networks={WARM_UP_NETWORKS}")
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            measure(f"{n:,} networks", f"--networks={n}", f"--store={Path(folder, str(n))}")
            for n in (args.networks // 10, args.networks)
        )
    return small, large


def one_network(args: argparse.Namespace) -> tuple[Run, Run]:
    """At the paper's noise some unit of so many fails, and there would be nothing to audit."""
    runs = []
    for units in (args.units // 10, args.units):
        flags = (f"--units={units}", f"--extra-edges={units * 2 // 5}", "--networks=1")
        flags += ("--noise=1e-6", "--loads=constant-power")
        measure("", *flags)
        runs.append(measure(f"one network of {units:,} units", *flags))
    return runs[0], runs[1]


def on_cores(args: argparse.Namespace, kind: str) -> tuple[Run, Run]:
    """The same study on two cores and on one, by threads or by one worker for each core."""
    cores, runs = sorted(os.sched_getaffinity(0)), []
    if len(cores) < 2:
        raise SystemExit("comparing one core with two needs two cores")
    for count in (2, 1):
        flags = [f"--workers={count}"] if kind == "workers" else []
        networks, label = args.networks // 2, f"{kind}: {count}"
        measure("", f"--networks={WARM_UP_NETWORKS}", *flags, cores=cores[:count])
        runs.append(measure(label, f"--networks={networks}", *flags, cores=cores[:count]))
    return runs[0], runs[1]


PARTS = {
    "networks": many_networks,
    "units": one_network,
    "threads": functools.partial(on_cores, kind="threads"),
    "workers": functools.partial(on_cores, kind="workers"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", type=int, default=100_000, help="in the largest study")
    parser.add_argument("--units", type=int, default=100_000, help="in the largest network")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    doubtful = 0
    for name in args.only:
        first, second = PARTS[name](args)
        print_table(HEADER, [first.row(), second.row()], "<>>>>>")
        seconds, memory = second.seconds / first.seconds, second.megabytes / first.megabytes
        print(f"second row over first: time {seconds:.2f}, memory {memory:.2f}\n", flush=True)
        for run in (first, second):
            doubtful += run.cell["false_certificates"] + run.cell["undecided_audits"]
    return int(doubtful > 0)


if __name__ == "__main__":
    sys.exit(main())
