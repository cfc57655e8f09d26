"""A picture of a tuning run: its path over the objective's landscape."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ddjax.analysis.limits import Tradeoff
from ddjax.analysis.tuning import Tuning
from ddjax.errors import InputError
from ddjax.numerics.precision import in_float64

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 17
_MOST_NETWORKS = 6
_FAILED = "#d1342f"


def plot_tuning(tuning: Tuning, tradeoff: Tradeoff | None = None) -> "Figure":
    """The path of a tuning run over the objective as a function of alpha, or of the pole.

    That landscape is evaluated here, which takes about as long as the tuning did.

    Args:
        tuning: the result of `tune`. Of a batch the first six networks are shown.
        tradeoff: the result of `noise_tradeoff`, which gets a panel of its own.

    Returns:
        A Matplotlib `Figure`, which a notebook shows and its `savefig` writes.

    Raises:
        InputError: if the first argument is no `Tuning`.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> tuning = ddjax.tune(recording, 1e-4, alpha=0.3, solver="auto")
        >>> ddjax.plot_tuning(tuning).savefig("tuning.png")
    """
    from matplotlib.figure import Figure

    if not isinstance(tuning, Tuning):
        raise InputError(f"expected the Tuning that tune returns; got {type(tuning).__name__}")
    figure = Figure(figsize=(7 if tradeoff is None else 12, 4.8), layout="constrained")
    panels: Any = figure.subplots(1, 1 if tradeoff is None else 2, squeeze=False)[0]
    _draw_landscape(panels[0], tuning)
    if tradeoff is not None:
        _draw_tradeoff(panels[1], tradeoff)
    return figure


def _columns(values: Any) -> Float[np.ndarray, "points networks"]:
    return np.reshape(np.asarray(values), (len(values), -1))[:, :_MOST_NETWORKS]


@in_float64
def _draw_landscape(axes: Any, tuning: Tuning) -> None:
    alphas, values = _columns(tuning.alphas), _columns(tuning.values)
    best, attained = _columns(tuning.alpha[None])[0], _columns(tuning.value[None])[0]
    parameter: Any = tuning.objective.parameter
    low, high = parameter.place(np.array([alphas.min(), alphas.max()]))
    ends = parameter.allowed(low - 0.25).min(), parameter.allowed(high + 0.25).max()
    grid = np.asarray(parameter.value(np.linspace(ends[0], ends[1], _POINTS)))
    flat = not parameter.exists
    heights = np.repeat(values, _POINTS, axis=0) if flat else _columns(tuning.landscape(grid))
    for i in range(len(best)):
        # Visited points lie on the landscape too, and they sharpen it near the best alpha.
        seen = np.isfinite(values[:, i])
        x, y = np.r_[grid, alphas[seen, i]], np.r_[heights[:, i], values[seen, i]]
        axes.plot(np.sort(x), y[np.argsort(x)], color="0.65", linewidth=3, zorder=1)
        _draw_path(axes, alphas[seen, i], values[seen, i], f"C{i}")
    _mark(axes, alphas[0], values[0], "start", marker="o", facecolor="white", s=70)
    _mark(axes, best, attained, "certified result", marker="*", facecolor="gold", s=220)
    if (failed := alphas[~np.isfinite(values)]).size:
        along_bottom = axes.get_xaxis_transform()
        style = {"color": _FAILED, "transform": along_bottom, "label": "tried, not certified"}
        axes.plot(failed, np.full(failed.shape, 0.03), "x", **style)
    if flat:
        axes.update_datalim([(best[0], 0.0)])  # or the axis would magnify the search's tolerance
    _annotate(axes, tuning, np.r_[heights, values])
    if np.abs(grid).max() > 20:
        axes.set_xscale("symlog", linthresh=2)


def _annotate(axes: Any, tuning: Tuning, drawn: np.ndarray) -> None:
    lowest = tuning.objective.least_value
    if lowest is not None and (drawn < lowest).any():
        axes.axhline(lowest, color="black", linestyle=":", label="stated bound")
    axes.plot([], [], color="0.65", linewidth=3, label="landscape")
    axes.plot([], [], ".-", color="C0", linewidth=0.8, label="path")
    axes.set(
        xlabel=tuning.objective.parameter.name, ylabel=tuning.objective.name, title=_title(tuning)
    )
    axes.margins(y=0.1)
    if not np.isfinite(drawn).any():
        axes.set_yticks([])
    axes.legend(frameon=False)


def _title(tuning: Tuning) -> str:
    count, parameter = tuning.alpha.size, tuning.objective.parameter
    if not parameter.exists:
        return "The method general has no alpha to tune"
    if count > 1:
        return f"Tuning of {min(count, _MOST_NETWORKS)} of {count:,} networks"
    if not tuning.design.certified.all():
        return f"No {parameter.name} that was tried is certified"
    return f"Tuned to {parameter.name} = {tuning.alpha.item():.3g}"


def _draw_path(axes: Any, alphas: np.ndarray, values: np.ndarray, colour: str) -> None:
    points = np.stack([alphas, values], axis=-1)
    arrow = {"arrowstyle": "->", "color": colour, "linewidth": 0.8, "shrinkA": 3, "shrinkB": 3}
    axes.plot(alphas, values, ".", color=colour)
    for tail, head in itertools.pairwise(points):
        axes.annotate("", head, tail, arrowprops=arrow)


def _mark(axes: Any, alphas: np.ndarray, values: np.ndarray, label: str, **style: Any) -> None:
    if np.isfinite(values).any():
        axes.scatter(alphas, values, edgecolor="black", zorder=5, label=label, **style)


def _draw_tradeoff(axes: Any, tradeoff: Tradeoff) -> None:
    local, coupling = _columns(tradeoff.noise), _columns(tradeoff.coupling_noise)
    axes.plot(coupling, local, ".-")
    if np.isfinite(local).any():
        axes.set(xscale="log", yscale="log")
    axes.set(
        xlabel="coupling noise bound",
        ylabel="largest certified local noise bound",
        title="Trade-off between the two bounds",
    )
