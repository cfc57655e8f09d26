"""The TOML file that says which of a user's columns is which signal, and how noisy each is."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ddjax.errors import InputError, require_choice
from ddjax.io import limits
from ddjax.io.files import PathLike, read_bytes, require_format
from ddjax.io.tables.encoding import decode
from ddjax.io.tables.table import key, quoted, suggestion, tidy
from ddjax.io.tables.time_units import require_time_unit
from ddjax.options import OPTIONS

FORMAT = 3
SIGNALS = ("x", "u", "v", "y")

Limits: TypeAlias = float | tuple[float, ...]
Bound: TypeAlias = float | dict[str, Limits]
"""A bound on the squared norm of a sample, or on the square of each channel of some signals."""

WEIGHT_KEYS = ("state_weight", "input_weight")
OPTION_KEYS = ("sensor_std", "sensor_noise", "noise_std", *WEIGHT_KEYS)
# What may stand at the top for all units, and in a unit's table in its place.
_STATED_KEYS = ("noise", "coupling_noise", *OPTION_KEYS, "input_range")
_BY_SIGNAL = {"noise": ("x", "y"), "coupling_noise": ("v",), "sensor_std": SIGNALS}
_FILE_KEYS = ("logs", "coupling_logs", "sheets", "step", "edges", "time", "time_unit", "encoding")
_KEYS = ("format", *_FILE_KEYS, "directed", "operating_point", "units", "d", *_STATED_KEYS)

Matrix: TypeAlias = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class _Statements:
    noise: Bound | None = None
    coupling_noise: Bound | None = None
    sensor_std: float | dict[str, Limits] | None = None
    sensor_noise: float | None = None
    noise_std: float | None = None
    state_weight: float | Matrix | None = None
    input_weight: float | Matrix | None = None
    input_range: Matrix | None = None
    d: tuple[str, ...] | None = None


@dataclass(frozen=True)
class UnitDescription(_Statements):
    name: str
    columns: dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Description(_Statements):
    """A description's entries. The defaults describe a log with the standard column names."""

    source: str = "the description"
    logs: tuple[Path, ...] = ()
    coupling_logs: tuple[Path, ...] = ()
    sheets: tuple[str, ...] = ()
    edges: Path | Sequence[Any] | None = None
    directed: bool = False
    time: str | None = None
    time_unit: str | None = None
    step: int | str | None = None
    encoding: str | None = None
    operating_point: str = "zero"
    units: dict[str, UnitDescription] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Every column that is mapped to a signal."""
        units = self.units.values()
        return [name for unit in units for names in unit.columns.values() for name in names]

    @property
    def names_disturbances(self) -> bool:
        """Whether it has a key `d`, even an empty one, so that no other column is one."""
        return any(owner.d is not None for owner in (self, *self.units.values()))

    @property
    def disturbances(self) -> list[str]:
        return [name for owner in (self, *self.units.values()) for name in owner.d or ()]

    def by_unit(self, entry: str, units: Sequence[str]) -> list[Any]:
        """Each unit's own value, or else the one at the top, or else None."""
        values = (getattr(self.units.get(key(unit)), entry, None) for unit in units)
        return [getattr(self, entry) if value is None else value for value in values]

    def places(self, entry: str, units: Sequence[str], values: Any = None) -> list[str]:
        """How messages name each unit's value. Raises if one of the values is None."""
        places = [f"{self.source}: `{entry}` of {unit}" for unit in units]
        for place, value in zip(places, values or self.by_unit(entry, units), strict=True):
            if value is None:
                raise InputError(f"{place} is not given")
        return places


def read_description(source: PathLike | Mapping[str, Any]) -> Description:
    """From a TOML file, whose paths are relative to it, or from a dict with the same entries."""
    if isinstance(source, Mapping):
        return _description("the description", Path(), source)
    text = decode(str(source), read_bytes(source))
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = '; a name with spaces or accents needs quotes, as in [units."Room 1"]'
        in_heading = "table declaration" in str(error) or "key part" in str(error)
        raise InputError(f"{source} is not valid TOML: {error}{hint * in_heading}") from None
    return _description(str(source), Path(source).parent, entries)


def _description(source: str, folder: Path, entries: Mapping[str, Any]) -> Description:
    # A later format explains its unknown keys, so it is named first.
    for version in (value for name, value in entries.items() if key(str(name)) == "format"):
        require_format(source, version, FORMAT)
    entries = _section(source, entries, _KEYS)
    operating_point = entries.get("operating_point", "zero")
    require_choice(
        f"{source}: operating_point", operating_point, OPTIONS["operating_point"].choices
    )
    edges = entries.get("edges")
    if edges is not None and not isinstance(edges, list | tuple):
        edges = folder / _text(f"{source}: edges", edges)
    if not isinstance(directed := entries.get("directed", False), bool):
        raise InputError(f"{source}: directed must be true or false; got {quoted(directed)}")
    if "time_unit" in entries:
        require_time_unit(f"{source}: time_unit", entries["time_unit"])
    step = entries.get("step")
    if not (step is None or isinstance(step, str) or (type(step) is int and step > 0)):
        raise InputError(f'{source}: step must be a number from 1 on, or a label such as "R=2"')

    def texts(name: str) -> tuple[str, ...]:
        return _texts(f"{source}: {name}", entries.get(name, []))

    def text(name: str) -> str | None:
        return _text(f"{source}: {name}", entries[name]) if name in entries else None

    return Description(
        source=source,
        logs=tuple(folder / name for name in texts("logs")),
        coupling_logs=tuple(folder / name for name in texts("coupling_logs")),
        sheets=texts("sheets"),
        edges=edges,
        directed=directed,
        time=text("time"),
        time_unit=text("time_unit"),
        step=step,
        encoding=text("encoding"),
        operating_point=operating_point,
        units=_units(source, entries.get("units", {})),
        **_statements(f"{source}: ", entries),
    )


def _units(source: str, tables: Any) -> dict[str, UnitDescription]:
    if not isinstance(tables, Mapping):
        raise InputError(f"{source}: give each unit a table of its own, [units.NAME]")
    units = {}
    for name, table in tables.items():
        name, place = tidy(str(name)), f"{source}: units.{name}"
        if not key(name) or key(name) in units:
            raise InputError(f"{place}: units need names that differ in more than case and spaces")
        entries = _section(place, table, (*SIGNALS, "d", *_STATED_KEYS))
        columns = {s: _texts(f"{place}.{s}", entries[s]) for s in SIGNALS if s in entries}
        units[key(name)] = UnitDescription(name, columns, **_statements(f"{place}.", entries))
    return units


def _statements(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {"d": _texts(prefix + "d", entries["d"])} if "d" in entries else {}
    for name in _STATED_KEYS:
        place, value, signals = prefix + name, entries.get(name), _BY_SIGNAL.get(name)
        if signals and isinstance(value, Mapping):
            channels = _section(place, value, signals).items()
            values[name] = {s: _limits(f"{place}.{s}", given) for s, given in channels}
        elif signals and isinstance(value, list):
            example = ", ".join(f"{signal} = [...]" for signal in signals)
            what = "deviations" if name == "sensor_std" else "bounds"
            raise InputError(f"{place}: write {what} for each channel as {{ {example} }}")
        elif name in WEIGHT_KEYS and isinstance(value, list | tuple | np.ndarray):
            values[name] = _matrix(place, value)
        elif name == "input_range" and value is not None:
            values[name] = _ranges(place, value)
        elif value is not None:
            values[name] = _level(place, value)
    return values


def _matrix(place: str, rows: Any) -> Matrix:
    """A list of rows, or one list that is the diagonal."""
    try:
        matrix = np.array(rows)
    except ValueError:
        matrix = np.zeros(())
    is_square = matrix.size and matrix.ndim in (1, 2) and len(set(matrix.shape)) == 1
    if not is_square or matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(
            f"{place} must be a number, a diagonal such as [1, 2], or the rows of a square matrix"
        )
    limits.require(place, len(matrix), limits.CHANNELS)
    return tuple(map(tuple, (1.0 * (np.diag(matrix) if matrix.ndim == 1 else matrix)).tolist()))


def _ranges(place: str, value: Any) -> Matrix:
    """One pair, or a list of them. An end may be infinite."""
    pairs = np.atleast_2d(np.array(value, object))
    is_number = all(isinstance(end, Real) and not isinstance(end, bool) for end in pairs.flat)
    if pairs.shape[1:] != (2,) or not len(pairs) or not is_number:
        raise InputError(
            f"{place} must be [low, high], or a list with such a pair for each input; "
            f"got {quoted(value)}"
        )
    for low, high in pairs:
        if not low < high:
            raise InputError(f"{place} needs a low below its high; got [{low}, {high}]")
    # A whole number in TOML can be too large for a float.
    return tuple(tuple(float(str(end)) for end in pair) for pair in pairs)


def _limits(place: str, value: Any) -> Limits:
    if isinstance(value, list | tuple):
        return tuple(_level(place, item) for item in value)
    return _level(place, value)


def _level(place: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e300:
        raise InputError(f"{place} must be a finite number, zero or above; got {quoted(value)}")
    return float(value)


def _section(place: str, table: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """A misspelt key is an error, since a bound that is passed over would go unnoticed."""
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table with keys among {', '.join(known)}")
    entries = {}
    for spelling, value in table.items():
        name = key(str(spelling)).replace("-", "_")
        if name not in known:
            raise InputError(f"{place}: unknown key {quoted(spelling)}{suggestion(name, known)}")
        if name in entries:
            raise InputError(f"{place}: {name} is given twice")
        entries[name] = value
    return entries


def _text(place: str, value: Any) -> str:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"{place} must be a name in quotes; got {quoted(value)}")
    return str(value)


def _texts(place: str, value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(_text(place, item) for item in items)
