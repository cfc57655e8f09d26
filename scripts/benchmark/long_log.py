"""The time and peak memory of commands on a long log of a circuit.

python -m scripts.benchmark.long_log FOLDER [--rows 2000000] [--units 3] [COMMAND ...]

The log is written into the folder unless it is there already. Each command is one quoted string
of arguments for ddjax, such as "verify law.json grid.toml", and runs in that folder.
"""

import argparse
import multiprocessing
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = (
    "design grid.toml --continuous --known-weights --integral --delay 1 --decay 100 "
    "--load-range=-0.4:0 --out law.json",
    "verify law.json grid.toml",
    "check law.json grid.toml",
)
DESCRIPTION = """logs = ["log.csv"]
edges = "edges.csv"
time_unit = "s"
operating_point = "estimate"
sensor_std = 0.02
"""


def write_circuit(folder: Path, rows: int, units: int) -> None:
    """At 20 kHz, with all the digits of each number."""
    import jax

    import ddjax

    circuit = ddjax.circuit(jax.random.key(3), units, 0)
    ddjax.write_log(ddjax.record_circuit(jax.random.key(1), circuit, rows - 1), folder)
    (folder / "grid.toml").write_text(DESCRIPTION)


def measured(command: str, folder: Path) -> tuple[int, float, float]:
    """The exit status, the seconds and the peak megabytes. The output goes to stderr."""
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "ddjax", *shlex.split(command)]
    child = subprocess.Popen(arguments, cwd=folder, stdout=sys.stderr)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return child.returncode, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("commands", nargs="*", default=COMMANDS)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--units", type=int, default=3)
    args = parser.parse_intermixed_args()
    if not (args.folder / "grid.toml").exists():
        # A child's peak counts from that of its parent, so this process must stay small.
        writer = multiprocessing.Process(
            target=write_circuit, args=(args.folder, args.rows, args.units)
        )
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit("the log could not be written")
    figures = [measured(command, args.folder) for command in args.commands]
    print("| command | exit status | seconds | peak MB |\n| --- | --: | --: | --: |")
    for command, (status, seconds, peak) in zip(args.commands, figures, strict=True):
        print(f"| `{command}` | {status} | {seconds:.0f} | {peak:,.0f} |")


if __name__ == "__main__":
    main()
