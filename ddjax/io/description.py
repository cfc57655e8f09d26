"""The TOML file that says which of a user's columns is which signal, and how noisy each is."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from ddjax.errors import InputError, require_choice
from ddjax.io.files import PathLike, read_bytes, require_format
from ddjax.io.tables.encoding import decode
from ddjax.io.tables.table import key, quoted, suggestion, tidy
from ddjax.options import OPTIONS

FORMAT = 1
SIGNALS = ("x", "u", "v", "y")

Limits: TypeAlias = float | tuple[float, ...]
Bound: TypeAlias = float | dict[str, Limits]
"""A bound on the squared norm of a sample, or on the square of each channel of some signals."""

_BOUND_KEYS = ("noise", "coupling_noise")
_FILE_KEYS = ("logs", "coupling_logs", "sheets", "edges", "time", "encoding")
_KEYS = ("format", *_FILE_KEYS, "operating_point", "units", *_BOUND_KEYS)


@dataclass(frozen=True)
class UnitDescription:
    name: str
    columns: dict[str, tuple[str, ...]]
    noise: Bound | None = None
    coupling_noise: Bound | None = None


@dataclass(frozen=True)
class Description:
    """A description's entries. The defaults describe a log with the standard column names."""

    source: str = "the description"
    logs: tuple[Path, ...] = ()
    coupling_logs: tuple[Path, ...] = ()
    sheets: tuple[str, ...] = ()
    edges: Path | list[Any] | None = None
    time: str | None = None
    encoding: str | None = None
    operating_point: str = "zero"
    noise: Bound | None = None
    coupling_noise: Bound | None = None
    units: dict[str, UnitDescription] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Every column that is mapped to a signal."""
        units = self.units.values()
        return [name for unit in units for names in unit.columns.values() for name in names]


def read_description(source: PathLike | Mapping[str, Any]) -> Description:
    """From a TOML file, whose paths are relative to it, or from a dict with the same entries."""
    if isinstance(source, Mapping):
        return _description("the description", Path(), source)
    text, _ = decode(str(source), read_bytes(source))
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = '; a name with spaces or accents needs quotes, as in [units."Room 1"]'
        in_heading = "table declaration" in str(error) or "key part" in str(error)
        raise InputError(f"{source} is not valid TOML: {error}{hint * in_heading}") from None
    return _description(str(source), Path(source).parent, entries)


def _description(source: str, folder: Path, entries: Mapping[str, Any]) -> Description:
    require_format(source, entries.get("format", FORMAT), FORMAT)
    entries = _section(source, entries, _KEYS)
    operating_point = entries.get("operating_point", "zero")
    require_choice(
        f"{source}: operating_point", operating_point, OPTIONS["operating_point"].choices
    )
    edges = entries.get("edges")
    if edges is not None and not isinstance(edges, list):
        edges = folder / _text(f"{source}: edges", edges)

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
        time=text("time"),
        encoding=text("encoding"),
        operating_point=operating_point,
        units=_units(source, entries.get("units", {})),
        **_bounds(f"{source}: ", entries),
    )


def _units(source: str, tables: Any) -> dict[str, UnitDescription]:
    if not isinstance(tables, Mapping):
        raise InputError(f"{source}: give each unit a table of its own, [units.NAME]")
    units = {}
    for name, table in tables.items():
        name, place = tidy(str(name)), f"{source}: units.{name}"
        if not key(name) or key(name) in units:
            raise InputError(f"{place}: units need names that differ in more than case and spaces")
        entries = _section(place, table, (*SIGNALS, *_BOUND_KEYS))
        columns = {s: _texts(f"{place}.{s}", entries[s]) for s in SIGNALS if s in entries}
        units[key(name)] = UnitDescription(name, columns, **_bounds(f"{place}.", entries))
    return units


def _bounds(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    bounds: dict[str, Bound] = {}
    for name, signals in zip(_BOUND_KEYS, (("x", "y"), ("v",)), strict=True):
        place, value = prefix + name, entries.get(name)
        if isinstance(value, Mapping):
            channels = _section(place, value, signals).items()
            bounds[name] = {s: _limits(f"{place}.{s}", limits) for s, limits in channels}
        elif isinstance(value, list):
            example = ", ".join(f"{signal} = [...]" for signal in signals)
            raise InputError(f"{place}: write bounds for each channel as {{ {example} }}")
        elif value is not None:
            bounds[name] = _level(place, value)
    return bounds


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
