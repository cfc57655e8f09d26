"""Write a simulated log to try the other commands on. By default it is that of a small DC microgrid
that is unstable without control.
"""

import argparse
import functools
import os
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

HEATERS = 4
HEATER_SEED = 0
_SETTLING, _SECONDS = 200, 2000  # the log starts once the random first state has faded
# The operating point, and what one unit of the model's y and u stands for.
_TEMPERATURE, _DEGREES, _POWER, _PERCENT = 50.0, 20.0, 50.0, 30.0
_DUCT = """\
# Heaters along an air duct, which carries warmth from each to the next. Each has its power as the
# input u1 (%), and a thermometer x1 (°C) that is its output y1 as well. Nothing else is measured.
format = 3
logs = ["log.csv"]
time_unit = "s"
edges = "edges.csv"
directed = true
operating_point = "estimate"
input_range = [0, 100]
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where log.csv and edges.csv go")
    plant = parser.add_mutually_exclusive_group()
    plant.add_argument(
        "--circuit",
        action="store_true",
        help="a circuit with inductive lines and noisy sensors at 20 kHz, and grid.toml for it",
    )
    plant.add_argument(
        "--grid",
        choices=("nahata", "tucci"),
        help="the same for the published grid of Nahata et al. or of Tucci et al.",
    )
    plant.add_argument(
        "--heaters",
        action="store_true",
        help="heaters along an air duct, with hidden lags and one-way coupling, and duct.toml",
    )


def run(args: argparse.Namespace) -> int:
    import tempfile

    from ddjax.io.files import atomic_write

    with tempfile.TemporaryDirectory() as draft:
        write = _write_heaters if args.heaters else _write_microgrid
        if args.circuit or args.grid:
            write = functools.partial(_write_circuit, published=args.grid)
        summary, commands = write(Path(draft), args.folder)
        files = {args.folder / path.name: path.read_bytes() for path in Path(draft).iterdir()}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not this example; choose another folder")
    for path, content in files.items():
        with atomic_write(path) as file:
            file.write(content)
    print_paragraph(f"{summary} Try:")
    program = shlex.quote(os.environ.get("DDJAX_PROGRAM", "ddjax"))  # which scripts/run sets
    print(printable("".join(f"\n  {program} {command}" for command in commands)))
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


def _write_circuit(draft: Path, folder: Path, published: str | None) -> tuple[str, list[str]]:
    import dataclasses

    import jax
    import numpy as np

    from ddjax.io.export.log import write_log
    from ddjax.plants.circuit import circuit
    from ddjax.plants.circuit_experiment import record_circuit
    from ddjax.plants.published import GRIDS, published_grid

    plant_key, run_key = jax.random.split(jax.random.key(CIRCUIT_SEED))
    what = f"a circuit of {UNITS} converters with constant-power loads, which is unstable without "
    what += "control"
    if published:
        authors, number, _ = GRIDS[published]
        what = f"the grid of {UNITS} converters in {authors} (arXiv {number}), with other loads"
    plant = published_grid(published) if published else circuit(plant_key, UNITS)
    run = record_circuit(run_key, plant, sensor_std=SENSOR_STD)
    # A logger keeps a few digits, and a data sheet gives a bound.
    digits = {"x": 4, "u": 6, "v": 4, "y": 4}
    logged: dict[str, Any] = {
        name: np.asarray(getattr(run, name)).round(kept) for name, kept in digits.items()
    }
    bounds = np.ceil(100 * np.asarray(run.weight_bounds)) / 100
    write_log(dataclasses.replace(run, **logged, weight_bounds=bounds), draft)
    credit = f"# This is {what}.\n" if published else ""
    (draft / "grid.toml").write_bytes((credit + _DESCRIPTION).encode())
    log, edges, grid = _typed(folder, "log.csv", "edges.csv", "grid.toml")
    summary = (
        f"Wrote {log}, {edges} and their description {grid}: one second of {what}. It is "
        f"linearised at 48 V and sampled at 20 kHz, with sensor errors of deviation {SENSOR_STD:g}."
    )
    goals = f"--decay {20 if published == 'tucci' else 100} --load-range=-0.4:0"
    return summary, [
        f"inspect {grid} --continuous --known-weights",
        f"design {grid} {_MODEL} {goals} --out design.json --export law.c",
        f"verify design.json {grid}",
    ]


def _write_heaters(draft: Path, folder: Path) -> tuple[str, list[str]]:
    import jax
    import numpy as np

    from ddjax.evidence.recording import Recording
    from ddjax.io.export.log import write_log
    from ddjax.plants.hidden import lagging_network

    plant_key, run_key = jax.random.split(jax.random.key(HEATER_SEED))
    plant = lagging_network(plant_key, HEATERS, graph="acyclic", unstable=0.0)
    run = plant.record(run_key, _SETTLING + _SECONDS)
    x = (_TEMPERATURE + _DEGREES * np.asarray(run.x)[_SETTLING:]).round(2)
    u = (_POWER + _PERCENT * np.asarray(run.u)[_SETTLING:]).round(2)
    names = [f"heater{i + 1}" for i in range(HEATERS)]
    write_log(Recording(x, u, None, x, run.topology, names=names, dt=1.0), draft)
    (draft / "log.toml").unlink()
    (draft / "duct.toml").write_bytes(_DUCT.encode())
    log, edges, duct = _typed(folder, "log.csv", "edges.csv", "duct.toml")
    summary = (
        f"Wrote {log}, {edges} and their description {duct}: {_SECONDS} seconds of {HEATERS} "
        "heaters along an air duct. Their power reaches the thermometers through lags that are not "
        "measured, and neither their noise nor their coupling is stated."
    )
    return summary, [
        f"inspect {duct} --noise estimate --integral",
        f"design {duct} --noise estimate --integral --out design.json --export law.c",
        f"check design.json {duct}",
        f"verify design.json {duct}",
    ]


def _typed(folder: Path, *names: str) -> list[str]:
    return [shlex.quote(str(folder / name)) for name in names]
