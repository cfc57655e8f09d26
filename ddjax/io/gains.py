"""Gains that a user already has, from any file that ddjax writes gains to."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.io.columns import find_column
from ddjax.io.export import FORMAT
from ddjax.io.files import PathLike, require_format
from ddjax.io.json_file import from_json, read_json
from ddjax.io.tables.arrays import as_texts
from ddjax.io.tables.formats import read_table, read_variables
from ddjax.io.tables.numbers import as_text, read_numbers
from ddjax.io.tables.table import Request, key, quoted, suggestion, tidy

_COLUMNS = ("unit", "input", "state", "k")

Named: TypeAlias = Iterator[tuple[str, np.ndarray]]


def read_gains(path: PathLike, recording: Recording) -> Float[np.ndarray, "units m n"]:
    """The K of u = K x for each of the recording's units, padded for `design(gain=...)`."""
    suffix = Path(path).suffix.lower()
    if suffix in (".npz", ".mat"):
        named = _arrays(path, recording)
    else:
        named = _json(path) if suffix == ".json" else _table(path)
    names, sizes = recording.unit_names, recording.unit_sizes
    waiting = {key(name): i for i, name in enumerate(names)}
    gains = np.zeros((len(names), recording.padded.m, recording.padded.n))
    for name, gain in named:
        if (i := waiting.pop(key(name), None)) is None:
            raise InputError(
                f"{path}: {quoted(name)} is repeated or unknown{suggestion(name, names)}"
            )
        gain, shape = np.atleast_2d(gain), (sizes[i].m, sizes[i].n)
        if not np.isfinite(gain).all():
            raise InputError(f"{path}: K of {name} is missing or incomplete")
        if gain.shape != shape:
            raise InputError(
                f"{path}: K of {name} has shape {gain.shape}; the log calls for {shape}"
            )
        gains[i, : shape[0], : shape[1]] = gain
    if waiting:
        raise InputError(f"{path} has no gain for {names[min(waiting.values())]}")
    return gains


def _json(path: PathLike) -> Named:
    """A design file, or simply {"unit1": [[...]], ...}."""
    entries = read_json(path)
    units = entries["units"] if isinstance(entries.get("units"), dict) else entries
    for name, unit in units.items():
        yield (
            name,
            from_json(unit.get("K") if isinstance(unit, dict) else unit, f"{path}: K of {name}"),
        )


def _arrays(path: PathLike, recording: Recording) -> Named:
    variables = read_variables(path)
    if "format" in variables:
        version = "".join(as_texts(variables["format"]))
        require_format(str(path), int(version) if version.isdecimal() else None, FORMAT)
    cells = [values for name, values in variables.items() if re.fullmatch(r"K\{\d+\}", name)]
    gains = cells or np.atleast_1d(variables.get("K", []))
    names = as_texts(variables["names"]) if "names" in variables else recording.unit_names
    if len(gains) != len(names):
        raise InputError(f"{path} needs `K`, indexed (unit, input, state), for {len(names)} units")
    sizes = dict(zip(map(key, recording.unit_names), recording.unit_sizes, strict=True))
    for name, values in zip(names, gains, strict=True):
        gain = np.atleast_2d(from_json(values, f"{path}: K of {name}"))
        n, m, _ = sizes.get(key(name), recording.padded)
        is_padded = not gain[m:].any() and not gain[:, n:].any()
        yield name, gain[:m, :n] if is_padded else gain


def _table(path: PathLike) -> Named:
    request = Request(lambda name: key(name) in _COLUMNS, "the columns unit, input, state and K")
    table = read_table(path, request)
    unit, *axes, value = (find_column(table, name) for name in _COLUMNS)

    def position(row: int, column: int) -> int:
        cell = as_text(table.columns[column][row])
        if not (match := re.fullmatch(r"[xu]?([1-9]\d?)", key(cell))):
            raise InputError(f"{table.place(row, column)}: {quoted(cell)} is not like u1 or x2")
        return int(match[1]) - 1

    entries: dict[str, dict[tuple[int, ...], float]] = {}
    for row, entry in enumerate(read_numbers(table, [value])[:, 0]):
        own = entries.setdefault(tidy(as_text(table.columns[unit][row])), {})
        if (place := tuple(position(row, column) for column in axes)) in own:
            raise InputError(f"{table.place(row, value)}: this entry of K is given twice")
        own[place] = entry
    for name, own in entries.items():
        gain = np.full(np.max(list(own), axis=0) + 1, np.nan)
        gain[tuple(np.transpose(list(own)))] = list(own.values())
        yield name, gain
