"""The cells of a time column as seconds. Nothing here asks for an even sampling period."""

import datetime
import decimal
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io.tables.numbers import MISSING, is_number, read_numbers
from ddjax.io.tables.table import TEXT, Table, key, quoted, warn
from ddjax.io.tables.time_names import COUNTERS, first_text, stated_unit, time_name
from ddjax.io.tables.time_units import SECONDS, epoch_of, seconds_in, unit_name

JITTER = 0.25
"""Two times count as one if they differ by at most this share of the sampling period."""

_HOUR, _DAY = 3600, 86400
_EPOCH = datetime.datetime(2000, 1, 1)
_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(?:(\d{1,9}):)?(\d{1,9}):([0-5]?\d|60)([.,]\d+)?")
_TIME_OF_DAY = re.compile(r"\d\d?:[\d:.,]+ ?([ap]\.?m\.?|z|[-+][\d:]+)?", re.IGNORECASE)
_DURATION = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]+)")
_FRACTION = re.compile(r"(?<=:\d\d:\d\d)[.,](\d+)")
_END_OF_DAY = re.compile(r"(?<=[T ])24(?=:00(?::00)?(?![\d:]))")
# The days of our time, as spreadsheets, MATLAB's datenum and the Julian date count them.
_DAY_COUNTS = ((30_000, 75_000), (720_000, 770_000), (2_440_000, 2_490_000))
_LARGE_COUNT = 9e8
_SLOW = 600

Instants: TypeAlias = Float[np.ndarray, " rows"]


class Times(NamedTuple):
    """When each row was sampled.

    Attributes:
        elapsed: the time since `start`, with NaN where it is missing.
        start: the first time on the column's own scale.
        in_seconds: false for a count of samples, an unknown unit, or days that could be months.
        basis: what the column holds and what tells its unit, to follow the column's name.
        scale: for plain numbers, the factor by which they were multiplied.
        is_assumed: whether nothing settles the unit.
    """

    elapsed: Instants
    start: float
    in_seconds: bool = True
    basis: str = "which holds dates"
    scale: float | None = None
    is_assumed: bool = False

    def in_unit(self, scale: float, basis: str) -> "Times":
        """Plain numbers, read in another unit."""
        factor = scale / (self.scale or 1.0)
        with np.errstate(over="ignore"):
            return Times(self.elapsed * factor, self.start * factor, True, basis, scale)


def read_times(table: Table, column: int) -> Times:
    table = _with_date(table, column)
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        start, second = cells[np.isnat(cells).argmin()], np.timedelta64(1, "s")
        return Times((cells - start) / second, (start - np.datetime64(_EPOCH, "s")) / second)
    if cells.dtype.kind == "m":
        return _from_first(cells / np.timedelta64(1, "s"))._replace(basis="which holds durations")
    if holds_numbers(cells):
        return _with_unit(table, column, _counts(table, column))
    first = first_text(cells)
    if _CLOCK.fullmatch(first):
        return _clock(table, column)._replace(basis="which holds a clock's times")
    if (match := _DURATION.fullmatch(first)) and key(match[2]) in SECONDS:
        return _durations(table, column)._replace(basis="whose cells state their unit")
    times = _calendar(table, column)
    if _TIME_OF_DAY.fullmatch(first):
        return times._replace(elapsed=_carried(times.elapsed, _DAY))
    return times


def holds_numbers(cells: np.ndarray) -> bool:
    return cells.dtype.kind not in "mM" and is_number(first_text(cells) or "0")


def may_count_days(times: Times) -> bool:
    """A date that has lost its format is near 45000, with a step that is round only in seconds."""

    def is_round(value: float) -> bool:
        return abs(float(f"{value:.3g}") - value) <= 1e-4 * value

    step = usual_step(times.elapsed)
    is_date = times.is_assumed and any(low < times.start < high for low, high in _DAY_COUNTS)
    return is_date and is_round(step * _DAY) and not is_round(step)


def usual_step(times: Instants) -> float:
    steps = np.diff(times[~np.isnan(times)])
    return float(np.median(steps)) if steps.size else np.nan


def _from_first(counts: Instants) -> Times:
    start = counts[np.isnan(counts).argmin()]
    with np.errstate(over="ignore"):
        return Times(counts - start, float(start))


def _counts(table: Table, column: int) -> Times:
    """A float cannot hold all the digits of a stamp, so the first is taken off beforehand."""
    cells, counts = table.columns[column], read_numbers(table, [column])[:, 0]
    times, known = _from_first(counts), ~np.isnan(counts)
    if abs(times.start) > _LARGE_COUNT and cells.dtype.kind in "iuT":
        exact = (decimal.Decimal(str(cell).replace(",", ".")) for cell in cells[known])
        try:
            start = next(exact)
            elapsed = np.fromiter((float(count - start) for count in exact), float)
        except decimal.DecimalException:  # marks between thousands
            return times
        if np.allclose(elapsed, times.elapsed[known][1:], 0, 1e-14 * abs(times.start)):
            times.elapsed[known] = np.append(0.0, elapsed)
    return times


def _with_unit(table: Table, column: int, counts: Times) -> Times:
    unit, counts = stated_unit(table, column), counts._replace(scale=1.0)
    if time_name(table.header[column]) in COUNTERS:
        return counts._replace(in_seconds=False, basis="which counts the samples")
    if not seconds_in(unit) and (dates := _dates_in_digits(counts)):
        return dates
    # The median, since a clock may be set only after the log has begun.
    known = counts.elapsed[~np.isnan(counts.elapsed)]
    epoch = epoch_of(counts.start + np.median(known)) if known.size else None
    if scale := seconds_in(unit):
        times = counts.in_unit(scale, f"in {unit_name(scale)} as the header says")
        # Such a stamp would lie thousands of years ahead.
        if not (epoch and scale > 100 * epoch.scale):
            return times
        basis = f"read as {epoch.name} by its size, although the header says {quoted(unit)}"
        return counts.in_unit(epoch.scale, basis)._replace(is_assumed=True)
    if epoch:
        times = counts.in_unit(epoch.scale, f"read as {epoch.name} by its size")
        # Microseconds since a processor started are of that size too, for half an hour.
        step = usual_step(times.elapsed)
        return times._replace(is_assumed=step > _SLOW and abs((step + 30) % 60 - 30) > 2)
    if unit:
        return counts._replace(in_seconds=False, basis=f"whose unit {quoted(unit)} is not known")
    return counts._replace(basis="read as seconds", is_assumed=True)


def _dates_in_digits(counts: Times) -> Times | None:
    """Stamps such as 202401311345, if they step more evenly as dates than as numbers."""
    if not 1e7 < counts.start < 1e14 or (counts.elapsed % 1 != 0).any():
        return None
    digits, stamps = len(f"{counts.start:.0f}"), counts.start + counts.elapsed
    stamps = stamps * 10.0 ** (14 - digits)
    if digits % 2 or not ((stamps > 1970e10) & (stamps < 2100e10)).all():
        return None
    whole = stamps.astype(np.int64)
    month, day, hour, minute, second = (whole // 10**place % 100 for place in (8, 6, 4, 2, 0))
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if not (is_date & (hour <= 24) & (minute < 60) & (second < 60)).all():
        return None
    months = ((whole // 10**10 - 1970) * 12 + month - 1).astype("M8[M]")
    days = (months - np.datetime64(_EPOCH, "D")).astype(int) + day - 1
    dates = _from_first(1.0 * days * _DAY + hour * _HOUR + minute * 60 + second)
    as_dates, as_numbers = (len(np.unique(np.diff(reading.elapsed))) for reading in (dates, counts))
    return dates if as_dates < as_numbers else None


def _durations(table: Table, column: int) -> Times:
    """Numbers with their unit, as MATLAB writes `0.01 sec`."""

    def seconds(text: str) -> float:
        if not (match := _DURATION.fullmatch(text)) or key(match[2]) not in SECONDS:
            raise ValueError(text)
        if not np.isfinite(value := float(match[1].replace(",", ".")) * SECONDS[key(match[2])]):
            raise ValueError(text)
        return value

    values = np.full(len(table.rows), np.nan)
    for row, value in _parsed(table, column, seconds):
        values[row] = value
    return _from_first(values)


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
    for row, parsed in _parsed(table, column, fields):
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
    if pattern := re.search(r"\b(h+:m+|m+:s+)\b", table.measure(column).lower()):
        return pattern[1].startswith("h")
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
    return best if agreed else best._replace(in_seconds=False, basis="whose days could be months")


def _date_parser(day_first: bool) -> Callable[[str], datetime.datetime]:
    from dateutil import parser

    return lambda text: parser.parse(text[:100], default=_EPOCH, dayfirst=day_first)


def _dates(table: Table, column: int, parse: Callable[[str], datetime.datetime]) -> Times:
    """Python's dates know neither nanoseconds nor 24:00, so those are taken out of the text."""

    @functools.lru_cache(1)
    def microseconds(text: str) -> int:
        text, days = _END_OF_DAY.subn("00", text, 1)
        moment = parse(text) + datetime.timedelta(days)
        span = moment - _EPOCH.replace(tzinfo=moment.tzinfo and datetime.UTC)
        return span // datetime.timedelta.resolution

    def nanoseconds(text: str) -> int:
        whole, fraction, zone = (*_FRACTION.split(text, maxsplit=1), "", "")[:3]
        return 1000 * microseconds(whole + zone) + int(fraction[:9].ljust(9, "0"))

    elapsed, start = np.full(len(table.rows), np.nan), None
    with warnings.catch_warnings(action="ignore"):  # about names of time zones
        for row, moment in _parsed(table, column, nanoseconds):
            start = moment if start is None else start
            elapsed[row] = (moment - start) / 10**9
    return Times(elapsed, (start or 0) / 10**9)


def _parsed(table: Table, column: int, parse: Callable[[str], Any]) -> Iterator[tuple[int, Any]]:
    """Each row that has a time."""
    for row, cell in enumerate(table.columns[column]):
        if cell.strip().lower() not in MISSING:
            try:
                yield row, parse(cell.strip())
            except (ValueError, ArithmeticError):
                place = table.place(row, column)
                raise InputError(f"{place}: {quoted(cell)} is not a time or a date") from None
