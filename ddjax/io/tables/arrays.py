"""Named arrays, from .npz and .mat files or from Python, as columns with time running down."""

import io
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.numbers import as_column, as_text
from ddjax.io.tables.table import TEXT, Request, Table, key, listing, quoted, tidy
from ddjax.io.tables.time_names import LIKELY, looks_like_time, time_name
from ddjax.text import counted, default_names

Variables: TypeAlias = Mapping[str, np.ndarray]
Column: TypeAlias = tuple[str, np.ndarray]

UNREADABLE = np.zeros((), "V1")
"""The value of a variable that is there, but is not an array."""
NOT_AN_ARRAY = (
    "is not a plain array; save a timeseries' Data, a sparse matrix with full, a table with "
    "writetable, and strings with cellstr"
)


def read_npz(source: str, content: bytes) -> dict[str, np.ndarray]:
    """Nothing is ever unpickled, since that would run the file's code."""
    variables, values = {}, 0
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                version = np.lib.format.read_magic(file)
                read = (
                    np.lib.format.read_array_header_1_0
                    if version == (1, 0)
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read(file)
                if dtype.hasobject:
                    raise InputError(
                        f"{source}: {quoted(name)} holds pickled Python objects, which are never "
                        "loaded; save it as an array of floats or of str"
                    )
                values += math.prod(shape)
                limits.require(source, values, limits.VALUES, so_far=True)
                limits.require(source, math.prod(shape) * dtype.itemsize, limits.UNPACKED_BYTES)
                file.seek(0)
                variables[name] = np.lib.format.read_array(file, allow_pickle=False)
    return variables


def as_variables(source: str, arrays: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    variables = {}
    for name, values in arrays.items():
        try:
            variables[str(name)] = np.asarray(values)
        except ValueError as error:
            raise InputError(f"{source}: {quoted(name)} is not an array ({error})") from None
    return variables


def signals_table(source: str, variables: Variables, request: Request) -> Table:
    """Columns from vectors, from matrices (time, channel), or from x, u, v, y of a network."""
    arrays = [(tidy(name), values) for name, values in _columns(source, variables, request)]
    vectors = [(name, values) for name, values in arrays if values.ndim == 1]
    left_out = {name: _fault(values) for name, values in arrays if values.ndim != 1}
    signals = [(name, values) for name, values in vectors if request.wanted(name)]
    left_out |= _containers([name for name, _ in arrays], [name for name, _ in signals], request)
    if not signals:
        for name in filter(request.wanted, left_out):
            raise InputError(f"{source}: {quoted(name)} {left_out[name]}")
        raise InputError(
            f"{source} lacks {request.expected}; it holds {listing(variables)}"
            + _numbered(variables, [name for name, _ in vectors])
        )
    # Simulink's tout has the solver's steps, which need not be the samples.
    times = [
        (n, v) for n, v in vectors if time_name(n) not in (None, LIKELY, "tout") and len(v) > 1
    ]
    longest, rows = max(((name, len(v)) for name, v in signals + times), key=lambda pair: pair[1])
    for name, values in signals + times:
        if len(values) < rows - 1:
            raise InputError(
                f"{source}: {quoted(name)} has {counted(len(values), 'sample')} and "
                f"{quoted(longest)} has {rows}; all need the same instants along the first axis, "
                "so is an array transposed, or sampled at another rate?"
            )
    flattened = []
    for name, values in vectors:
        fits = rows - len(values) in (0, 1)
        is_time = (looks_like_time(name) or values.dtype.kind == "M") and len(values) > 1
        is_welcome = values.dtype.kind in "biuf" and request.welcome(name)
        if request.wanted(name) or (
            fits and values.dtype.kind not in "cV" and (is_time or is_welcome)
        ):
            flattened.append((name, values))
        else:
            fault = f"has {counted(len(values), 'value')} for {counted(rows, 'sample')}"
            left_out[name] = fault if is_time else ""
    limits.require_table(source, rows, len(flattened))
    columns = [_column(source, name, values, rows) for name, values in flattened]
    header = [name for name, _ in flattened]
    return Table(source, header, columns, np.arange(1, rows + 1), left_out=left_out)


def _numbered(variables: Variables, columns: list[str]) -> str:
    """How to name the columns of a matrix that has no titles."""
    for name in variables:
        if f"{name}2" in columns and f"{name}2" not in variables:
            first, second = (quoted(f"{name}{i}") for i in (1, 2))
            return f"; the columns of {quoted(name)} are called {first}, {second} and so on"
    return ""


def _fault(values: np.ndarray) -> str:
    if values is UNREADABLE:
        return NOT_AN_ARRAY
    return f"has shape {values.shape}, where a signal has one value for each sample and channel"


def _containers(names: list[str], signals: list[str], request: Request) -> dict[str, str]:
    """The structs and cell arrays that have a signal's name, and hold no signal."""

    def starts(names: list[str]) -> set[str]:
        return {name[: mark.start()] for name in names for mark in re.finditer(r"[.({]|$", name)}

    holders = sorted(starts(names) - starts(signals) - set(names))
    return dict.fromkeys(filter(request.wanted, holders), "is a struct or a cell array of arrays")


def edges_table(source: str, variables: Variables) -> Table:
    """The array `edges`, or the only one, with a row for each edge; and any `weights`."""
    named = {key(name): values for name, values in variables.items()}
    edges = next(iter(named.values())) if len(named) == 1 else named.get("edges")
    if edges is None or edges.ndim != 2 or edges.shape[1] not in (2, 3):
        shape = "none" if edges is None else f"shape {edges.shape}; is it transposed?"
        raise InputError(f"{source} needs an array `edges`, one (from, to) a row; got {shape}")
    parts = list(edges.T) + [
        np.ravel(named[name]) for name in ("weights", "weight") if name in named
    ]
    if any(len(part) != len(edges) for part in parts):
        raise InputError(
            f"{source} has {counted(len(edges), 'edge')} but {counted(len(parts[-1]), 'weight')}"
        )
    columns = [_column(source, "edges", part, len(edges)) for part in parts]
    header = ["from", "to"] + ["weight"] * (len(parts) - 2)
    return Table(source, header, columns, np.arange(1, len(edges) + 1))


def _columns(source: str, variables: Variables, request: Request) -> Iterator[Column]:
    named = {key(name): values for name, values in variables.items()}
    is_network = all(letter in named and named[letter].ndim > 1 for letter in "xu")
    letters = ""
    if is_network:
        x, d = named["x"], named.get("d", UNREADABLE)
        has_d = d.ndim == 3 and d.shape[1] == x.shape[1] and d.shape[2] < len(x)
        letters = "xuvy" + "d" * (has_d and len(x) - len(d) in (0, 1))
        yield from _network_columns(source, named, letters)
    titles = next((as_texts(named[name]) for name in ("columns", "header") if name in named), [])
    for name, values in variables.items():
        if key(name) in tuple(letters):
            continue
        if values.dtype.names:
            for field in values.dtype.names:
                yield from _channels(source, field, values[field], [], request)
        else:
            yield from _channels(source, name, values, titles, request)


def _channels(
    source: str, name: str, values: np.ndarray, titles: list[str], request: Request
) -> Iterator[Column]:
    """A vector for each channel, or else the array as it is."""
    matrix = values.squeeze()
    if values.ndim and matrix.ndim < 2:
        yield name, matrix.ravel()
        return
    if matrix.ndim != 2 or not matrix.size:
        yield name, values
        return
    # Simulink logs a column of n channels as n × 1 × time.
    if values.ndim == 3 and values.shape[2] > len(matrix):
        matrix = matrix.T
    rows, width = matrix.shape
    if width == len(titles):
        yield from zip(titles, matrix.T, strict=True)
    elif rows == len(titles) or (rows < width and request.wanted(f"{name}1")):
        raise InputError(
            f"{source}: {quoted(name)} has shape {matrix.shape} and looks transposed; "
            "it needs one row for each sample"
        )
    elif rows < width or (request.wanted(name) and not name[-1:].isalpha()):
        yield name, values
    else:
        yield from ((f"{name}{i}", column) for i, column in enumerate(matrix.T, 1))


def _network_columns(source: str, named: Variables, letters: str) -> Iterator[Column]:
    # MATLAB drops a last axis of length 1.
    signals = {letter: np.atleast_3d(named[letter]) for letter in letters if letter in named}
    rows, units = signals["x"].shape[:2]
    limits.require(source, units, limits.UNITS)
    names = as_texts(named["names"]) if "names" in named else default_names(units)
    for letter, signal in signals.items():
        fits = signal.ndim == 3 and signal.shape[1] == len(names) and rows - len(signal) in (0, 1)
        if not fits or rows <= signal.shape[2]:
            raise InputError(
                f"{source}: {letter} has shape {named[letter].shape}, for "
                f"{counted(len(names), 'unit')} and {counted(rows, 'row')} of x; signals are "
                "indexed (time, unit, channel), so is it transposed?"
            )
    sizes = _sizes(source, named.get("sizes"), units)
    for i, name in enumerate(names):
        for letter, signal in signals.items():
            width = None if letter == "d" else sizes[i][min("xuvy".index(letter), 2)]
            of_unit = signal[:, i, :width]
            yield from ((f"{name}.{letter}{k}", column) for k, column in enumerate(of_unit.T, 1))


def _sizes(source: str, sizes: np.ndarray | None, units: int) -> list[Any]:
    if sizes is None:
        return [(None, None, None)] * units
    if (
        sizes.shape != (units, 3)
        or sizes.dtype.kind not in "iuf"
        or not np.isin(sizes, range(1, 1 + limits.CHANNELS.most)).all()
    ):
        raise InputError(f"{source}: `sizes` needs a row of whole numbers (n, m, p) for each unit")
    return sizes.astype(int).tolist()


def as_texts(values: np.ndarray) -> list[str]:
    return [tidy(as_text(value)) for value in values.ravel().tolist()]


def _column(source: str, name: str, values: np.ndarray, rows: int) -> np.ndarray:
    """The values as one of a table's types. An input may lack the last row, which is not used."""
    kind, lacking = values.dtype.kind, rows - len(values)
    if kind in "biuf":
        return np.append(values, np.full(lacking, np.nan)) if lacking else as_column(values)
    if kind in "mM":
        return np.concatenate([values, np.full(lacking, "NaT", values.dtype)])
    if kind in "USTO":
        return np.array(as_texts(values) + [""] * lacking, TEXT)
    raise InputError(f"{source}: {quoted(name)} holds {values.dtype} values, not real numbers")
