"""The report's figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ddjax.io.plots.network import plot_network
from ddjax.io.report.tables import CONDITIONS, paper_rate
from ddjax.studies.paper.findings import Findings
from ddjax.studies.paper.published import ALGORITHMS
from ddjax.studies.paper.responses import Response
from ddjax.studies.paper.tables import VARIANTS, Tally

_WIDTH = 10.0
_STATES = ("voltage (V)", "current (A)")
# Okabe and Ito's colours, which colour-blind readers tell apart.
_COLOURS = {
    ("energy", "euler"): "#0072b2",
    ("energy", "zoh"): "#56b4e9",
    ("per-sample", "euler"): "#d55e00",
}


def draw_figures(findings: Findings) -> dict[str, Figure]:
    """Each figure by the name of its file."""
    responses = findings.responses
    methods = {f"{m} ({ALGORITHMS[m]})": run for m, run in responses.controlled.items()}
    return {
        "network": plot_network(responses.design),
        "responses": _states(methods | {"no control": responses.uncontrolled}),
        "noisy": _states({"general, with noise": responses.noisy}),
        "feasibility": _feasibility(findings),
        "constant-power-loads": _states(
            {"no control": responses.unstable, "diffusive": responses.stabilised}
        ),
        "continuous-time": _continuous(responses.continuous),
    }


def _panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    panels: Any = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def _trace(axes: Any, response: Response, state: int) -> None:
    axes.plot(1e3 * response.time, response.x[..., state], linewidth=0.7)
    axes.margins(x=0)


def _states(responses: Mapping[str, Response]) -> Figure:
    """A column for each response, with voltages above currents."""
    figure, panels = _panels(len(_STATES), len(responses), 5.0, sharex=True)
    for column, (title, response) in zip(panels.T, responses.items(), strict=True):
        for state, axes in enumerate(column):
            _trace(axes, response, state)
        column[0].set_title(f"{title}\nspectral radius {response.radius:.2f}", size=11)
        column[-1].set_xlabel("time (ms)")
    for axes, name in zip(panels[:, 0], _STATES, strict=True):
        axes.set_ylabel(name)
    return figure


def _continuous(responses: Mapping[tuple[str, str], Response]) -> Figure:
    figure, panels = _panels(2, 2, 5.5, sharex=True)
    for axes, ((loads, model), response) in zip(panels.flat, responses.items(), strict=True):
        _trace(axes, response, 0)
        title = f"{loads} loads, gains from {model} data\nspectral radius {response.radius:.2f}"
        axes.set_title(title, size=11)
    figure.supxlabel("time (ms)", size=10)
    figure.supylabel(_STATES[0], size=10)
    return figure


def _feasibility(findings: Findings) -> Figure:
    """A row for each method, and a column for each condition that is varied."""
    setup, sweeps = findings.setup, findings.setup.sweeps()
    figure, panels = _panels(len(ALGORITHMS), len(sweeps), 6.0, sharex="col", sharey=True)
    for row, method in zip(panels, ALGORITHMS, strict=True):
        for axes, (name, cells) in zip(row, sweeps.items(), strict=True):
            if setup.comparable:
                rates = [paper_rate(method, cell) for cell in cells]
                _rates(axes, rates, 0, label="the paper", color="black", linestyle="--", marker="s")
            for shift, variant in enumerate((v for v in VARIANTS if v.method == method), start=1):
                rates = [findings.feasibility[variant, cell] for cell in cells]
                look = {"label": ", ".join(variant[1:]), "color": _COLOURS[variant[1:]]}
                _rates(axes, rates, shift, marker="o", **look)
            axes.set_xticks(range(len(cells)), [f"{getattr(cell, name):g}" for cell in cells])
        row[0].set_ylabel(f"{method} ({ALGORITHMS[method]})\nnetworks certified (%)")
    for axes, name in zip(panels[-1], sweeps, strict=True):
        axes.set_xlabel(CONDITIONS[name].title)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return figure


def _rates(axes: Any, rates: list[Tally], shift: int, **look: Any) -> None:
    """Each series is moved aside a little, so that equal rates do not hide each other."""
    percent = np.array([rate.percent for rate in rates])
    errors = np.abs(np.transpose([rate.interval for rate in rates]) - percent)
    places = np.arange(len(rates)) + 0.05 * (shift - 1.5)
    axes.errorbar(places, percent, errors, markersize=4, linewidth=1.2, elinewidth=0.8, **look)
