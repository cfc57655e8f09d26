"""A recording as the files from which it is read again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.io.files import PathLike, as_cell, atomic_write, write_csv, write_text


def write_log(recording: Recording, folder: PathLike) -> None:
    """Write log.csv and edges.csv, from which `read_log` rebuilds the signals bit for bit.

    The column t holds seconds if the recording has `dt`, and else counts the rows. A separate
    recording of the ports goes into coupling.csv. For that, and for a directed graph, log.toml
    ties the files up and is the one to read.

    Args:
        recording: of one network.
        folder: where the files go. It is made if need be.

    Returns:
        Nothing.

    Raises:
        InputError: for a batch, or a file that cannot be written.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> ddjax.write_log(ddjax.record(jax.random.key(1), grid, noise=1e-4), "grid")
        >>> ddjax.read_log("grid/log.csv", "grid/edges.csv").units
        6
    """
    if recording.batch_shape:
        raise InputError(f"a log holds one network; got a batch of shape {recording.batch_shape}")
    folder, known = Path(folder), recording.weights is not None
    letters = ("xuvy" if recording.has_v and not known else "xuy") + "d" * (recording.d is not None)
    signals = {name: np.asarray(getattr(recording, name)) for name in letters}
    if recording.steps is not None:
        # A gap gets a usual step in time. The lack of an input keeps it from being a transition.
        signals["u"] = np.where(np.isnan(recording.steps)[:, None, None], np.nan, signals["u"])
    _write_signals(folder / "log.csv", recording, signals, _times(recording))
    names, neighbours = recording.unit_names, np.asarray(recording.topology.neighbours)
    weights, directed = recording.known(as_bounds=not known), recording.topology.directed
    edges: list[list[Any]] = [["from", "to", "weight"][: 2 + (weights is not None)]]
    listed = neighbours >= 0 if directed else neighbours > np.arange(len(names))[:, None]
    weights = None if weights is None else np.asarray(weights)
    for i, slot in np.argwhere(listed).tolist():
        ends = (neighbours[i, slot], i) if directed else (i, neighbours[i, slot])
        weight = [] if weights is None else [weights[i, slot]]
        edges.append([*(as_cell(names[end]) for end in ends), *weight])
    with atomic_write(folder / "edges.csv") as file:
        write_csv(file, edges, names)
    if recording.coupling_v is not None:
        ports = {"v": recording.coupling_v, "y": recording.coupling_y}
        _write_signals(folder / "coupling.csv", recording, ports, range(len(recording.coupling_v)))
    if directed or recording.coupling_v is not None:
        lines = [f"format = {3 if directed else 1}", 'logs = ["log.csv"]']
        lines += ['coupling_logs = ["coupling.csv"]'] * (recording.coupling_v is not None)
        lines += ['edges = "edges.csv"', *["directed = true"] * directed]
        write_text(folder / "log.toml", "\n".join(lines) + "\n")


def _times(recording: Recording) -> Sequence[float]:
    rows = range(recording.samples + 1)
    if recording.dt is None or (np.asarray(recording.dt) == 1).all():
        return rows
    dt = np.asarray(recording.dt)
    if dt.ndim == 0:
        return [float(f"{row * dt:.15g}") for row in rows]
    steps = np.nan_to_num(dt, nan=1.0 if np.isnan(dt).all() else np.nanmedian(dt))
    return [0.0, *np.cumsum(steps).tolist()]


def _write_signals(
    path: Path, recording: Recording, signals: dict[str, Any], times: Sequence[float]
) -> None:
    header, columns = ["t"], []
    arrays = {letter: np.asarray(signal) for letter, signal in signals.items()}
    for i, (name, size) in enumerate(zip(recording.unit_names, recording.unit_sizes, strict=True)):
        for letter, array in arrays.items():
            if letter == "d":
                width = len(np.trim_zeros(np.nan_to_num(array[:, i]).any(axis=0), "b"))
            else:
                width = size[min("xuvy".index(letter), 2)]
            header += (as_cell(f"{name}.{letter}{k + 1}") for k in range(width))
            columns.append(array[:, i, :width])
    values = np.full((max(map(len, columns)), len(header) - 1), np.nan)
    start = 0
    for block in columns:
        values[: len(block), start : start + block.shape[1]] = block
        start += block.shape[1]
    rows = (
        [t, *(v if v == v else "" for v in row.tolist())]
        for t, row in zip(times, values, strict=True)
    )
    with atomic_write(path) as file:
        write_csv(file, [header], header)
        write_csv(file, rows)
