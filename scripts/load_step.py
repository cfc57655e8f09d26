"""Design controllers from a circuit's log, and judge each by a load step in ngspice.

The case's folder holds grid.toml with its log, and truth.json with the circuit's true parameters.
Only the judging reads those.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ddjax
from ddjax.plants.circuit import VOLTAGE
from ddjax.text import table
from scripts import spice

DIGITAL = {
    "continuous": True,
    "operating_point": "estimate",
    "sensor_std": 0.02,
    "known_weights": True,
    "integral": True,
    "delay": 1,
}
STEP = spice.LoadStep(time=1e-3, unit=0, power=750.0)
DURATION = 0.041  # s
TOLERANCE = 1e-3  # of the voltage


class Response(NamedTuple):
    """Over all units, in volts and seconds. The recovery is infinite if the run ends first."""

    dip: float
    recovery: float
    lowest_u: float
    highest_u: float


def read_case(folder: Path) -> tuple[ddjax.Recording, ddjax.Circuit, np.ndarray]:
    """The log, the true circuit, and the published gains on (V, I, z)."""
    recording = ddjax.read_experiment(folder / "grid.toml", continuous=True).recording
    truth = json.loads((folder / "truth.json").read_text())
    circuit = ddjax.Circuit.from_lines(
        [[recording.unit_names.index(name) for name in line] for line in truth["lines"]],
        resistance=truth["R"],
        inductance=truth["L"],
        capacitance=truth["C"],
        load_conductance=truth["load_conductance"],
        load_power=truth["load_power"],
        line_resistance=truth["line_R"],
        line_inductance=truth["line_L"],
    )
    return recording, circuit, np.array(truth["published_gains"])[:, None]


def response(circuit: ddjax.Circuit, law: ddjax.Law) -> Response:
    run = spice.closed_loop(circuit, law, DURATION, [STEP])
    away = run.time[np.abs(run.voltage / VOLTAGE - 1).max(axis=1) > TOLERANCE]
    last = away.max(initial=STEP.time)
    recovery = last - STEP.time if last < run.time[-1] else np.inf
    return Response(VOLTAGE - run.voltage.min(), recovery, run.u.min(), run.u.max())


def _row(circuit: ddjax.Circuit, law: ddjax.Law) -> list[str]:
    found = response(circuit, law)
    decay = -np.log(ddjax.spectral_radius(circuit, law)) / law.period
    gains = np.append(law.gain[0], law.integral_gain[0])
    return [
        f"{decay:.3g}",
        f"{found.dip:.2f}",
        f"{1e3 * found.recovery:.1f}",
        f"{found.lowest_u:.1f} to {found.highest_u:.1f}",
        ", ".join(f"{gain:.3g}" for gain in gains),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, help="the case's folder")
    parser.add_argument("--decay", type=float, default=100.0, help="to certify, in 1/s")
    parser.add_argument("--lowest-load", type=float, default=-0.4, help="the load range is LO:0")
    parser.add_argument(
        "--input-weights", type=float, nargs="*", default=[], help="a design for each R, with Q = I"
    )
    args = parser.parse_args()
    recording, circuit, published = read_case(args.case)
    options = DIGITAL | {"decay": args.decay, "load_range": (args.lowest_load, 0.0)}
    law = ddjax.Law(published[..., :2], published[..., 2:], period=recording.dt, delay=1)
    rows = [["published", *_row(circuit, law)]]
    for weight in [None, *args.input_weights]:
        design = ddjax.design(recording, input_weight=weight, **options)
        proved = design.certified and ddjax.verify(design, recording)
        cells = _row(circuit, ddjax.Law.of(design)) if proved else ["not proved", *"----"]
        rows.append(["default" if weight is None else f"R = {weight:g}", *cells])
    titles = ["gains", "true decay, 1/s", "dip, V", "recovery, ms", "u, V", "first unit's gains"]
    print(table(titles, rows, "<>>>>>"))


if __name__ == "__main__":
    main()
