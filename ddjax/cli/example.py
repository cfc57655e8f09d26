"""Write a simulated log of a small DC microgrid that is unstable without control."""

import argparse
import shlex
from pathlib import Path
from typing import Any

from ddjax.cli.terminal import print_paragraph
from ddjax.errors import InputError
from ddjax.text import printable

UNITS = 6
NOISE = 1e-4
SENSOR_STD = 0.02
CIRCUIT_SEED = 5  # one that draws an unstable circuit

_DESCRIPTION = f"""\
# Buck converters around 48 V. Each has the states x1 (its voltage, V) and x2 (its current, A), the
# input u1 (V), the current v1 from the lines (A), and its voltage as the output y1.
format = 3
logs = ["log.csv"]
time_unit = "s"
edges = "edges.csv"  # with the lines' conductances, in S
operating_point = "estimate"
sensor_std = {SENSOR_STD}
"""
_MODEL = "--continuous --known-weights --integral --delay 1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where log.csv and edges.csv go")
    parser.add_argument(
        "--circuit",
        action="store_true",
        help="a circuit with inductive lines and noisy sensors at 20 kHz, and grid.toml for it",
    )


def run(args: argparse.Namespace) -> int:
    import tempfile

    from ddjax.io.files import atomic_write

    with tempfile.TemporaryDirectory() as draft:
        write = _write_circuit if args.circuit else _write_microgrid
        summary, commands = write(Path(draft), args.folder)
        files = {args.folder / path.name: path.read_bytes() for path in Path(draft).iterdir()}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not this example; choose another folder")
    for path, content in files.items():
        with atomic_write(path) as file:
            file.write(content)
    print_paragraph(f"{summary} Try:")
    print(printable("".join(f"\n  ddjax {command}" for command in commands)))
    return 0


def _write_microgrid(draft: Path, folder: Path) -> tuple[str, list[str]]:
    import jax

    from ddjax.io.export.log import write_log
    from ddjax.plants.experiment import record
    from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid

    plant_key, run_key = jax.random.split(jax.random.key(0))
    grid = microgrid(plant_key, UNITS, extra_edges=2, conductance=CONSTANT_POWER_LOADS)
    write_log(record(run_key, grid, noise=NOISE), draft)
    log, edges = _typed(folder, "log.csv", "edges.csv")
    summary = (
        f"Wrote {log} and {edges}: a DC microgrid of {UNITS} converters with constant-power "
        f"loads, which is unstable without control. Its noise obeys |w|^2 <= {NOISE:g}."
    )
    return summary, [
        f"inspect {log} --edges {edges}",
        f"design {log} --edges {edges} --noise {NOISE:g} --out design.json",
        f"verify design.json {log} --edges {edges}",
    ]


def _write_circuit(draft: Path, folder: Path) -> tuple[str, list[str]]:
    import dataclasses

    import jax
    import numpy as np

    from ddjax.io.export.log import write_log
    from ddjax.plants.circuit import circuit
    from ddjax.plants.circuit_experiment import record_circuit

    plant_key, run_key = jax.random.split(jax.random.key(CIRCUIT_SEED))
    run = record_circuit(run_key, circuit(plant_key, UNITS), sensor_std=SENSOR_STD)
    # A logger keeps a few digits, and a data sheet gives a bound.
    digits = {"x": 4, "u": 6, "v": 4, "y": 4}
    logged: dict[str, Any] = {
        name: np.asarray(getattr(run, name)).round(kept) for name, kept in digits.items()
    }
    bounds = np.ceil(100 * np.asarray(run.weight_bounds)) / 100
    write_log(dataclasses.replace(run, **logged, weight_bounds=bounds), draft)
    (draft / "grid.toml").write_bytes(_DESCRIPTION.encode())
    log, edges, grid = _typed(folder, "log.csv", "edges.csv", "grid.toml")
    summary = (
        f"Wrote {log}, {edges} and their description {grid}: one second of a circuit of {UNITS} "
        "converters with constant-power loads, which is unstable without control. It is linearised "
        f"at 48 V and sampled at 20 kHz, with sensor errors of deviation {SENSOR_STD:g}."
    )
    return summary, [
        f"inspect {grid} --continuous --known-weights",
        f"design {grid} {_MODEL} --decay 100 --load-range=-0.4:0 --out design.json --export law.c",
        f"verify design.json {grid}",
    ]


def _typed(folder: Path, *names: str) -> list[str]:
    return [shlex.quote(str(folder / name)) for name in names]
