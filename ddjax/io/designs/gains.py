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
from ddjax.io.export.gains import FORMAT, LIMITS
from ddjax.io.files import PathLike, require_format
from ddjax.io.json_file import from_json, read_json
from ddjax.io.logs.columns import find_column
from ddjax.io.tables.arrays import as_texts
from ddjax.io.tables.formats import read_table, read_variables
from ddjax.io.tables.numbers import as_text, read_numbers
from ddjax.io.tables.table import Request, Table, key, quoted, suggestion, tidy
from ddjax.laws.law import NO_LIMITS, Law
from ddjax.laws.parts import FILTER, GAIN, INTEGRAL, PARTS, PENDING
from ddjax.synthesis.law import unit_entries
from ddjax.synthesis.specification import MOST_PERIODS
from ddjax.synthesis.status import Status
from ddjax.text import counted, spelled

_COLUMNS = ("unit", "input", "state", "k")
_LAW_COLUMNS = ("unit", "input", "matrix", "signal", "gain")
_REQUEST = Request(
    lambda name: key(name) in (*_COLUMNS, *_LAW_COLUMNS), "the columns unit, input, state and K"
)
_PARTS = {part.key: part for part in PARTS}
_OF_A_LAW = (*_PARTS, "filter_pole", "input_range")
# What ddjax writes beside the matrices: about the file, about each unit, and about the whole law.
_OF_THE_FILE = ("format", "check", "assumptions", "ddjax_version")
_OF_A_UNIT = ("x0", "u0", "check")
_OF_AN_EXPORT = (*_OF_THE_FILE, *_OF_A_UNIT, "control_law", "period", "delay")

Matrices: TypeAlias = dict[str, np.ndarray]
"""One unit's K, and whatever else of `_OF_A_LAW` it has."""
Named: TypeAlias = Iterator[tuple[str, Matrices]]


def read_gains(path: PathLike, recording: Recording) -> dict[str, Float[np.ndarray, "units ..."]]:
    """The keywords of `design` that give this law: its gains, and any pole and range, padded."""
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
    return _stacked(path, {name: units[i] for i, name in enumerate(names)}, recording.padded)


def _stacked(path: PathLike, units: dict[str, Matrices], padded: Sizes) -> dict[str, np.ndarray]:
    """A unit may have fewer filters than the others, or no limits. All else must be alike."""
    keywords, first = {}, next(iter(units))
    for part in PARTS:
        gains = [unit.get(part.key, np.zeros((padded.m, 0))) for unit in units.values()]
        widest = max(gain.shape[1] for gain in gains)
        for name, gain in zip(units, gains, strict=True):
            if gain.shape != gains[0].shape and part != FILTER:
                raise InputError(f"{path}: {name} and {first} differ in having {part.key}")
        if widest:
            rows = [np.pad(gain, ((0, 0), (0, widest - gain.shape[1]))) for gain in gains]
            keywords[part.field] = np.array(rows)
    for name, absent in (("filter_pole", 0.0), ("input_range", np.tile(NO_LIMITS, (padded.m, 1)))):
        if any(name in unit for unit in units.values()):
            keywords[name] = np.array([unit.get(name, absent) for unit in units.values()])
    return keywords


def read_law(path: PathLike, recording: Recording, period: float | None, delay: int | None) -> Law:
    """The linear law, with its timing: as given, else as an export says, else the log's period."""
    gains, timing = read_gains(path, recording), _timing(path)
    gains.pop("input_range", None)
    if period is None and recording.steps is not None:
        period = timing.get("period", float(np.nanmedian(recording.steps)))
    pending = gains[PENDING.field].shape[-1] // recording.padded.m if PENDING.field in gains else 0
    delay = int(timing.get("delay", pending)) if delay is None else delay
    if not 0 <= delay <= MOST_PERIODS or (pending and delay != pending):
        needed = pending or f"from 0 to {MOST_PERIODS}"
        raise InputError(f"{path}: these gains need a delay of {needed} periods; got {delay}")
    return Law(**gains, period=timing.get("period") if period is None else period, delay=delay)


def _timing(path: PathLike) -> dict[str, float]:
    """The period and the delay that an exported law states."""
    suffix, names, timing = Path(path).suffix.lower(), ("period", "delay"), {}
    if suffix in (".npz", ".mat"):
        cells = {name: values for name, values in read_variables(path).items() if name in names}
    elif suffix != ".json":
        table = read_table(path, _REQUEST)
        cells = {
            key(t): c for t, c in zip(table.header, table.columns, strict=True) if key(t) in names
        }
    else:
        cells = {}
    for name, values in cells.items():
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
            remedy = f"the matrices of a law are {', '.join(_PARTS)}, so rename or remove it"
            if name in ("period", "delay"):
                remedy = f"give it as {spelled(name)}"
            raise InputError(f"{place}: unknown {kind} {quoted(name)}; {remedy}")


def _whole(text: str) -> int | None:
    return int(float(text)) if re.fullmatch(r"\d{1,9}(\.0*)?", text) else None


def _padded(path: PathLike, name: str, given: Matrices, size: Sizes, padded: Sizes) -> Matrices:
    """A K with n + p columns is [K, K_integral]."""
    (n, m, p), matrices = size, {matrix: np.atleast_2d(K) for matrix, K in given.items()}
    gain = matrices.setdefault(GAIN.key, np.full((m, n), np.nan))
    if gain.shape == (m, n + p) and INTEGRAL.key not in matrices:
        matrices |= {GAIN.key: gain[:, :n], INTEGRAL.key: gain[:, n:]}
    if FILTER.key in matrices and not matrices[FILTER.key].size:
        del matrices[FILTER.key]
        matrices.pop("filter_pole", None)
    for part in (part for part in PARTS if part.key in matrices):
        gain = matrices[part.key]
        blocks = max(gain.shape[-1] // part.width(size), 1) if part.repeats else 1
        if not np.isfinite(gain).all():
            raise InputError(f"{path}: {part.key} of {name} is missing or incomplete")
        if gain.shape != (shape := (m, blocks * part.width(size))):
            raise InputError(
                f"{path}: {part.key} of {name} has shape {gain.shape}; the log calls for {shape}"
            )
        matrices[part.key] = np.zeros((padded.m, blocks * part.width(padded)))
        matrices[part.key][:m, part.used(size, padded, blocks)] = gain
    if FILTER.key in matrices or "filter_pole" in matrices:
        pole = matrices.get("filter_pole", np.zeros(0))
        if FILTER.key not in matrices or pole.size != 1 or not abs(pole.item()) < 1:
            raise InputError(
                f"{path}: the filters of {name} need K_filter, and one filter_pole between -1 and 1"
            )
        matrices["filter_pole"] = pole.reshape(())
    if (ends := matrices.get("input_range")) is not None:
        if ends.shape not in ((1, 2), (m, 2), (padded.m, 2)) or not (ends[:, 0] < ends[:, 1]).all():
            raise InputError(
                f"{path}: input_range of {name} must be a low and a higher high for each input"
            )
        matrices["input_range"] = np.tile(NO_LIMITS, (padded.m, 1))
        matrices["input_range"][:m] = ends[:m]
    return matrices


def _json(path: PathLike, recording: Recording) -> Named:
    """A design file, or simply {"unit1": [[...]], ...}, which may stand under `units`."""
    about = read_json(path)
    units = about.get("units")
    if isinstance(units, dict) and "layout" in about:
        yield from _of_design(path)
        return
    if not isinstance(units, dict):
        # A unit may have any name, even `format`.
        units, names = about, set(map(key, recording.unit_names))
        about = {n: units.pop(n) for n in _OF_THE_FILE if n in units and n not in names}
    require_format(str(path), about.get("format", 1), FORMAT)
    _require_known(str(path), "key", about, ("units", *_OF_THE_FILE))
    for name, unit in units.items():
        table = unit if isinstance(unit, dict) else {GAIN.key: unit}
        _require_known(f"{path}: {name}", "key", table, (*_OF_A_LAW, *_OF_A_UNIT, "ddjax_version"))
        present = (matrix for matrix in _OF_A_LAW if matrix in table)
        yield name, {K: from_json(table[K], f"{path}: {K} of {name}") for K in present}


def _of_design(path: PathLike) -> Named:
    """As strictly as for `verify`, since the reader of designs knows their keys."""
    design = load_design(path)
    if (design.status == Status.REFUTED).any():
        raise InputError(f"{path} is a design that its log refutes, so it holds no gains")
    return zip(design.unit_names, unit_entries(design, range(len(design.status))), strict=True)


def _arrays(path: PathLike, recording: Recording) -> Named:
    variables = read_variables(path)
    # A MATLAB cell or struct comes as name{1} or name.field.
    whole = [re.sub(r"\{\d+\}$|(?<=^check)[.({].*", "", name) for name in variables]
    if "format" in variables:
        require_format(str(path), _whole(" ".join(as_texts(variables["format"]))), FORMAT)
    _require_known(str(path), "variable", whole, (*_OF_A_LAW, "names", "sizes", *_OF_AN_EXPORT))
    names = as_texts(variables["names"]) if "names" in variables else recording.unit_names
    stacks = {}
    for matrix in _OF_A_LAW:
        cells = [one for name, one in variables.items() if re.fullmatch(matrix + r"\{\d+\}", name)]
        if cells or matrix in variables or matrix == GAIN.key:
            stacks[matrix] = cells or np.atleast_1d(variables.get(matrix, []))
            if len(stacks[matrix]) != len(names):
                axes = "(unit, input, state)" if matrix in _PARTS else "by unit"
                raise InputError(
                    f"{path} needs `{matrix}`, indexed {axes}, for {counted(len(names), 'unit')}"
                )
    sizes = dict(zip(map(key, recording.unit_names), recording.unit_sizes, strict=True))
    for i, name in enumerate(names):
        size = sizes.get(key(name), recording.padded)
        unit = {K: from_json(values[i], f"{path}: {K} of {name}") for K, values in stacks.items()}
        yield name, _unpadded({K: np.atleast_2d(values) for K, values in unit.items()}, size)


def _unpadded(unit: Matrices, size: Sizes) -> Matrices:
    """The unit's own entries of each gain, if all others are zero."""
    m, n = unit[GAIN.key].shape[-2:]
    padded = Sizes(n, m, unit[INTEGRAL.key].shape[-1] if INTEGRAL.key in unit else 0)
    for part in PARTS:
        if (gain := unit.get(part.key)) is None or gain.ndim != 2 or not gain.size * m * n:
            continue
        used = np.resize(part.used(size, padded, 1), gain.shape[1])
        if not (gain[size.m :].any() or gain[:, ~used].any()):
            unit = unit | {part.key: gain[: size.m, used]}
    return unit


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
        digits = 3 if any(part.repeats and part.letter == letter for part in PARTS) else 1
        pattern = rf"{letter}?([1-9]\d{{0,{digits}}})"
        if not (match := re.fullmatch(pattern, key(text := cell(row, column)))):
            raise InputError(f"{table.place(row, column)}: {quoted(text)} is not like {letter}1")
        return int(match[1]) - 1

    entries: dict[str, dict[str, dict[tuple[int, int], float]]] = {}
    settings = {
        title: read_numbers(table, [find_column(table, title)])[:, 0]
        for title in ("filter_pole", *LIMITS)
        if title in titles
    }
    for row, entry in enumerate(read_numbers(table, [value])[:, 0]):
        matrix = cell(row, kind[0]) if kind else GAIN.key
        require_choice(f"{table.source}, row {table.rows[row]}: matrix", matrix, tuple(_PARTS))
        matrices = entries.setdefault(cell(row, unit), {})
        place = position(row, inputs, "u"), position(row, signal, _PARTS[matrix].letter)
        if place in matrices.setdefault(matrix, {}):
            raise InputError(f"{table.place(row, value)}: this entry of {matrix} is given twice")
        matrices[matrix][place] = entry
        # A pole or a limit may stand in any of the rows that it holds for.
        for title, numbers in settings.items():
            target, spot = "filter_pole", (0, 0)
            if title in LIMITS:
                target, spot = "input_range", (place[0], LIMITS.index(title))
            if np.isnan(number := numbers[row]):
                continue
            if matrices.setdefault(target, {}).setdefault(spot, number) != number:
                raise InputError(
                    f"{table.source}, row {table.rows[row]}: {title} differs from an earlier row's"
                )
    for name, matrices in entries.items():
        if "input_range" in matrices:
            rows = {row for row, _ in matrices.get(GAIN.key, ())}
            free = {(row, end): NO_LIMITS[end] for row in rows for end in (0, 1)}
            matrices["input_range"] = free | matrices["input_range"]
        yield name, {matrix: _filled(numbers) for matrix, numbers in matrices.items()}


def _check_table(table: Table, needed: tuple[str, ...]) -> None:
    """The format may be a column or a comment. A first column without a title numbers the rows."""
    titles = [key(title) for title in table.header]
    versions = re.findall(r"(?im)^\W*format\W+(\S+)\s*$", table.preamble)
    for column in (i for i, title in enumerate(titles) if title == "format"):
        versions += set(as_texts(table.columns[column]))
    for version in sorted(versions):
        require_format(table.source, _whole(version), FORMAT)
    known = (*needed, "law", "filter_pole", *LIMITS, *_OF_AN_EXPORT)
    columns = [
        plain if plain in known else title or f"number {i + 1}"
        for i, (plain, title) in enumerate(zip(titles, table.header, strict=True))
        if title or (i and any(as_texts(table.columns[i])))
    ]
    _require_known(table.source, "column", columns, known)


def _filled(entries: dict[tuple[int, int], float]) -> np.ndarray:
    gain = np.full(np.max(list(entries), axis=0) + 1, np.nan)
    gain[tuple(np.transpose(list(entries)))] = list(entries.values())
    return gain
