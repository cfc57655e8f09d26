"""A picture of the network, with each unit coloured by its margin."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ddjax.evidence.topology import Topology
from ddjax.io.plots.figures import fonts_for, label
from ddjax.synthesis.law import require_single
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import out_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 60
_MOST_FOR_SPRINGS = 300
_FAILED = "#d1342f"


def plot_network(design: Design) -> "Figure":
    """The coupling graph. A unit without a certificate is a red cross.

    Args:
        design: of one network, certified or not.

    Returns:
        A Matplotlib `Figure`, which a notebook shows and its `savefig` writes.

    Raises:
        InputError: for a batch.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> ddjax.plot_network(ddjax.design(recording, 1e-4)).savefig("network.png")
    """
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    require_single(design)
    points, names = layout(design.topology), design.unit_names
    good = np.asarray(design.status) == Status.CERTIFIED
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    axes: Any = figure.subplots()
    edges = np.array(design.topology.edges(), int).reshape(-1, 2)
    axes.add_collection(LineCollection(list(points[edges]), colors="0.7", linewidths=1, zorder=1))
    area = float(np.clip(6000 / len(names), 2, 400))
    if good.any():
        margin = np.asarray(design.margin)[good]
        dots = axes.scatter(*points[good].T, area, margin, cmap="viridis", vmin=0, zorder=2)
        figure.colorbar(dots, label="margin of the certificate", shrink=0.8)
    if not good.all():
        axes.scatter(*points[~good].T, area, _FAILED, marker="X", zorder=3, label="not certified")
        figure.legend(loc="outside lower center", frameon=False, markerscale=10 / area**0.5)
    if len(names) <= _MOST_LABELS:
        _write_names(axes, points, names, area)
    verdict = "Certified" if good.all() else "Not certified"
    axes.set_title(f"{verdict}: a certificate for {out_of(good.sum(), len(names), 'unit')}")
    axes.margins(0.12)
    axes.set_axis_off()
    return figure


def layout(topology: Topology) -> Float[np.ndarray, "units 2"]:
    """Springs for a network small enough to read, and a circle for a larger one."""
    if topology.units > _MOST_FOR_SPRINGS or topology.units < 3:
        angles = 2 * np.pi * np.arange(topology.units) / topology.units
        return np.stack([-np.cos(angles), np.sin(angles)], axis=-1).round(12)
    import networkx

    graph = networkx.empty_graph(topology.units)
    graph.add_edges_from(topology.edges())
    connected = networkx.is_connected(graph)
    places = (
        networkx.kamada_kawai_layout(graph) if connected else networkx.spring_layout(graph, seed=0)
    )
    return np.array([places[i] for i in range(topology.units)])


def _write_names(axes: Any, points: np.ndarray, names: tuple[str, ...], area: float) -> None:
    style = {"family": fonts_for("".join(names)), "size": 10 if len(names) <= 15 else 7}
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
    for name, point in zip(names, points, strict=True):
        offset = (0, -(area**0.5) / 2 - 3)
        axes.annotate(
            label(name),
            point,
            offset,
            textcoords="offset points",
            ha="center",
            va="top",
            bbox=box,
            **style,
        )
