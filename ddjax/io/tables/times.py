"""The cells of a time column as seconds. Nothing here asks for an even sampling period."""

import datetime
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io.tables.numbers import MISSING, is_number, read_numbers
from ddjax.io.tables.table import TEXT, Table, key, quoted, warn
from ddjax.io.tables.time_names import first_text, seconds_per_count

JITTER = 0.25
"""Two times count as one if they differ by at most this share of the sampling period."""

_HOUR, _DAY = 3600, 86400
_EPOCH = datetime.datetime(2000, 1, 1)
_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(?:(\d{1,9}):)?(\d{1,9}):([0-5]?\d|60)([.,]\d+)?")
_TIME_OF_DAY = re.compile(r"\d\d?:[\d:.,]+ ?([ap]\.?m\.?|z|[-+][\d:]+)?", re.IGNORECASE)

Instants: TypeAlias = Float[np.ndarray, " rows"]


class Times(NamedTuple):
    """When each row was sampled.

    Attributes:
        elapsed: the time since `start`, with NaN where it is missing.
        start: the first time on the column's own scale.
        in_seconds: false for a count of samples, an unknown unit, or days that could be months.
    """

    elapsed: Instants
    start: float
    in_seconds: bool = True


def read_times(table: Table, column: int) -> Times:
    table = _with_date(table, column)
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        start, second = cells[np.isnat(cells).argmin()], np.timedelta64(1, "s")
        return Times((cells - start) / second, (start - np.datetime64(_EPOCH, "s")) / second)
    if holds_numbers(cells):
        scale = seconds_per_count(table, column)
        counts = read_numbers(table, [column])[:, 0]
        return _from_first(counts, scale or 1.0)._replace(in_seconds=scale is not None)
    if _CLOCK.fullmatch(first_text(cells)):
        return _clock(table, column)
    times = _calendar(table, column)
    if _TIME_OF_DAY.fullmatch(first_text(cells)):
        return times._replace(elapsed=_carried(times.elapsed, _DAY))
    return times


def holds_numbers(cells: np.ndarray) -> bool:
    return cells.dtype.kind != "M" and is_number(first_text(cells) or "0")


def may_count_days(table: Table, column: int, times: Times) -> bool:
    """A date that has lost its format is near 45000, with a step that is round only in seconds."""

    def is_round(value: float) -> bool:
        return abs(float(f"{value:.3g}") - value) <= 1e-4 * value

    step = usual_step(times.elapsed)
    is_plain = (
        times.in_seconds and holds_numbers(table.columns[column]) and not table.measure(column)
    )
    return (
        is_plain and 30_000 < times.start < 75_000 and is_round(step * _DAY) and not is_round(step)
    )


def usual_step(times: Instants) -> float:
    steps = np.diff(times[~np.isnan(times)])
    return float(np.median(steps)) if steps.size else np.nan


def _from_first(counts: Instants, scale: float = 1.0) -> Times:
    start = counts[np.isnan(counts).argmin()]
    with np.errstate(over="ignore"):
        return Times((counts - start) * scale, start * scale)


def _with_date(table: Table, column: int) -> Table:
    """A time of day joined to the date that a logger keeps in a column of its own."""
    dates = [
        cells
        for name, cells in zip(table.header, table.columns, strict=True)
        if key(name) == "date" and cells.dtype == TEXT
    ]
    if not dates or not _TIME_OF_DAY.fullmatch(first_text(table.columns[column])):
        return table
    columns = list(table.columns)
    columns[column] = np.strings.replace(dates[0], " 00:00:00", "") + " " + columns[column]
    return replace(table, columns=columns)


def _clock(table: Table, column: int) -> Times:
    """Times of day and durations, as 23:59:58.5, 05:10.0 or 12:30."""

    def fields(text: str) -> list[float]:
        if not (match := _CLOCK.fullmatch(text)):
            raise ValueError(text)
        return [float(part.replace(",", ".")) for part in match.groups("nan")]

    parts = np.full((5, len(table.rows)), np.nan)
    for row, parsed in _parsed(table, column, fields).items():
        parts[:, row] = parsed
    days, hours, _, _, fraction = np.nan_to_num(parts)
    whole = days * _DAY + hours * _HOUR + parts[2] * 60 + parts[3]
    cycle = _DAY
    if np.isnan(parts[1]).all():
        if np.isnan(parts[4]).all() and _counts_hours(table, column, parts[2]):
            whole *= 60
        else:
            cycle = _HOUR
    times = _from_first(_carried(whole, cycle) if np.nanmax(whole) <= cycle else whole)
    first = fraction[np.isnan(whole).argmin()]
    return Times(times.elapsed + (fraction - first), times.start + first)


def _counts_hours(table: Table, column: int, leading: Instants) -> bool:
    """Whether 12:30 is hours and minutes."""
    if stated := re.search(r"\b(h+:m+|m+:s+)\b", table.measure(column).lower()):
        return stated[1].startswith("h")
    hours = bool(np.nanmax(leading) < 24)
    taken, other = ("hh:mm", "mm:ss") if hours else ("mm:ss", "hh:mm")
    warn(
        f"{table.place(0, column)}: {quoted(first_text(table.columns[column]))} is taken as "
        f"{taken}; if it is not, name the column 'time ({other})'"
    )
    return hours


def _carried(times: Instants, cycle: int) -> Instants:
    """A clock that falls back by more than half its cycle has passed midnight or the full hour."""
    known = np.flatnonzero(~np.isnan(times))
    turns = np.zeros(len(times))
    turns[known[1:]] = np.diff(times[known]) < -cycle / 2
    return times + cycle * turns.cumsum()


def _calendar(table: Table, column: int) -> Times:
    try:
        return _dates(table, column, datetime.datetime.fromisoformat)
    except InputError:
        orders = (
            (False,) if re.match(r"\d{4}", first_text(table.columns[column])) else (False, True)
        )
    readings = [_dates(table, column, _date_parser(day_first)) for day_first in orders]
    # Where 01/02 may be either day, the wrong reading steps back or leaps by a month.
    forward = [times for times in readings if not (np.diff(times.elapsed) < 0).any()] or readings
    best = min(forward, key=lambda times: np.nanmax(times.elapsed))
    agreed = all(np.isclose(usual_step(t.elapsed), usual_step(best.elapsed)) for t in forward)
    return best._replace(in_seconds=agreed)


def _date_parser(day_first: bool) -> Callable[[str], datetime.datetime]:
    from dateutil import parser

    return lambda text: parser.parse(text[:100], default=_EPOCH, dayfirst=day_first)


def _dates(table: Table, column: int, parse: Callable[[str], datetime.datetime]) -> Times:
    def since_epoch(text: str) -> datetime.timedelta:
        moment = parse(text)
        return moment - _EPOCH.replace(tzinfo=moment.tzinfo and datetime.UTC)

    with warnings.catch_warnings(action="ignore"):  # about names of time zones
        spans = _parsed(table, column, since_epoch)
    start = next(iter(spans.values()))
    elapsed = np.full(len(table.rows), np.nan)
    elapsed[list(spans)] = [(span - start).total_seconds() for span in spans.values()]
    return Times(elapsed, start.total_seconds())


def _parsed(table: Table, column: int, parse: Callable[[str], Any]) -> dict[int, Any]:
    """Each row that has a time."""
    found = {}
    for row, cell in enumerate(table.columns[column].tolist()):
        if cell.strip().lower() not in MISSING:
            try:
                found[row] = parse(cell.strip())
            except (ValueError, ArithmeticError):
                place = table.place(row, column)
                raise InputError(f"{place}: {quoted(cell)} is not a time or a date") from None
    return found
