"""Gains that a user already has, from any file that ddjax writes gains to."""

import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.io.designs.file import load_design
from ddjax.io.export.gains import FORMAT
from ddjax.io.files import PathLike, require_format
from ddjax.io.json_file import from_json, read_json
from ddjax.io.logs.columns import find_column
from ddjax.io.tables.arrays import as_texts
from ddjax.io.tables.formats import read_table, read_variables
from ddjax.io.tables.numbers import as_text, read_numbers
from ddjax.io.tables.table import Request, Table, key, quoted, suggestion, tidy
from ddjax.laws.law import Law
from ddjax.synthesis.law import GAIN_KEYS
from ddjax.synthesis.specification import MOST_PERIODS
from ddjax.text import counted, spelled

_COLUMNS = ("unit", "input", "state", "k")
_LAW_COLUMNS = ("unit", "input", "matrix", "signal", "gain")
_REQUEST = Request(
    lambda name: key(name) in (*_COLUMNS, *_LAW_COLUMNS), "the columns unit, input, state and K"
)
_LETTERS = {"K": "x", "K_integral": "z", "K_pending": "c"}
# What ddjax writes beside the matrices: about the file, about each unit, and about the whole law.
_OF_THE_FILE = ("format", "check", "assumptions", "ddjax_version")
_OF_A_UNIT = ("x0", "u0", "check")
_OF_AN_EXPORT = (*_OF_THE_FILE, *_OF_A_UNIT, "control_law", "period", "delay")
_REFUTED = 3

Matrices: TypeAlias = dict[str, np.ndarray]
"""One unit's K, and any K_integral and K_pending."""
Named: TypeAlias = Iterator[tuple[str, Matrices]]


def read_gains(path: PathLike, recording: Recording) -> dict[str, Float[np.ndarray, "units m _"]]:
    """The keywords `gain`, and any `integral_gain` and `pending_gain`, padded for `design`."""
    suffix = Path(path).suffix.lower()
    if suffix in (".npz", ".mat"):
        named = _arrays(path, recording)
    else:
        named = _json(path, recording) if suffix == ".json" else _table(path)
    names, sizes = recording.unit_names, recording.unit_sizes
    waiting = {key(name): i for i, name in enumerate(names)}
    units: dict[int, Matrices] = {}
    for name, matrices in named:
        if (i := waiting.pop(key(name), None)) is None:
            raise InputError(
                f"{path}: {quoted(name)} is repeated or unknown{suggestion(name, names)}"
            )
        units[i] = _padded(path, name, matrices, sizes[i], recording.padded)
    if waiting:
        raise InputError(f"{path} has no gain for {names[min(waiting.values())]}")
    gains = {}
    for option, matrix in GAIN_KEYS.items():
        own = [units[i].get(matrix, np.zeros(0)) for i in range(len(names))]
        for name, gain in zip(names, own, strict=True):
            if gain.shape != own[0].shape:
                raise InputError(f"{path}: {name} and {names[0]} differ in having {matrix}")
        if own[0].size:
            gains[option] = np.array(own)
    return gains


def read_law(path: PathLike, recording: Recording, period: float | None, delay: int | None) -> Law:
    """The gains with their timing: as given, else as an export states it, else the log's period."""
    gains, stated = read_gains(path, recording), _timing(path)
    if period is None and recording.steps is not None:
        period = stated.get("period", float(np.nanmedian(recording.steps)))
    pending = (
        gains["pending_gain"].shape[-1] // recording.padded.m if "pending_gain" in gains else 0
    )
    delay = int(stated.get("delay", pending)) if delay is None else delay
    if not 0 <= delay <= MOST_PERIODS or (pending and delay != pending):
        needed = pending or f"from 0 to {MOST_PERIODS}"
        raise InputError(f"{path}: these gains need a delay of {needed} periods; got {delay}")
    return Law(**gains, period=stated.get("period") if period is None else period, delay=delay)


def _timing(path: PathLike) -> dict[str, float]:
    """The period and the delay that an exported law states."""
    suffix, names, timing = Path(path).suffix.lower(), ("period", "delay"), {}
    if suffix in (".npz", ".mat"):
        found = {name: values for name, values in read_variables(path).items() if name in names}
    elif suffix != ".json":
        table = read_table(path, _REQUEST)
        found = {
            key(t): c for t, c in zip(table.header, table.columns, strict=True) if key(t) in names
        }
    else:
        found = {}
    for name, values in found.items():
        if texts := set(as_texts(values)) - {"", "nan"}:
            if len(texts) > 1 or not re.fullmatch(
                r"(\d+\.?|\d*\.\d+)(e[-+]?\d+)?", text := texts.pop()
            ):
                raise InputError(f"{path}: `{name}` must be one number for the whole law")
            timing[name] = float(text)
    return timing


def _require_known(place: str, kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """A term that is passed over would leave another law certified than the one that is run."""
    for name in names:
        if name not in known:
            remedy = "the matrices of a law are K, K_integral and K_pending, so rename or remove it"
            if name in ("period", "delay"):
                remedy = f"give it as {spelled(name)}"
            raise InputError(f"{place}: unknown {kind} {quoted(name)}; {remedy}")


def _whole(text: str) -> int | None:
    return int(float(text)) if re.fullmatch(r"\d{1,9}(\.0*)?", text) else None


def _padded(path: PathLike, name: str, given: Matrices, size: Sizes, padded: Sizes) -> Matrices:
    """A K with n + p columns is [K, K_integral]."""
    (n, m, p), matrices = size, {matrix: np.atleast_2d(K) for matrix, K in given.items()}
    gain = matrices.setdefault("K", np.full((m, n), np.nan))
    if gain.shape == (m, n + p) and "K_integral" not in matrices:
        matrices |= {"K": gain[:, :n], "K_integral": gain[:, n:]}
    for matrix, gain in matrices.items():
        blocks = max(gain.shape[-1] // m, 1) if matrix == "K_pending" else 1
        width, most = {"K": (n, padded.n), "K_integral": (p, padded.p)}.get(matrix, (m, padded.m))
        if not np.isfinite(gain).all():
            raise InputError(f"{path}: {matrix} of {name} is missing or incomplete")
        if gain.shape != (shape := (m, blocks * width)):
            raise InputError(
                f"{path}: {matrix} of {name} has shape {gain.shape}; the log calls for {shape}"
            )
        whole = np.zeros((padded.m, blocks, most))
        whole[:m, :, :width] = gain.reshape(m, blocks, width)
        matrices[matrix] = whole.reshape(padded.m, -1)
    return matrices


def _json(path: PathLike, recording: Recording) -> Named:
    """A design file, or simply {"unit1": [[...]], ...}, which may stand under `units`."""
    about = read_json(path)
    units = about.get("units")
    is_design = isinstance(units, dict) and "layout" in about
    if not isinstance(units, dict):
        # A unit may have any name, even `format`.
        units, names = about, set(map(key, recording.unit_names))
        about = {n: units.pop(n) for n in _OF_THE_FILE if n in units and n not in names}
    if is_design:
        _check_design(path, about.get("format"))
    else:
        require_format(str(path), about.get("format", 1), FORMAT)
        _require_known(str(path), "key", about, ("units", *_OF_THE_FILE))
    for name, unit in units.items():
        table = unit if isinstance(unit, dict) else {"K": unit}
        if not is_design:
            known = (*_LETTERS, *_OF_A_UNIT, "ddjax_version")
            _require_known(f"{path}: {name}", "key", table, known)
        present = (matrix for matrix in GAIN_KEYS.values() if matrix in table)
        yield name, {K: from_json(table[K], f"{path}: {K} of {name}") for K in present}


def _check_design(path: PathLike, version: object) -> None:
    """As strictly as for `verify`, since the reader of designs knows their keys."""
    if version == _REFUTED:
        raise InputError(
            f"{path} has format {_REFUTED}, but gains are read from formats up to {FORMAT}; that "
            "format is for a design that its log refutes, which holds none"
        )
    load_design(path)


def _arrays(path: PathLike, recording: Recording) -> Named:
    variables = read_variables(path)
    # A MATLAB cell or struct comes as name{1} or name.field.
    whole = [re.sub(r"\{\d+\}$|(?<=^check)[.({].*", "", name) for name in variables]
    if "format" in variables:
        require_format(str(path), _whole(" ".join(as_texts(variables["format"]))), FORMAT)
    _require_known(str(path), "variable", whole, (*_LETTERS, "names", "sizes", *_OF_AN_EXPORT))
    names = as_texts(variables["names"]) if "names" in variables else recording.unit_names
    found = {}
    for matrix in GAIN_KEYS.values():
        cells = [own for name, own in variables.items() if re.fullmatch(matrix + r"\{\d+\}", name)]
        if cells or matrix in variables or matrix == "K":
            found[matrix] = cells or np.atleast_1d(variables.get(matrix, []))
            if len(found[matrix]) != len(names):
                raise InputError(
                    f"{path} needs `{matrix}`, indexed (unit, input, state), for "
                    f"{counted(len(names), 'unit')}"
                )
    sizes = dict(zip(map(key, recording.unit_names), recording.unit_sizes, strict=True))
    for i, name in enumerate(names):
        size = sizes.get(key(name), recording.padded)
        own = {K: from_json(values[i], f"{path}: {K} of {name}") for K, values in found.items()}
        yield name, {K: _unpadded(K, np.atleast_2d(gain), size) for K, gain in own.items()}


def _unpadded(matrix: str, gain: np.ndarray, size: Sizes) -> np.ndarray:
    """The unit's own entries, if all others are zero."""
    if gain.ndim != 2 or not gain.size:
        return gain
    columns = np.arange(gain.shape[1])
    own = {"K": columns < size.n, "K_integral": columns < size.p}.get(
        matrix, columns % len(gain) < size.m
    )
    return gain if gain[size.m :].any() or gain[:, ~own].any() else gain[: size.m, own]


def _table(path: PathLike) -> Named:
    table = read_table(path, _REQUEST)
    titles = set(map(key, table.header))
    is_law = len(titles & set(_LAW_COLUMNS)) > len(titles & set(_COLUMNS))
    _check_table(table, _LAW_COLUMNS if is_law else _COLUMNS)
    unit, inputs, *kind, signal, value = (
        find_column(table, name) for name in (_LAW_COLUMNS if is_law else _COLUMNS)
    )

    def cell(row: int, column: int) -> str:
        return tidy(as_text(table.columns[column][row]))

    def position(row: int, column: int, letter: str) -> int:
        digits = 3 if letter == "c" else 1
        pattern = rf"{letter}?([1-9]\d{{0,{digits}}})"
        if not (match := re.fullmatch(pattern, key(text := cell(row, column)))):
            raise InputError(f"{table.place(row, column)}: {quoted(text)} is not like {letter}1")
        return int(match[1]) - 1

    entries: dict[str, dict[str, dict[tuple[int, int], float]]] = {}
    for row, entry in enumerate(read_numbers(table, [value])[:, 0]):
        matrix = cell(row, kind[0]) if kind else "K"
        require_choice(
            f"{table.source}, row {table.rows[row]}: matrix", matrix, tuple(GAIN_KEYS.values())
        )
        own = entries.setdefault(cell(row, unit), {}).setdefault(matrix, {})
        place = position(row, inputs, "u"), position(row, signal, _LETTERS[matrix])
        if place in own:
            raise InputError(f"{table.place(row, value)}: this entry of {matrix} is given twice")
        own[place] = entry
    for name, matrices in entries.items():
        yield name, {matrix: _filled(own) for matrix, own in matrices.items()}


def _check_table(table: Table, needed: tuple[str, ...]) -> None:
    """The format may be a column or a comment. A first column without a title numbers the rows."""
    titles = [key(title) for title in table.header]
    versions = re.findall(r"(?im)^\W*format\W+(\S+)\s*$", table.preamble)
    for column in (i for i, title in enumerate(titles) if title == "format"):
        versions += set(as_texts(table.columns[column]))
    for version in sorted(versions):
        require_format(table.source, _whole(version), FORMAT)
    known = (*needed, "law", *_OF_AN_EXPORT)
    found = [
        own if own in known else title or f"number {i + 1}"
        for i, (own, title) in enumerate(zip(titles, table.header, strict=True))
        if title or (i and any(as_texts(table.columns[i])))
    ]
    _require_known(table.source, "column", found, known)


def _filled(entries: dict[tuple[int, int], float]) -> np.ndarray:
    gain = np.full(np.max(list(entries), axis=0) + 1, np.nan)
    gain[tuple(np.transpose(list(entries)))] = list(entries.values())
    return gain
