"""Write a simulated log of a small DC microgrid that is unstable without control."""

import argparse
import shlex
from pathlib import Path

from ddjax.cli.terminal import print_paragraph
from ddjax.errors import InputError
from ddjax.text import printable

UNITS = 6
NOISE = 1e-4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where log.csv and edges.csv go")


def run(args: argparse.Namespace) -> int:
    import tempfile

    import jax

    from ddjax.io.export import write_log
    from ddjax.io.files import atomic_write
    from ddjax.plants.experiment import record
    from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid

    plant_key, run_key = jax.random.split(jax.random.key(0))
    grid = microgrid(plant_key, UNITS, extra_edges=2, conductance=CONSTANT_POWER_LOADS)
    with tempfile.TemporaryDirectory() as draft:
        write_log(record(run_key, grid, noise=NOISE), draft)
        files = {args.folder / path.name: path.read_bytes() for path in Path(draft).iterdir()}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not this example; choose another folder")
    for path, content in files.items():
        with atomic_write(path) as file:
            file.write(content)

    log, edges = (shlex.quote(str(args.folder / name)) for name in ("log.csv", "edges.csv"))
    print_paragraph(
        f"Wrote {log} and {edges}: a DC microgrid of {UNITS} converters with constant-power "
        f"loads, which is unstable without control. Its noise obeys |w|^2 <= {NOISE:g}. Try:"
    )
    print(printable(f"\n  ddjax inspect {log} --edges {edges}"))
    print(printable(f"  ddjax design {log} --edges {edges} --noise {NOISE:g} --out design.json"))
    print(printable(f"  ddjax verify design.json {log} --edges {edges}"))
    return 0
