"""Design controllers from the log of a published grid, and judge each by a load step in ngspice.

The log is that of `ddjax example --grid`. Only the judging sees the circuit's true parameters.
"""

import argparse
import contextlib
import io
import tempfile
from typing import NamedTuple

import numpy as np

import ddjax
from ddjax import cli
from ddjax.plants.circuit import VOLTAGE
from ddjax.plants.published import GAINS, GRIDS, published_grid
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


def example_log(grid: str) -> ddjax.Recording:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        cli.main(["example", "--grid", grid, folder])
        return ddjax.read_log(f"{folder}/grid.toml", continuous=True)


def response(circuit: ddjax.Circuit, law: ddjax.Law) -> Response:
    run = spice.closed_loop(circuit, law, DURATION, [STEP])
    away = run.time[np.abs(run.voltage / VOLTAGE - 1).max(axis=1) > TOLERANCE]
    last = away.max(initial=STEP.time)
    recovery = last - STEP.time if last < run.time[-1] else np.inf
    return Response(VOLTAGE - run.voltage.min(), recovery, run.u.min(), run.u.max())


def _row(circuit: ddjax.Circuit, law: ddjax.Law) -> list[str]:
    step = response(circuit, law)
    decay = -np.log(ddjax.spectral_radius(circuit, law)) / law.period
    gains = np.append(law.gain[0], law.integral_gain[0])
    return [
        f"{decay:.3g}",
        f"{step.dip:.2f}",
        f"{1e3 * step.recovery:.1f}",
        f"{step.lowest_u:.1f} to {step.highest_u:.1f}",
        ", ".join(f"{gain:.3g}" for gain in gains),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grid", choices=GRIDS)
    parser.add_argument("--decay", type=float, default=100.0, help="to certify, in 1/s")
    parser.add_argument("--lowest-load", type=float, default=-0.4, help="the load range is LO:0")
    parser.add_argument(
        "--input-weights", type=float, nargs="*", default=[], help="a design for each R, with Q = I"
    )
    args = parser.parse_args()
    recording, circuit, published = (
        example_log(args.grid),
        published_grid(args.grid),
        GAINS[:, None],
    )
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
