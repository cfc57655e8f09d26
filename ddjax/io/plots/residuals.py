"""What the least-squares model leaves unexplained, over time."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ddjax.analysis.inspection import Inspection
from ddjax.io.plots.figures import fonts_for, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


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
