"""Which column holds which signal of which unit."""

import re
from dataclasses import dataclass, field

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.description import SIGNALS, Description
from ddjax.io.tables.grid import HEADER_MARKS
from ddjax.io.tables.table import Request, Table, key, listing, quoted, suggestion, tidy, warn
from ddjax.io.tables.time_names import looks_like_time

NO_OUTPUT = "(no output)"
_LONGEST_NAME = 300
# unit1.x2 or unit1.x[2], with a remark such as (V) or [A] behind it. MATLAB's variables need _ for
# the dot.
_STANDARD = re.compile(
    r"(?P<unit>.+?) ?[._ ] ?(?P<signal>[xuvy])[ _]?"
    r"(?:[(\[{](?::, ?)?(?P<element>\d{1,4})(?:, ?1)?[)\]}]|(?P<index>\d{0,4}))"
    r" ?(?:\([^()]*\)|\[[^][]*\])?",
    re.IGNORECASE,
)
# d1 for all units, or unit1.d1 for one.
_DISTURBANCE = re.compile(
    r"(?:(?P<unit>.+?) ?[._ ] ?)?d[ _]?(?:[(\[{]\d{1,4}[)\]}]|\d{0,4})"
    r" ?(?:\([^()]*\)|\[[^][]*\])?",
    re.IGNORECASE,
)
# A signal's letter as a word of its own or with a number, as in unit1-x2 or unit1.x_raw.
_LETTER = re.compile(r"[xuvy](?=\d)|(?<=[\W_])[xuvy](?![^\W_])|^[xuvy](?=\[\d)", re.IGNORECASE)
_MEANING = {"x": "state", "u": "control input", "v": "port input", "y": "port output"}


@dataclass
class UnitColumns:
    """The positions of one unit's columns in a table, by signal."""

    name: str
    signals: dict[str, list[int]] = field(default_factory=lambda: {s: [] for s in SIGNALS})


def header_request(description: Description, words: list[str], sheet: str | None) -> Request:
    """What the header of a log must hold. `words` are names known from the edge list."""
    described = description.columns
    keys = {key(name) for name in (*described, *description.disturbances, description.time) if name}
    keys |= {name.lstrip(HEADER_MARKS) for name in keys} - {""}
    expected = "columns such as unit1.x1 and unit1.u1 (other names need a description, --describe)"
    if described:
        expected = f"the columns that {description.source} names, such as {quoted(described[0])}"

    def wanted(name: str) -> bool:
        return key(name) in keys or (not described and _standard(name) is not None)

    def welcome(name: str) -> bool:
        return not described and standard_disturbance(name) is not None

    known = [*described, *description.disturbances, *words]
    time, step = description.time, description.step
    return Request(wanted, expected, known, description.encoding, sheet, welcome, True, time, step)


def standard_disturbance(name: str) -> str | None:
    """The key of the unit whose disturbance has this name, or "" if all units share it."""
    match = _DISTURBANCE.fullmatch(tidy(name)) if len(name) <= _LONGEST_NAME else None
    return match and key(match["unit"] or "")


def find_units(
    table: Table, description: Description, signals: str = "xuvy"
) -> dict[str, UnitColumns]:
    """Each unit's columns, under the key of its name. Only `signals` need be in the table."""
    units = _described(table, description, signals) if description.columns else _discovered(table)
    if not units:
        expected = header_request(description, [], None).expected
        hint = suggestion("", [*table.header, *table.left_out])
        raise InputError(f"{table.source} has no {expected}{hint}")
    limits.require(table.source, len(units), limits.UNITS)
    for name, described in description.units.items():
        if name not in units:
            hint = suggestion(described.name, (unit.name for unit in units.values()))
            raise InputError(f"{description.source}: unknown unit {quoted(described.name)}{hint}")
    for unit in units.values():
        for signal, columns in unit.signals.items():
            limits.require(
                f"{table.source}: {signal} of {unit.name}", len(columns), limits.CHANNELS
            )
    return units


def require_signals(source: str, units: dict[str, UnitColumns], signals: str) -> None:
    for unit in units.values():
        for signal in signals:
            if not unit.signals[signal]:
                raise InputError(_missing(source, unit.name, signal, 1))
        v, y = (len(unit.signals[signal]) for signal in "vy")
        if "v" in signals and v != y:
            lack = _missing(source, unit.name, "v" if v < y else "y", min(v, y) + 1)
            raise InputError(f"{lack}; v and y need equally many channels")


def find_column(table: Table, name: str, positions: dict[str, list[int]] | None = None) -> int:
    matches = find_columns(table, name, positions)
    if len(matches) > 1:
        raise InputError(_twice(table, *matches[:2]))
    return matches[0]


def find_columns(
    table: Table, name: str, positions: dict[str, list[int]] | None = None
) -> list[int]:
    """All the columns of that name, of which there must be one."""
    if matches := (positions or _positions(table)).get(key(name)):
        return matches
    # The reader takes the mark in `%time` for that of a comment.
    if table.header and key(table.header[0]) == key(name.lstrip(HEADER_MARKS)) != "":
        return [0]
    for other, fault in table.left_out.items():
        if fault and key(other) == key(name):
            raise InputError(f"{table.source}: {quoted(other)} {fault}")
    hint = suggestion(name, [*table.header, *table.left_out])
    raise InputError(f"{table.source} has no column {quoted(name)}{hint}")


def report_unused(table: Table, units: dict[str, UnitColumns]) -> None:
    """Name what looks like a signal under the standard names, and yet is none of the units'."""
    used = {i for unit in units.values() for columns in unit.signals.values() for i in columns}
    titles = [title for i, title in enumerate(table.header) if i not in used]

    def is_near(title: str) -> bool:
        starts = (title[: letter.start()] for letter in _LETTER.finditer(title[:_LONGEST_NAME]))
        owners = (key(re.sub(r"[\W_]+$", "", start)) for start in starts)
        return bool(_standard(title)) or any(not owner or owner in units for owner in owners)

    if near := [t for t in (*titles, *table.left_out) if is_near(t) and not looks_like_time(t)]:
        warn(
            f"{table.source}: no unit uses {listing(near)}; a signal needs a name such as "
            "unit1.x2, and its unit needs both x and u"
        )


def _positions(table: Table) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for column, name in enumerate(table.header):
        positions.setdefault(key(name), []).append(column)
    return positions


def _described(table: Table, description: Description, signals: str) -> dict[str, UnitColumns]:
    positions, units, used = _positions(table), {}, set()
    for name, described in description.units.items():
        unit = units[name] = UnitColumns(described.name)
        for signal, names in described.columns.items():
            if signal in signals:
                unit.signals[signal] = [find_column(table, column, positions) for column in names]
        for column in unit.signals["x"] + unit.signals["u"]:
            if column in used:
                raise InputError(
                    f"{description.source}: column {quoted(table.header[column])} is given "
                    "twice as a state or a control input"
                )
            used.add(column)
    return units


def _discovered(table: Table) -> dict[str, UnitColumns]:
    names: dict[str, str] = {}
    by_unit: dict[str, dict[str, dict[int, int]]] = {}
    numbered = set()
    for column, title in enumerate(table.header):
        if match := _standard(title):
            unit = key(match["unit"])
            names.setdefault(unit, match["unit"].strip())
            channels = by_unit.setdefault(unit, {}).setdefault(match["signal"].lower(), {})
            first = channels.setdefault(int(match["index"] or match["element"] or 1), column)
            if first != column:
                raise InputError(_twice(table, first, column))
            if match["index"]:
                numbered.add(unit)
    for name, fault in table.left_out.items():
        if (match := _standard(name)) and (match["index"] or key(match["unit"]) in by_unit):
            raise InputError(f"{table.source}: {quoted(name)} {fault}")
    return {
        unit: _in_order(table, names[unit], signals)
        for unit, signals in by_unit.items()
        # The likes of gps.x and bus_v are extra columns, not a unit.
        if unit in numbered or signals.keys() >= {"x", "u"}
    }


def _in_order(table: Table, name: str, signals: dict[str, dict[int, int]]) -> UnitColumns:
    unit = UnitColumns(name)
    for signal, channels in signals.items():
        for index in range(min(1, *channels), max(channels) + 1):
            if index not in channels:
                raise InputError(_missing(table.source, name, signal, index))
            unit.signals[signal].append(channels[index])
    return unit


def _standard(name: str) -> re.Match[str] | None:
    return _STANDARD.fullmatch(tidy(name)) if len(name) <= _LONGEST_NAME else None


def _missing(source: str, unit: str, signal: str, index: int) -> str:
    column = quoted(f"{unit}.{signal}{index}")
    remedy = {
        "v": "; log v for all units or for none",
        "y": "; if the output is one of the states, say so in a description",
    }
    hint = remedy.get(signal, "") if index == 1 else ""
    return f"{source}: the signal {column} is missing, a {_MEANING[signal]} of {unit}{hint}"


def _twice(table: Table, first: int, second: int) -> str:
    titles = table.header[first], table.header[second]
    if key(titles[0]) != key(titles[1]):
        return (
            f"{table.source}: the columns {listing(titles)} name one channel; if they are two, "
            "number them as in unit1.x1 and unit1.x2"
        )
    return (
        f"{table.source}: columns {first + 1} and {second + 1} both hold "
        f"{quoted(table.header[second])}; keep one of them"
    )
