"""Which column is a log's time, and whether every signal was sampled at that time."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddjax.errors import Doubt, InputError
from ddjax.io.logs.columns import UnitColumns, find_columns
from ddjax.io.tables.numbers import as_text
from ddjax.io.tables.table import TEXT, LogWarning, Table, key, listing, quoted, warn
from ddjax.io.tables.time_names import (
    LIKELY,
    NAMES,
    first_text,
    holds_dates,
    looks_like_time,
    split_title,
    time_name,
    words,
)
from ddjax.io.tables.time_units import seconds_in, unit_name
from ddjax.io.tables.times import (
    JITTER,
    Times,
    holds_numbers,
    may_count_days,
    read_times,
    usual_step,
)
from ddjax.text import spelled

_ROUNDING = 1e-3
_OWN_TIME = ("t", "time", "times", "timestamp", "tout")


class TimeUnit(NamedTuple):
    """The user's word on the seconds in one count, and where it was given."""

    scale: float
    place: str


class Clock(NamedTuple):
    """Where a run's times come from. `basis` and `is_assumed` are those of its `Times`."""

    source: str
    title: str
    basis: str
    is_assumed: bool


def period_in_words(dt: ArrayLike | None, clocks: Sequence[Clock]) -> str:
    """A recording's `dt` and its origin. Runs whose times are read alike are named once."""
    origins: dict[tuple[str, str], str] = {}
    for source, title, basis, _ in clocks:
        origins.setdefault((title, basis), f"column {quoted(title)} of {source}, {basis}")
    origin = "; and from ".join(origins.values())
    if dt is None:
        if not origin:
            return "No sampling period is known without a time column, so time counts in samples."
        return (
            f"No sampling period is known from {origin}. Time counts in samples, unless "
            f"{spelled('time_unit')} says what that column counts."
        )
    steps = np.asarray(dt)
    if steps.ndim == 0:
        return f"Sampling period: {steps:.6g} s, from {origin}."
    shortest, longest = np.nanmin(steps), np.nanmax(steps)
    return f"Sampling period: uneven, {shortest:.4g} s to {longest:.4g} s, from {origin}."


def assumed_unit(clocks: Sequence[Clock]) -> Doubt:
    """The warning for a law that depends on the period."""
    if (clock := next((clock for clock in clocks if clock.is_assumed), None)) is None:
        return Doubt()
    message = (
        f"{clock.source}: nothing settles the unit of the time column {quoted(clock.title)}, "
        f"so it was {clock.basis}, and the law depends on that; state the unit with "
        f"{spelled('time_unit')}, in a description, or in a title such as 'time (s)'"
    )
    return Doubt(LogWarning(message))


def read_clock(
    table: Table, units: Sequence[UnitColumns], stated: str | None, unit: TimeUnit | None = None
) -> tuple[int, Times] | None:
    """The time column and its times. `stated` is the user's choice of column."""
    used = {column for own in units for columns in own.signals.values() for column in columns}
    free = [column for column in range(len(table.header)) if column not in used]
    own = _own_clocks(table, free, [*(table.header[i] for i in used), *(u.name for u in units)])
    column = find_columns(table, stated)[0] if stated else most_telling(table, free, own)
    if column is None:
        _report_no_time(table, free)
        if unit:
            warn(f"{table.source} has no time column, so {unit.place} is not used")
        return None
    times, title = read_times(table, column), table.header[column]
    if unit:
        times = _in_stated_unit(table, column, times, unit)
    elif may_count_days(times):
        warn(
            f"{table.place(0, column)}: the times may be a spreadsheet's days, so the period is "
            f"not known; give {spelled('time_unit', 'd')} if they are, and else the true unit"
        )
        times = times._replace(in_seconds=False, is_assumed=False, basis="which may count days")
    copies = [other for other in free if table.header[other] == title]
    numbered = re.compile(rf"{re.escape(title.rstrip('0123456789._ '))}[._ ]?\d+")
    own += [i for i in free if numbered.fullmatch(table.header[i]) and _runs_forward(table, i)]
    _compare(table, column, times, sorted({*copies, *own} - {column}), lenient=bool(stated))
    return column, times


def _in_stated_unit(table: Table, column: int, times: Times, unit: TimeUnit) -> Times:
    place = f"{table.source}, column {quoted(table.header[column])}, {times.basis}"
    if times.scale is None:
        warn(f"{place}, needs no unit, so {unit.place} is not used")
        return times
    name = unit_name(unit.scale)
    if times.in_seconds and not times.is_assumed and not np.isclose(times.scale / unit.scale, 1):
        warn(f"{place}, is read in {name} instead, because of {unit.place}")
    return times.in_unit(unit.scale, f"in {name} as {unit.place} says")


def most_telling(table: Table, free: Sequence[int], own: Sequence[int] = ()) -> int | None:
    """The column that is most likely the time, by its title or by its dates."""
    ranks: dict[int, float] = dict.fromkeys(own, NAMES.index("T") - 0.5)
    for column in free:
        cells, measure = table.columns[column], key(table.measure(column))
        if cells.dtype == TEXT and not first_text(cells):
            continue
        name = time_name(table.header[column])
        if name and (name != LIKELY or _runs_forward(table, column, strictly=True)):
            ranks[column] = NAMES.index(name)
        elif holds_dates(cells):
            # A database repeats the start and the end of its query in every row.
            is_constant = (cells == cells[0]).all()
            ranks[column] = len(NAMES) + 1 if is_constant else NAMES.index("datetime") + 0.5
        elif measure == "sequence" or (
            column == 0 and seconds_in(measure) and _runs_forward(table, 0)
        ):
            ranks.setdefault(column, len(NAMES))
    return min(ranks, key=ranks.__getitem__, default=None)


def _own_clocks(table: Table, free: list[int], names: list[str]) -> list[int]:
    """Columns such as `pump_t`, `t_pump` and `pump.x1.time`, which time a unit or a signal."""
    owners = {}
    for column in free:
        title = table.header[column]
        if not looks_like_time(title):
            continue
        # The stem is in lower case, and T is a temperature.
        parts = words(title)[: len(words(split_title(title).stem))]
        for end in (0, -1) if len(parts) > 1 else ():
            if parts[end] != "T" and parts[end].lower() in _OWN_TIME:
                owners[column] = key("".join(parts[:-1] if end else parts[1:]))
    known = {
        key(part)
        for parts in map(words, names if owners else ())
        for part in (*parts, *itertools.accumulate(parts))
    }
    return [i for i, owner in owners.items() if owner in known and _runs_forward(table, i)]


def _runs_forward(table: Table, column: int, *, strictly: bool = False) -> bool:
    """What tells a time from a temperature or a duration that has a like name."""
    try:
        elapsed = read_times(table, column).elapsed
    except InputError:
        return False
    steps = np.diff(elapsed)
    return usual_step(elapsed) > 0 and not (steps <= 0 if strictly else steps < 0).any()


def _compare(table: Table, column: int, times: Times, others: list[int], *, lenient: bool) -> None:
    # Numbers and dates count from different origins.
    starts = {holds_numbers(table.columns[column]): times.start}
    step, skews = abs(usual_step(times.elapsed)), []
    for other in others:
        cells, mine = table.columns[column], table.columns[other]
        if cells.dtype == mine.dtype and np.array_equal(cells, mine):
            continue
        own = read_times(table, other)
        # A column that states no unit may share that of the main one.
        if own.is_assumed and times.scale:
            readings = (own, own.in_unit(times.scale, times.basis))
            own = min(readings, key=lambda reading: abs(usual_step(reading.elapsed) - step))
        offset = own.start - starts.setdefault(holds_numbers(table.columns[other]), own.start)
        skew = np.nan_to_num(np.abs(own.elapsed - times.elapsed + offset))
        skews.append((skew.max(), int(skew.argmax()), other))
    skew, row, other = max(skews, default=(0.0, 0, column))
    if not skew > _ROUNDING * step:
        return
    its, main = (quoted(as_text(table.columns[i][row])) for i in (other, column))
    fault = (
        f"{table.place(row, other)}: the time is {its}, but column {column + 1}, "
        f"{quoted(table.header[column])}, has {main}"
    )
    if skew > JITTER * step and (not lenient or table.header[other] == table.header[column]):
        raise InputError(
            f"{fault}; signals with times of their own must be resampled to the same instants"
        )
    warn(f"{fault}; the signals in a row are taken as sampled at once")


def _report_no_time(table: Table, free: list[int]) -> None:
    message = f"{table.source}: there is no time column `t`, so a lost sample would go unnoticed"
    titles = [
        table.header[i]
        for i in free
        if looks_like_time(table.header[i]) or re.match(r"\d+:\d\d", first_text(table.columns[i]))
    ]
    if titles:
        which = "one of " * (len(titles) > 1) + listing(titles)
        message += f"; if {which} holds it, name that under `time` in a description"
    unread = [(name, why) for name, why in table.left_out.items() if why and looks_like_time(name)]
    warn(message + "".join(f"; {quoted(name)} {why}" for name, why in unread[:3]))
