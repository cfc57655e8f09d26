"""The law of a design, in formats that other programs read."""

import struct
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ddjax.explain.assumptions import assumptions, control_law
from ddjax.io.export.c_law import c_source, is_replaceable
from ddjax.io.files import PathLike, as_cell, atomic_write, require_suffix, write_csv
from ddjax.synthesis.law import (
    gain_matrices,
    is_static,
    law_period,
    operating_points,
    require_certified,
)
from ddjax.synthesis.result import Design
from ddjax.version import VERSION

FORMAT = 2
GAIN_SUFFIXES = (".csv", ".npz", ".mat", ".c")
# The MAT-file's codes for types of data, and for classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def export_gains(design: Design, path: PathLike) -> tuple[Path, ...]:
    """Write the whole control law of a certified design, for other programs or for a processor.

    A law with an integrator, a delay or a period is also written as C, beside the file and under
    its name. If a file of that name is not ddjax's own and unedited, it stays, with a warning.

    Args:
        design: of one network.
        path: a file that ends in .csv, .npz, .mat or .c.

    Returns:
        The files that were written.

    Raises:
        InputError: for a batch, a design that is not certified, or a file that cannot be written.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> [path.name for path in ddjax.export_gains(ddjax.design(recording, 1e-4), "law.c")]
        ['law.c']
    """
    suffix = require_suffix(path, GAIN_SUFFIXES)
    require_certified(design)
    writers = {".csv": _gains_csv, ".npz": _gains_npz, ".mat": _gains_mat, ".c": _gains_c}
    with atomic_write(path) as file:
        writers[suffix](design, file)
    if suffix == ".c" or is_static(design):
        return (Path(path),)
    if is_replaceable(beside := Path(path).with_suffix(".c")):
        return Path(path), *export_gains(design, beside)
    warnings.warn(
        f"{beside} is left as it is, since ddjax did not write it or it was edited; "
        "export to another name for the law in C",
        stacklevel=2,
    )
    return (Path(path),)


def _gains_c(design: Design, file: BinaryIO) -> None:
    file.write(c_source(design))


def _own_gains(design: Design) -> dict[str, list[np.ndarray]]:
    """Each matrix of the law for each unit, without padding."""
    places = [design.placement(size) for size in design.unit_sizes]
    return {
        key: [K[place.own(axes, K.shape)] for K, place in zip(gains, places, strict=True)]
        for key, (axes, gains) in gain_matrices(design).items()
    }


def _gains_csv(design: Design, file: BinaryIO) -> None:
    """One row for each entry of each matrix, which suits units of unlike sizes.

    Format 2 has no columns `state` and `K`, so that no reader of format 1 takes it for u = K x.
    """
    (x0, u0), gains = operating_points(design), _own_gains(design)
    header = ["unit", "input", "state", "K", "x0", "u0", "law"]
    law = "u = K x" if design.specification.operating_point == "zero" else "u = u0 + K (x - x0)"
    shared: tuple[Any, ...] = (law,)
    if not (static := is_static(design)):
        header[2:] = "matrix", "signal", "gain", "x0", "u0", "period", "delay", "format", "law"
        shared = (law_period(design), design.specification.delay, FORMAT, control_law(design))
    remarks = _remarks(design)
    rows: list[Sequence[Any]] = [[*header, *remarks]]
    for i, name in enumerate(design.unit_names):
        for key, own in gains.items():
            letter = {"K": "x", "K_integral": "z", "K_pending": "c"}[key]
            for (row, column), entry in np.ndenumerate(own[i]):
                place = (f"u{row + 1}", *[key] * (not static), f"{letter}{column + 1}")
                point = (float(x0[i, column]) if key == "K" else "", float(u0[i, row]))
                rows.append(
                    (as_cell(name), *place, float(entry), *point, *shared, *remarks.values())
                )
    write_csv(file, rows, design.unit_names)


def _gains_npz(design: Design, file: BinaryIO) -> None:
    x0, u0 = operating_points(design)
    arrays: dict[str, Any] = {key: gains for key, (_, gains) in gain_matrices(design).items()}
    np.savez(file, **arrays, x0=x0, u0=u0, **_labels(design), names=np.array(design.unit_names))


def _gains_mat(design: Design, file: BinaryIO) -> None:
    import scipy.io

    def cells(values: Iterable[Any]) -> np.ndarray:
        return np.fromiter(values, object)

    x0, u0 = operating_points(design)
    variables = {key: cells(own) for key, own in _own_gains(design).items()} | {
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


def _remarks(design: Design) -> dict[str, str]:
    """They tell the reader what the law rests on, and are no part of it."""
    return {
        "check": design.check.verdict,
        "assumptions": "; ".join(assumptions(design)),
        "ddjax_version": VERSION,
    }


def _labels(design: Design) -> dict[str, Any]:
    labels = {"control_law": control_law(design), "sizes": np.array(design.unit_sizes)}
    labels |= _remarks(design)
    if is_static(design):
        return {"format": 1} | labels
    timing = {"period": law_period(design) or np.nan, "delay": design.specification.delay}
    return {"format": FORMAT} | labels | timing
