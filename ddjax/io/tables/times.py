"""The time column, which shows whether one row follows the other by exactly one sample."""

import datetime
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.io.tables.numbers import MISSING, as_text, is_number, read_numbers
from ddjax.io.tables.table import TEXT, Table, key, quoted, warn

JITTER = 0.25
"""A step may differ from the sampling period by this share of it."""

_COUNTERS = ("k", "step", "sample", "index")
# In order of trust: T may be a temperature, and a date may be the same in every row.
_NAMES = ("time", "timestamp", "datetime", "t", "k", "step", "sample", "date", "index")
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_SECONDS |= {"ns": 1e-9, "min": 60.0, "h": 3600.0, "utc": 1.0}
_NAME = re.compile(rf"({'|'.join(_NAMES)})(?:[_/(\[]({'|'.join(_SECONDS)})[)\]]?)?")
_OTHER_UNIT = re.compile(r"(time|timestamp)[(\[](.*)[)\]]")
_EPOCH = datetime.datetime(2000, 1, 1)


class Timing(NamedTuple):
    """Where a row does not follow the one above it, and the period in seconds if it is known."""

    breaks: Bool[np.ndarray, " steps"]
    dt: float | None


def is_time_name(name: str) -> bool:
    return _name_and_unit(name) is not None


def find_time_column(table: Table, taken: set[int]) -> int | None:
    """The free column with the most telling name, or else one that holds dates."""
    free = [column for column in range(len(table.header)) if column not in taken]
    ranks = {}
    for column in free:
        if named := _name_and_unit(table.header[column]):
            ranks[column] = _NAMES.index(named[0])
        elif _holds_dates(table.columns[column]):
            ranks[column] = _NAMES.index("datetime")
    return min(ranks, key=ranks.__getitem__, default=None)


def read_timing(table: Table, column: int | None) -> Timing:
    if column is None:
        return _untimed(table)
    table = _with_date(table, column)
    readings = _readings(table, column)
    # Where 01/02 may be either day, a reading that runs evenly cannot do so by chance.
    times = min(readings, key=lambda times: (_step_back(times) is not None, _breaks(times).sum()))
    if (row := _step_back(times)) is not None:
        raise InputError(
            f"{table.place(row, column)}: time steps back or stands still at "
            f"{quoted(as_text(table.columns[column][row]))}; rows must be in order of time, and "
            "separate runs belong in separate files, listed under `logs` in a description"
        )
    breaks, steps = _breaks(times), np.diff(times)
    if breaks.all():
        raise InputError(f"{table.place(0, column)}: no two rows in a row have a time")
    period = float(steps[~breaks].mean())
    if breaks.any():
        _report_gaps(table, column, breaks, steps / period)
    name, unit = _name_and_unit(table.header[column]) or ("", "")
    rivals = (other for other in readings if np.array_equal(_breaks(other), breaks))
    agreed = all(np.allclose(np.diff(other)[~breaks], steps[~breaks]) for other in rivals)
    known = agreed and name not in _COUNTERS and unit in _SECONDS
    return Timing(breaks, period * _SECONDS[unit] if known else None)


def _name_and_unit(name: str) -> tuple[str, str] | None:
    match = _NAME.fullmatch(key(name)) or _OTHER_UNIT.fullmatch(key(name))
    return (match[1], match[2] or "") if match else None


def _first_text(cells: np.ndarray) -> str:
    if cells.dtype != TEXT:
        return ""
    return next((cell.strip() for cell in cells if cell.strip().lower() not in MISSING), "")


def _holds_dates(cells: np.ndarray) -> bool:
    stamp = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}[T ]+\d{1,2}:\d\d"
    return cells.dtype.kind == "M" or re.match(stamp, _first_text(cells[:3])) is not None


def _untimed(table: Table) -> Timing:
    """Without times, an empty row may stand for a lost sample."""
    steps = np.diff(table.rows)
    breaks = steps > min(steps.min(), 2)
    if breaks.any():
        warn(
            f"{table.source}, row {table.rows[breaks.argmax()] + 1} is empty and there is no time "
            f"column, so no transition is taken across it ({breaks.sum()} in all)"
        )
    return Timing(breaks, None)


def _with_date(table: Table, column: int) -> Table:
    """A time of day joined to the date that a logger keeps in a column of its own."""
    dates = [
        cells
        for name, cells in zip(table.header, table.columns, strict=True)
        if key(name) == "date"
    ]
    if (
        not dates
        or dates[0].dtype != TEXT
        or not re.match(r"\d\d?:", _first_text(table.columns[column]))
    ):
        return table
    columns = list(table.columns)
    columns[column] = np.strings.replace(dates[0], " 00:00:00", "") + " " + columns[column]
    return replace(table, columns=columns)


def _readings(table: Table, column: int) -> list[Float[np.ndarray, " rows"]]:
    """The times under each way to read them."""
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        return [(cells - cells[np.isnat(cells).argmin()]) / np.timedelta64(1, "s")]
    first = _first_text(cells)
    if not first or is_number(first):
        return [read_numbers(table, [column])[:, 0]]
    try:
        return [_dates(table, column, datetime.datetime.fromisoformat)]
    except InputError:
        orders = (False,) if re.match(r"\d{4}", first) else (False, True)
        return [_dates(table, column, _date_parser(day_first)) for day_first in orders]


def _date_parser(day_first: bool) -> Callable[[str], datetime.datetime]:
    from dateutil import parser

    return lambda text: parser.parse(text[:100], default=_EPOCH, dayfirst=day_first)


def _dates(
    table: Table, column: int, parse: Callable[[str], datetime.datetime]
) -> Float[np.ndarray, " rows"]:
    times, start = np.full(len(table.rows), np.nan), None
    with warnings.catch_warnings(action="ignore"):  # about names of time zones
        for row, cell in enumerate(table.columns[column].tolist()):
            if cell.strip().lower() in MISSING:
                continue
            try:
                moment = parse(cell.strip())
                moment = moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
                start = start or moment
                times[row] = (moment - start).total_seconds()
            except (ValueError, ArithmeticError):
                place = table.place(row, column)
                raise InputError(f"{place}: {quoted(cell)} is not a time or a date") from None
    return times


def _step_back(times: Float[np.ndarray, " rows"]) -> int | None:
    known = np.flatnonzero(~np.isnan(times))
    wrong = known[1:][times[known[1:]] <= times[known[:-1]]]
    return int(wrong[0]) if wrong.size else None


def _breaks(times: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " steps"]:
    steps = np.diff(times)
    if np.isnan(steps).all():
        return np.isnan(steps)
    # The lower quartile is still one period in a log that has lost most of its samples.
    period = np.nanquantile(steps, 0.25, method="lower")
    period = np.median(steps[np.abs(steps - period) <= 2 * JITTER * abs(period)])
    return ~(np.abs(steps - period) <= JITTER * period)


def _report_gaps(table: Table, column: int, breaks: np.ndarray, periods: np.ndarray) -> None:
    step = int(breaks.argmax())
    cause = f"a gap in time, with a step of {periods[step]:.3g} sampling periods"
    if np.isnan(periods[step]):
        cause = "a time is missing here or in the row above"
    elif periods[step] < 1:
        cause = f"a step of only {periods[step]:.3g} sampling periods"
    more = f", as are {breaks.sum() - 1} more like it" if breaks.sum() > 1 else ""
    warn(f"{table.place(step + 1, column)}: {cause}; the transition across it is dropped{more}")
