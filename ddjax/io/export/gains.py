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
from ddjax.laws.parts import GAIN, PARTS
from ddjax.synthesis.law import (
    exported_law,
    input_ranges,
    law_period,
    operating_points,
    require_certified,
    unit_entries,
)
from ddjax.synthesis.result import Design
from ddjax.version import VERSION

FORMAT = 3
LIMITS = ("u_low", "u_high")
GAIN_SUFFIXES = (".csv", ".npz", ".mat", ".c")
# The MAT-file's codes for types of data, and for classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def export_gains(design: Design, path: PathLike) -> tuple[Path, ...]:
    """Write the whole control law of a certified design, for other programs or for a processor.

    A law that is more than K and an operating point is also written as C, beside the file and under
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
    if suffix == ".c" or _format(design) == 1:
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


def _format(design: Design) -> int:
    """The lowest that holds the law. In format 1, K and the operating point are all of it."""
    law = exported_law(design)
    if law.input_range is not None:
        return 3
    return max(1 + (law.period is not None or law.delay > 0), *(part.since for part in law.gains))


def _gains_csv(design: Design, file: BinaryIO) -> None:
    """One row for each entry of each matrix, which suits units of unlike sizes.

    Format 2 has no columns `state` and `K`, so that no reader of format 1 takes it for u = K x.
    """
    (x0, u0), version, whole = operating_points(design), _format(design), exported_law(design)
    header = ["unit", "input", "state", "K", "x0", "u0"]
    at_zero = design.specification.operating_point == "zero"
    shared: dict[str, Any] = {"law": "u = K x" if at_zero else "u = u0 + K (x - x0)"}
    has_filters, has_limits = whole.filter_pole is not None, whole.input_range is not None
    if version > 1:
        header[2:4] = "matrix", "signal", "gain"
        header += ["filter_pole"] * has_filters + [*LIMITS] * has_limits
        shared = {"period": law_period(design), "delay": whole.delay, "format": version}
        shared["law"] = control_law(design)
    shared |= _remarks(design)
    rows: list[Sequence[Any]] = [[*header, *shared]]
    for i, entries in enumerate(unit_entries(design, range(len(x0)))):
        pole = [_cell(entries.get("filter_pole", np.nan))] * has_filters
        for part in (part for part in PARTS if part.key in entries):
            for (row, column), entry in np.ndenumerate(entries[part.key]):
                place = (f"u{row + 1}", *[part.key] * (version > 1), f"{part.letter}{column + 1}")
                point = (float(x0[i, column]) if part == GAIN else "", float(u0[i, row]))
                limits = map(_cell, entries["input_range"][row]) if has_limits else ()
                numbers = (float(entry), *point, *pole, *limits)
                rows.append((as_cell(design.unit_names[i]), *place, *numbers, *shared.values()))
    write_csv(file, rows, design.unit_names)


def _cell(number: Any) -> float | str:
    """A spreadsheet knows no infinity."""
    return float(number) if np.isfinite(number) else ""


def _gains_npz(design: Design, file: BinaryIO) -> None:
    (x0, u0), law = operating_points(design), exported_law(design)
    arrays: dict[str, Any] = {part.key: gain for part, gain in law.gains.items()}
    arrays |= {"filter_pole": law.filter_pole, "input_range": input_ranges(design)}
    arrays = {name: values for name, values in arrays.items() if values is not None}
    np.savez(file, **arrays, x0=x0, u0=u0, **_labels(design), names=np.array(design.unit_names))


def _gains_mat(design: Design, file: BinaryIO) -> None:
    """A unit without filters beside others has an empty K_filter, and the pole 0."""
    import scipy.io

    def cells(values: Iterable[Any]) -> np.ndarray:
        return np.fromiter(values, object)

    (x0, u0), sizes = operating_points(design), design.unit_sizes
    units = list(unit_entries(design, range(len(sizes))))
    variables = {
        name: cells(
            unit.get(name, 0.0 if name == "filter_pole" else np.zeros((size.m, 0)))
            for unit, size in zip(units, sizes, strict=True)
        )
        for name in max(units, key=len)
    } | {
        "x0": cells(x[: size.n] for x, size in zip(x0, sizes, strict=True)),
        "u0": cells(u[: size.m] for u, size in zip(u0, sizes, strict=True)),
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
    if (version := _format(design)) == 1:
        return {"format": 1} | labels
    timing = {"period": law_period(design) or np.nan, "delay": design.specification.delay}
    return {"format": version} | labels | timing
