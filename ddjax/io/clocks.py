"""Which column is a log's time, and whether every signal was sampled at that time."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from ddjax.errors import InputError
from ddjax.io.columns import UnitColumns, find_columns
from ddjax.io.tables.numbers import as_text
from ddjax.io.tables.table import TEXT, Table, key, listing, quoted, warn
from ddjax.io.tables.time_names import (
    NAMES,
    SECONDS,
    first_text,
    holds_dates,
    looks_like_time,
    name_and_unit,
    words,
)
from ddjax.io.tables.times import (
    JITTER,
    Times,
    holds_numbers,
    may_count_days,
    read_times,
    usual_step,
)

_ROUNDING = 1e-3
_OWN_TIME = ("t", "time", "times", "timestamp", "tout")


def read_clock(
    table: Table, units: Sequence[UnitColumns], stated: str | None
) -> tuple[int, Times] | None:
    """The time column and its times. `stated` is the user's choice of column."""
    used = {column for unit in units for columns in unit.signals.values() for column in columns}
    free = [column for column in range(len(table.header)) if column not in used]
    own = _own_clocks(table, free, [*(table.header[i] for i in used), *(u.name for u in units)])
    column = find_columns(table, stated)[0] if stated else _most_telling(table, free, own)
    if column is None:
        _report_no_time(table, free)
        return None
    times, title = read_times(table, column), table.header[column]
    if may_count_days(table, column, times):
        warn(
            f"{table.place(0, column)}: the times may be a spreadsheet's days, so the period is "
            "not known; format them as dates, or name the column 'time (s)' if they are seconds"
        )
        times = times._replace(in_seconds=False)
    copies = [other for other in free if table.header[other] == title]
    numbered = re.compile(rf"{re.escape(title.rstrip('0123456789._ '))}[._ ]?\d+")
    own += [i for i in free if numbered.fullmatch(table.header[i]) and _runs_forward(table, i)]
    _compare(table, column, times, sorted({*copies, *own} - {column}), lenient=bool(stated))
    return column, times


def _most_telling(table: Table, free: list[int], own: list[int]) -> int | None:
    ranks: dict[int, float] = dict.fromkeys(own, NAMES.index("T") - 0.5)
    for column in free:
        cells, measure = table.columns[column], key(table.measure(column))
        if cells.dtype == TEXT and not first_text(cells):
            continue
        if named := name_and_unit(table.header[column]):
            ranks[column] = NAMES.index(named[0])
        elif holds_dates(cells):
            ranks[column] = NAMES.index("datetime")
        elif measure == "sequence" or (
            column == 0 and measure in SECONDS and _runs_forward(table, 0)
        ):
            ranks.setdefault(column, len(NAMES))
    return min(ranks, key=ranks.__getitem__, default=None)


def _own_clocks(table: Table, free: list[int], names: list[str]) -> list[int]:
    """Columns such as `pump_t`, `t_pump` and `pump.x1.time`, which time a unit or a signal."""
    owners = {}
    for column in free:
        parts = words(re.sub(r"[(\[][^()[\]]*[)\]]$", "", table.header[column]))
        if len(parts) > 2 and key(parts[-1]) in SECONDS:
            del parts[-1]
        for end in (0, -1) if len(parts) > 1 else ():
            if parts[end] != "T" and parts[end].lower() in _OWN_TIME:
                owners[column] = key("".join(parts[:-1] if end else parts[1:]))
    known = {
        key(part)
        for parts in map(words, names if owners else ())
        for part in (*parts, *itertools.accumulate(parts))
    }
    return [i for i, owner in owners.items() if owner in known and _runs_forward(table, i)]


def _runs_forward(table: Table, column: int) -> bool:
    """What tells a time from a temperature or a duration that has a like name."""
    try:
        elapsed = read_times(table, column).elapsed
    except InputError:
        return False
    return usual_step(elapsed) > 0 and not (np.diff(elapsed) < 0).any()


def _compare(table: Table, column: int, times: Times, others: list[int], *, lenient: bool) -> None:
    # Numbers and dates count from different origins.
    starts = {holds_numbers(table.columns[column]): times.start}
    step, skews = abs(usual_step(times.elapsed)), []
    for other in others:
        if np.array_equal(table.columns[other], table.columns[column]):
            continue
        own = read_times(table, other)
        offset = own.start - starts.setdefault(holds_numbers(table.columns[other]), own.start)
        skew = np.nan_to_num(np.abs(own.elapsed - times.elapsed + offset))
        skews.append((skew.max(), int(skew.argmax()), other))
    skew, row, other = max(skews, default=(0.0, 0, column))
    if not skew > _ROUNDING * step:
        return
    mine, main = (quoted(as_text(table.columns[i][row])) for i in (other, column))
    fault = (
        f"{table.place(row, other)}: the time is {mine}, but column {column + 1}, "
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
        message += f"; if {listing(titles)} holds it, name that under `time` in a description"
    unread = [(name, why) for name, why in table.left_out.items() if why and looks_like_time(name)]
    warn(message + "".join(f"; {quoted(name)} {why}" for name, why in unread[:3]))
