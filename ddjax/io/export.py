"""Gains and logs, in formats that other programs read."""

import csv
import io
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.io.files import PathLike, atomic_write, require_suffix, write_text
from ddjax.io.tables.table import FORMULA_STARTS
from ddjax.synthesis.law import control_law, operating_points, require_certified
from ddjax.synthesis.result import Design

FORMAT = 1
GAIN_SUFFIXES = (".csv", ".npz", ".mat")
# The MAT-file's codes for types of data, and for classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def export_gains(design: Design, path: PathLike) -> None:
    """Write the gains of a certified design as .csv, .npz or .mat, with their control law."""
    suffix = require_suffix(path, GAIN_SUFFIXES)
    require_certified(design)
    with atomic_write(path) as file:
        {".csv": _gains_csv, ".npz": _gains_npz, ".mat": _gains_mat}[suffix](design, file)


def write_log(recording: Recording, folder: PathLike) -> None:
    """Write log.csv and edges.csv, from which `read_log` rebuilds the recording bit for bit.

    A separate recording of the ports goes into coupling.csv, and log.toml then ties the files up.
    """
    if recording.batch_shape:
        raise InputError(f"a log holds one network; got a batch of shape {recording.batch_shape}")
    folder, known = Path(folder), recording.weights is not None
    signals = {name: getattr(recording, name) for name in ("xuy" if known else "xuvy")}
    _write_signals(folder / "log.csv", recording, signals)
    names, neighbours = recording.unit_names, np.asarray(recording.topology.neighbours)
    weights = np.asarray(recording.weights) if known else np.zeros(neighbours.shape)
    edges = [("from", "to", "weight")] + [
        (_as_text(names[i]), _as_text(names[neighbours[i, slot]]), weights[i, slot])
        for i, slot in np.argwhere(neighbours > np.arange(len(names))[:, None]).tolist()
    ]
    with atomic_write(folder / "edges.csv") as file:
        _write_csv(file, (edge[: 2 + known] for edge in edges), names)
    if recording.coupling_v is not None:
        ports = {"v": recording.coupling_v, "y": recording.coupling_y}
        _write_signals(folder / "coupling.csv", recording, ports)
        files = 'logs = ["log.csv"]\ncoupling_logs = ["coupling.csv"]\nedges = "edges.csv"\n'
        write_text(folder / "log.toml", f"format = 1\n{files}")


def _write_signals(path: Path, recording: Recording, signals: dict[str, Any]) -> None:
    header, columns = ["t"], []
    arrays = {letter: np.asarray(signal) for letter, signal in signals.items()}
    for i, (name, size) in enumerate(zip(recording.unit_names, recording.unit_sizes, strict=True)):
        for letter, array in arrays.items():
            width = size[min("xuvy".index(letter), 2)]
            header += (_as_text(f"{name}.{letter}{k + 1}") for k in range(width))
            columns.append(array[:, i, :width])
    values = np.full((max(map(len, columns)), len(header) - 1), np.nan)
    start = 0
    for block in columns:
        values[: len(block), start : start + block.shape[1]] = block
        start += block.shape[1]
    rows = ([t, *(v if v == v else "" for v in row.tolist())] for t, row in enumerate(values))
    with atomic_write(path) as file:
        _write_csv(file, [header], header)
        _write_csv(file, rows)


def _gains_csv(design: Design, file: BinaryIO) -> None:
    """One row for each entry of each K, which suits units of unlike sizes."""
    x0, u0 = operating_points(design)
    rows: list[Sequence[Any]] = [("unit", "input", "state", "K", "x0", "u0", "law")]
    law = "u = K x" if design.specification.operating_point == "zero" else "u = u0 + K (x - x0)"
    for i, (name, gain) in enumerate(design.gains.items()):
        for (row, column), entry in np.ndenumerate(np.asarray(gain)):
            place = (_as_text(name), f"u{row + 1}", f"x{column + 1}")
            rows.append((*place, float(entry), float(x0[i, column]), float(u0[i, row]), law))
    _write_csv(file, rows, design.unit_names)


def _gains_npz(design: Design, file: BinaryIO) -> None:
    x0, u0 = operating_points(design)
    arrays: dict[str, Any] = {"K": np.asarray(design.gain), "x0": x0, "u0": u0}
    np.savez(file, **arrays, **_labels(design), names=np.array(design.unit_names))


def _gains_mat(design: Design, file: BinaryIO) -> None:
    import scipy.io

    def cells(values: Iterable[Any]) -> np.ndarray:
        return np.fromiter(values, object)

    x0, u0 = operating_points(design)
    variables = {
        "K": cells(map(np.asarray, design.gains.values())),
        "x0": cells(x[: size.n] for x, size in zip(x0, design.unit_sizes, strict=True)),
        "u0": cells(u[: size.m] for u, size in zip(u0, design.unit_sizes, strict=True)),
    }
    scipy.io.savemat(file, variables | _labels(design), oned_as="column")
    file.write(_mat_texts("names", design.unit_names))


def _mat_texts(name: str, texts: Sequence[str]) -> bytes:
    """A column of cells in UTF-16. Octave cuts the UTF-8 that SciPy writes short of its end."""

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind: int, shape: tuple[int, int], name: str, data: bytes) -> bytes:
        flags, size = struct.pack("=II", kind, 0), struct.pack("=ii", *shape)
        parts = element(_UINT32, flags) + element(_INT32, size) + element(_INT8, name.encode())
        return element(_MATRIX, parts + data)

    def characters(text: str) -> bytes:
        codes = np.array([ord(character) for character in text], np.uint32)
        if codes.max(initial=0) > 0xFFFF:
            return element(_UTF32, codes.tobytes())
        return element(_UTF16, codes.astype(np.uint16).tobytes())

    cells = b"".join(matrix(_CHAR, (1, len(text)), "", characters(text)) for text in texts)
    return matrix(_CELL, (len(texts), 1), name, cells)


def _labels(design: Design) -> dict[str, Any]:
    sizes = np.array(design.unit_sizes)
    return {"format": FORMAT, "control_law": control_law(design), "sizes": sizes}


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell such as =A1 as a formula. The readers drop the apostrophe."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) else name


def _write_csv(file: BinaryIO, rows: Iterable[Sequence[Any]], names: Sequence[str] = ()) -> None:
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    # Quoted, a name cannot be split into a formula where cells end at semicolons or tabs.
    plain = not any(mark in name for name in names for mark in ";\t")
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
        csv.writer(text, lineterminator="\n", quoting=quoting).writerows(rows)
    finally:
        text.detach()
