"""One run of a network as it was logged: padded arrays, and the time of each row."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.clocks import TimeUnit, read_clock
from ddjax.io.logs.columns import UnitColumns
from ddjax.io.tables.numbers import as_text, with_readings
from ddjax.io.tables.table import Table, and_more, quoted, warn
from ddjax.io.tables.times import JITTER, Instants, Times
from ddjax.native.machine import require_room
from ddjax.text import spelled

Signals: TypeAlias = dict[str, Float[np.ndarray, "rows units _"]]

# A clock that stands still more often than this is too coarse to time the rows.
_MOST_REPEATS = 0.6
# In a sparse table, fewer than this share of the rows with values are followed by another.
_SPARSE = 0.25
_ALIGN = (
    "put the samples of each instant into one row, for instance with pandas.merge_asof, or "
    "resample all signals to the instants at which u changes"
)
_FEWEST_ROUNDINGS = 5
_PRINTED_DIGITS = range(5, 9)
_EXACT = 1e-4


class Run(NamedTuple):
    """The times never step back. `table` has the same rows, for messages."""

    table: Table
    signals: Signals
    times: Times | None
    time_column: int


def continuous_hint() -> str:
    return f"; {spelled('continuous')} takes the uneven steps of a plant in continuous time"


def read_run(
    table: Table,
    units: Sequence[UnitColumns],
    signals: str,
    time: str | None,
    *,
    time_unit: TimeUnit | None = None,
    continuous: bool = False,
) -> Run:
    """The named signals. Only a run with states has transitions, and so a need for times."""
    if len(table.rows) < 2:
        raise InputError(
            f"{table.source} needs at least two rows of data; it has {len(table.rows)}"
        )
    widths = {s: max(len(unit.signals[s]) for unit in units) for s in signals}
    padded = len(table.rows) * len(units) * sum(widths.values())
    limits.require(f"{table.source}, with all units padded to the largest,", padded, limits.VALUES)
    require_room(f"reading {table.source}", 10 * padded)
    used = sorted({column for unit in units for s in signals for column in unit.signals[s]})
    table = with_readings(table, used)
    time_column, times = ("x" in signals and read_clock(table, units, time, time_unit)) or (0, None)
    states = sorted({column for unit in units for column in unit.signals["x"]})
    _require_values(table, used)
    if times is not None:
        table, times = _without_idle_rows(table, used, times)
        times = _unrounded(table, states, times, time_column)
    if "x" in signals:
        _require_shared_rows(table, units, signals)
    if times is not None:
        table, times = _in_order(table, used, times, time_column, continuous=continuous)
    if times is not None and continuous:
        table, times = _only(_after_breakpoints(table, states, times), table, times)
    _report_missing(table, used, set(states if "x" in signals else used))

    arrays = {s: np.zeros((len(table.rows), len(units), widths[s])) for s in signals}
    for signal, array in arrays.items():
        for i, unit in enumerate(units):
            for channel, column in enumerate(unit.signals[signal]):
                array[:, i, channel] = table.columns[column]
    return Run(table, arrays, times, time_column)


def _require_values(table: Table, used: list[int]) -> None:
    for column in used:
        if np.isnan(table.columns[column]).all():
            raise InputError(f"{table.source}: column {quoted(table.header[column])} has no values")


def _filled(table: Table, columns: Sequence[int]) -> Bool[np.ndarray, "columns rows"]:
    return np.array([~np.isnan(table.columns[column]) for column in columns])


def _without_idle_rows(table: Table, used: list[int], times: Times) -> tuple[Table, Times]:
    """A recorder of many sources gives each its own rows, and the signals may all be of one."""
    busy = np.logical_or.reduce(_filled(table, used))
    if busy.sum() < 3 or (busy[1:] & busy[:-1]).sum() >= _SPARSE * busy.sum():
        return table, times
    warn(
        f"{table.source}, row {table.rows[busy.argmin()]} holds none of the signals and is left "
        f"out{and_more((~busy).sum() - 1)}"
    )
    return _only(busy, table, times)


def _require_shared_rows(table: Table, units: Sequence[UnitColumns], signals: str) -> None:
    """Where each signal has rows of its own, no transition is complete."""
    for unit in units:
        columns = [column for signal in signals for column in unit.signals[signal]]
        filled = _filled(table, columns)
        whole = np.logical_and.accumulate(filled)
        if not whole[-1].any():
            first, other = (quoted(table.header[columns[i]]) for i in (0, whole.any(1).argmin()))
            raise InputError(
                f"{table.source}: the signals of {unit.name}, such as {first} and {other}, never "
                f"share a row; {_ALIGN}"
            )
        has_state = whole[len(unit.signals["x"]) - 1]
        if whole[-1].sum() > 2 and not (whole[-1, :-1] & has_state[1:]).any():
            raise InputError(
                f"{table.source}: no row with the signals of {unit.name} is followed by one with "
                f"its state, so the signals of the network never share a row; {_ALIGN}"
            )


def _unrounded(table: Table, states: list[int], times: Times, column: int) -> Times:
    period = rounded_period(times, [table.columns[state] for state in states])
    if period is None:
        return times
    place = f"{table.source}, column {quoted(table.header[column])}"
    step = f"{period:.6g}{' s' * times.in_seconds}"
    if may_be_dropouts(times):
        warn(
            f"{place}: the longer steps are taken as lost samples, but they could also be an even "
            f"step of {step}, rounded; if so, write the times with more digits"
        )
        return times
    warn(
        f"{place}: the times have too few digits to show each step, and are taken as an even step "
        f"of {step}, rounded; a lost sample could go unnoticed"
    )
    return times._replace(elapsed=period * np.arange(len(table.rows)))


def _in_order(
    table: Table, used: list[int], times: Times, column: int, *, continuous: bool
) -> tuple[Table, Times]:
    """Without the rows that repeat the one above, as a simulator writes its last."""
    copies = np.flatnonzero(np.diff(times.elapsed) == 0) + 1
    for values in (table.columns[i] for i in used):
        repeated, above = values[copies], values[copies - 1]
        copies = copies[(repeated == above) | (np.isnan(repeated) & np.isnan(above))]
    first = table.rows[copies[:1]]
    table, times = _only(~np.isin(np.arange(len(table.rows)), copies), table, times)
    timed = np.flatnonzero(~np.isnan(times.elapsed))
    later, earlier = times.elapsed[timed[1:]], times.elapsed[timed[:-1]]
    at_breakpoints = (later == earlier).sum() <= _MOST_REPEATS * len(later)
    wrong = later < earlier if continuous and at_breakpoints else later <= earlier
    for row in timed[1:][wrong][:1].tolist():
        hint = ""
        if (later >= earlier).all():
            coarse = "; if the clock is too coarse, write the times with more digits"
            hint = continuous_hint() if at_breakpoints else coarse
        raise InputError(
            f"{table.place(row, column)}: time steps back or stands still at "
            f"{quoted(as_text(table.columns[column][row]))}; rows must be in order of time, and "
            f"separate runs belong in separate files, listed under `logs` in a description{hint}"
        )
    if copies.size:
        more = and_more(len(copies) - 1)
        warn(f"{table.source}, row {first[0]} repeats the row above and is dropped{more}")
    return table, times


def _after_breakpoints(table: Table, states: list[int], times: Times) -> Bool[np.ndarray, " rows"]:
    """The rows to keep. Of those at one instant, the last holds the u that acts from then on.

    Where a state changes more than in any real step, it was reset, and both rows stay.
    """
    still = np.diff(times.elapsed) == 0
    kept = ~still
    for column in states if still.any() else ():
        with np.errstate(over="ignore", invalid="ignore"):
            change = np.nan_to_num(np.abs(np.diff(table.columns[column])))
        kept |= change > change[~still].max(initial=0.0)
    return np.append(kept, True)


def _only(kept: Bool[np.ndarray, " rows"], table: Table, times: Times) -> tuple[Table, Times]:
    if kept.all():
        return table, times
    return table.take(kept), times._replace(elapsed=times.elapsed[kept])


def _report_missing(table: Table, used: list[int], to_the_end: set[int]) -> None:
    missing = ~_filled(table, used).T
    # The last row starts no transition, so only its states are needed.
    missing[-1] &= [column in to_the_end for column in used]
    if count := missing.sum():
        row = int(missing.any(axis=1).argmax())
        more = f", and {count - 1} more after it" if count > 1 else ""
        warn(
            f"{table.place(row, used[missing[row].argmax()])}: a value is missing{more}; "
            "only the transitions that a missing value touches are dropped, and the energy bound "
            "on the noise must then hold on average over each unit's complete transitions"
        )


def rounded_period(times: Times, states: list[Float[np.ndarray, " rows"]]) -> float | None:
    """The period, if the steps are uneven and yet every time is an even grid's, rounded."""
    elapsed, steps = times.elapsed, np.diff(times.elapsed)
    if not np.isfinite(elapsed).all() or not elapsed[-1] > 0 or steps.min() < 0:
        return None
    mean = elapsed[-1] / len(steps)
    is_even = steps.max() <= (1 + JITTER + _EXACT) * steps.min()
    if is_even or min((steps > mean).sum(), (steps < mean).sum()) < _FEWEST_ROUNDINGS:
        return None
    resolution = _resolution(times)
    if resolution is None or np.ptp(steps) > 1.5 * resolution.max():
        return None
    if not _moves_alike(states, steps == 0):
        return None
    rows = np.arange(len(elapsed), dtype=float)
    slope = float(np.polyfit(rows, elapsed, 1, w=resolution.min() / resolution)[0])

    def fits(period: float, slack: float) -> bool:
        rest = elapsed - period * rows
        return (rest - resolution / 2).max() - (rest + resolution / 2).min() <= slack * period

    if not slope > 0 or not fits(slope, JITTER):
        return None
    # People choose a round period or a round rate.
    roundest = (
        period
        for digits in range(1, 7)
        for period in (float(f"{slope:.{digits}g}"), 1 / float(f"{1 / slope:.{digits}g}"))
    )
    return next((period for period in roundest if fits(period, _EXACT)), slope)


def may_be_dropouts(times: Times) -> bool:
    """Steps of one and two last digits are also what a faster clock leaves if it loses samples."""
    steps = np.diff(times.elapsed)
    return bool(steps.min() > 0 and np.isin(np.round(steps / steps.min(), 2), (1, 2)).all())


def _resolution(times: Times) -> Instants | None:
    """What the last digit of each time is worth, under fixed decimals or fixed digits."""
    scale = times.scale or 1.0
    counts, steps = times.elapsed / scale, np.diff(times.elapsed) / scale
    coarsest = int(np.floor(np.log10(steps[steps > 0].min()) + _EXACT))
    for digit in 10.0 ** np.arange(coarsest, coarsest - 7, -1):
        if counts[-1] < 1e15 * digit and _are_multiples(counts, digit):
            break
    else:
        return None
    if times.scale is None:
        # A spreadsheet drops the seconds of a date.
        return np.full(len(counts), 60.0 if _are_multiples(counts, 60) else digit)
    written = np.abs(counts + times.start / scale).clip(min=digit)
    leading = 10.0 ** np.floor(np.log10(written) + 1e-12)
    lasts = (leading / 10.0 ** (digits - 1) for digits in _PRINTED_DIGITS)
    last = next((last for last in lasts if _are_multiples(written, last)), 0.0)
    return np.maximum(np.full(len(counts), digit), last) * scale


def _are_multiples(values: Instants, unit: float | Instants) -> bool:
    return bool(np.abs(values / unit - np.round(values / unit)).max() < _EXACT)


def _moves_alike(states: list[np.ndarray], still: np.ndarray) -> bool:
    """At a simulator's breakpoint the time truly stands still, and so do the states."""
    if not still.any():
        return True
    with np.errstate(all="ignore"):
        changes = (np.nan_to_num(np.abs(np.diff(state))) for state in states)
        ratios = [
            change[still].mean() / change[~still].mean() for change in changes if change.any()
        ]
        return bool(ratios) and bool(1 / 3 < np.median(ratios) < 3)
