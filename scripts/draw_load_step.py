"""Draw a load step in ngspice, on the circuit of `ddjax example --circuit`."""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import ddjax
from ddjax.cli.example import CIRCUIT_SEED, UNITS
from ddjax.io.plots.figures import save_figure
from scripts import spice

STEP = spice.LoadStep(time=2e-3, unit=0, power=750.0)
DURATION = 0.025  # s; without control, a voltage collapses soon after
BLUE, GREY = "#1f5fa8", "#a6a6a6"


def draw(law: ddjax.Law) -> Figure:
    circuit = ddjax.circuit(jax.random.split(jax.random.key(CIRCUIT_SEED))[0], UNITS)
    idle = ddjax.Law(np.zeros_like(law.gain), period=law.period)
    free, held = (spice.closed_loop(circuit, one, DURATION, [STEP]) for one in (idle, law))
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    panels = {
        "Voltages without control": (free, free.voltage),
        "Voltages with the designed law": (held, held.voltage),
        "Its commands u": (held, held.u),
    }
    for axes, (title, (run, signals)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        others = axes.plot(1e3 * run.time, np.delete(signals, STEP.unit, axis=1), color=GREY, lw=1)
        loaded = axes.plot(1e3 * run.time, signals[:, STEP.unit], color=BLUE, lw=1.6)
        axes.set(title=title, xlabel="time, ms", ylabel="V", xlim=(0, 1e3 * DURATION))
        axes.spines[["top", "right"]].set_visible(False)
    labels = [f"takes {STEP.power:g} W more", "the other five"]
    figure.axes[1].legend([*loaded, others[0]], labels, frameon=False, loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", help="a design file for that example")
    parser.add_argument("picture", help="where the .png, .svg or .pdf goes")
    args = parser.parse_args()
    save_figure(draw(ddjax.Law.of(ddjax.load_design(args.design))), args.picture)


if __name__ == "__main__":
    main()
