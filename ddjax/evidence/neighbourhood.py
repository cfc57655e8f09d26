"""All that one unit needs to know: its own signals, and the outputs of its neighbours."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology


def local_recording(
    name: str,
    x: ArrayLike,
    u: ArrayLike,
    v: ArrayLike | None,
    y: ArrayLike,
    neighbours: Mapping[str, ArrayLike],
    *,
    weights: Mapping[str, float] | None = None,
    dt: ArrayLike | None = None,
    d: ArrayLike | None = None,
    directed: bool = False,
) -> Recording:
    """A recording from which `design` can certify this one unit, for `join` to put with others.

    The neighbours are units of it too, with all but their outputs missing.

    Args:
        name: the unit's name, by which its neighbours know it.
        x, u, v, y: the unit's signals, indexed (time, channel). `v` may be None.
        neighbours: each neighbour's y at the same times, by its name.
        weights: for a known coupling, the weight of the edge to each neighbour.
        dt: the seconds between rows, as one number or one for each transition.
        d: the unit's measured disturbances, with rows like those of `u`.
        directed: whether the neighbours act on this unit one way. It cannot know which of those
            edges lie on a cycle, so all are taken to.

    Returns:
        A `Recording` of a star, with this unit first.

    Raises:
        InputError: if the signals do not fit together, or the weights name other units.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> own = (signal[:, 0] for signal in (recording.x, recording.u, recording.v, recording.y))
        >>> listed = [j for j in grid.topology.neighbours[0] if j >= 0]
        >>> outputs = {recording.unit_names[j]: recording.y[:, j] for j in listed}
        >>> result = ddjax.design(ddjax.local_recording("unit1", *own, outputs), 1e-4)
        >>> ddjax.Status(result.status[0]).label
        'certified'
    """
    names = [name, *neighbours]
    if weights is not None and set(weights) != set(neighbours):
        raise InputError("weights must name the same units as neighbours")
    x, u, y = (_signal(*pair) for pair in zip("xuy", (x, u, y), strict=True))
    v = None if v is None else _signal("v", v)
    outputs = [y, *(_signal(f"the output of {other}", neighbours[other]) for other in neighbours)]
    fits_y = v is None or v.shape[1] == y.shape[1]
    if not fits_y or any(len(output) != len(y) for output in outputs):
        raise InputError("v needs as many channels as y, and each neighbour's output as many rows")
    ports = max(output.shape[1] for output in outputs)

    def stacked(signals: list[np.ndarray], channels: int) -> np.ndarray:
        table = np.full((len(signals[0]), len(names), channels), np.nan)
        for i, signal in enumerate(signals):
            table[:, i] = np.pad(signal, ((0, 0), (0, channels - signal.shape[1])))
        return table

    disturbances = None if d is None else _signal("d", d)
    star = Topology.from_edges(
        len(names), [(j, 0) for j in range(1, len(names))], directed=directed
    )
    if directed:
        star = Topology(star.neighbours, np.zeros(star.neighbours.shape, bool))
    known = None
    if weights is not None:
        by_unit = np.array([0.0, *(weights[other] for other in neighbours)])
        edge = np.maximum(star.neighbours, np.arange(len(names))[:, None])
        known = np.where(star.occupied, by_unit[edge], 0.0)
    sizes = [(x.shape[1], u.shape[1], output.shape[1]) for output in outputs]
    return Recording(
        stacked([x], x.shape[1]),
        stacked([u], u.shape[1]),
        None if v is None else stacked([v], ports),
        stacked(outputs, ports),
        star,
        weights=known,
        sizes=sizes if len(set(sizes)) > 1 else None,
        names=names,
        dt=dt,
        d=None if disturbances is None else stacked([disturbances], disturbances.shape[1]),
    )


def _signal(name: str, values: ArrayLike) -> np.ndarray:
    """A flat array is one channel."""
    try:
        signal = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if signal.ndim not in (1, 2) or signal.size == 0:
        raise InputError(f"{name} must be indexed (time, channel); got shape {signal.shape}")
    return signal.reshape(len(signal), -1)
