"""How a model follows the log: its residuals, and for a check its simulation, poles and a step."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ddjax.analysis.inspection import Inspection
from ddjax.explain.advice import Columns, channel_names
from ddjax.io.plots.figures import fonts_for, label
from ddjax.refutation.estimates import Estimator, inputs_of, shown_poles, step_responses
from ddjax.refutation.loop import Loop
from ddjax.refutation.patches import Log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SIGNALS = 4
_MOST_STEPS = 6
# A step is shown until this many time constants of the slowest mode have passed, or have built up.
_SETTLED, _GROWN = 5.0, 3.0
_MOST_PANELS = 12


def plot_check(estimator: Estimator, columns: Columns | None = None) -> "Figure":
    """Of the part of the network that has the slowest mode."""
    from matplotlib.figure import Figure

    log, loop = estimator.log, estimator.slowest
    assert loop is not None
    figure = Figure(figsize=(12, 8), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2))[0]
    _draw_simulation(left, log, loop, columns)
    poles, outputs, inputs = right.subplots(3, height_ratios=(2, 1, 1))
    _draw_poles(poles, loop)
    _draw_steps(outputs, inputs, estimator, loop)
    figure.suptitle("A richer model of the log: estimates, not certificates")
    return figure


def _draw_simulation(figure: Any, log: Log, loop: Loop, columns: Columns | None) -> None:
    names = [
        channel if unit in channel else f"{unit}: {channel}"
        for i in loop.patch.members
        for unit in [log.recording.unit_names[i]]
        for channel in channel_names(log.sizes[i], columns and columns[i])[: log.sizes[i].n]
    ][:_MOST_SIGNALS]
    rows, simulated = loop.predictors[0].simulate(loop.signals.series)
    both = loop.signals.series.signals[: len(simulated), rows], simulated
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for k, (axes, name) in enumerate(zip(panels, names, strict=True)):
        for signals, style, text in zip(both, ("0.6", "C0"), ("log", "simulation"), strict=True):
            values = loop.signals.centre[k] + loop.signals.scale[k] * signals[k]
            axes.plot(rows * (log.step or 1.0), values, style, linewidth=1, label=text)
        axes.set_title(label(name), family=fonts_for(name), size=10, loc="left")
    panels[0].legend(loc="upper right", ncols=2, fontsize=8)
    panels[-1].set_xlabel("time, s" if log.step else "row")


def _draw_poles(axes: Any, loop: Loop) -> None:
    best, circle = loop.predictors[0], np.exp(2j * np.pi * np.linspace(0, 1, 721))
    drawn = np.concatenate([shown_poles(loop, one) for one in loop.draws(best)])
    poles = shown_poles(loop, best)
    axes.plot(circle.real, circle.imag, "0.6", linewidth=0.8)
    axes.plot(
        drawn.real, drawn.imag, ".", color="C0", alpha=0.25, markersize=2, label="other models"
    )
    axes.plot(poles.real, poles.imag, "x", color="C3", label="best model")
    axes.set(aspect="equal", adjustable="datalim")
    axes.set_title(f"Poles of the closed loop, radius {np.abs(poles).max(initial=0):.5g}", size=10)
    axes.legend(loc="upper left", fontsize=8)


def _draw_steps(outputs: Any, inputs: Any, estimator: Estimator, loop: Loop) -> None:
    """Each unit's own y and u, after a step of its set point alone."""
    log, members, rate = estimator.log, loop.patch.members, np.log(estimator.radius)
    with np.errstate(all="ignore"):  # an unstable loop overflows long after what is shown
        _, times, steps = step_responses(log, loop)
    shown = times <= max((_SETTLED if rate < 0 else _GROWN) / (abs(rate) + 1e-12), 20)
    time, steps = times[shown] * (estimator.period or 1.0), steps[shown]
    y = np.cumsum([sum(log.sizes[i].n for i in members), *(log.sizes[i].p for i in members)])
    names = [log.recording.unit_names[i] for i in members[:_MOST_STEPS]]
    for k, (name, rows) in enumerate(zip(names, inputs_of(log, loop), strict=False)):
        outputs.plot(time, steps[:, y[k], k], linewidth=1, label=label(name))
        inputs.step(time, steps[:, y[-1] + rows.start, k], where="post", linewidth=1)
    outputs.set_title("A step of one unit's set point", size=10)
    outputs.legend(prop={"family": fonts_for("".join(names)), "size": 7}, ncols=3)
    outputs.set_ylabel("change of y")
    inputs.set(ylabel="change of u", xlabel="time, s" if estimator.period else "step")


def plot_residuals(inspection: Inspection) -> "Figure":
    """A panel for each unit, or for those with the least room between their two bounds."""
    from matplotlib.figure import Figure

    names = inspection.design.unit_names
    shown = np.sort(np.argsort(inspection.room, kind="stable")[:_MOST_PANELS])
    columns = 1 if len(shown) <= 3 else 2 if len(shown) <= 8 else 3
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(4 + 3.5 * columns, 1 + 2.2 * rows), layout="constrained")
    for panel, i in enumerate(shown, 1):
        _draw_unit(figure.add_subplot(rows, columns, panel), inspection, i)
    which = f" ({len(shown)} of {len(names)} units)" if len(shown) < len(names) else ""
    figure.suptitle(f"Residuals of the least-squares fit{which}: estimates, not the true noise")
    figure.supxlabel("transition", size="medium")
    figure.supylabel("residual, in the log's physical units", size="medium")
    return figure


def _draw_unit(axes: Any, inspection: Inspection, i: int) -> None:
    name, channels = inspection.design.unit_names[i], inspection.channels[i]
    fonts = fonts_for(name + "".join(channels))
    style = {"marker": ".", "markersize": 3} if len(inspection.residuals[i]) <= 500 else {}
    axes.axhline(0, color="0.8", linewidth=0.8)
    lines = axes.plot(inspection.residuals[i], linewidth=0.8, **style)
    axes.set_title(label(name), family=fonts, size=10, loc="left")
    axes.margins(y=0.35)
    if 0 < len(channels) <= 8:
        font = {"family": fonts, "size": 7}
        axes.legend(
            lines, map(label, channels), prop=font, ncols=4, loc="upper right", frameon=False
        )
