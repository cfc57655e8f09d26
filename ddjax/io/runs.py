"""One run of a network as it was logged: padded arrays, and the time of each row."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.clocks import read_clock
from ddjax.io.columns import UnitColumns
from ddjax.io.tables.numbers import as_text, read_numbers
from ddjax.io.tables.table import Table, quoted, warn
from ddjax.io.tables.times import Times
from ddjax.option import spelled

Signals: TypeAlias = dict[str, Float[np.ndarray, "rows units _"]]

# A clock that stands still more often than this is too coarse to time the rows.
_MOST_REPEATS = 0.6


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
    used = sorted({column for unit in units for s in signals for column in unit.signals[s]})
    values = read_numbers(table, used)
    time_column, times = ("x" in signals and read_clock(table, units, time)) or (0, None)
    states = {column for unit in units for column in unit.signals["x"]}
    if times is not None:
        table, values, times = _in_order(table, values, times, time_column, continuous=continuous)
    if times is not None and continuous:
        kept = _after_breakpoints(times, values[:, np.isin(used, list(states))])
        table, values, times = _only(kept, table, values, times)
    _report_missing(table, used, np.isnan(values), states if "x" in signals else set(used))

    position = {column: i for i, column in enumerate(used)}
    arrays = {s: np.zeros((len(values), len(units), widths[s])) for s in signals}
    for signal, array in arrays.items():
        places = [
            (i, channel, position[column])
            for i, unit in enumerate(units)
            for channel, column in enumerate(unit.signals[signal])
        ]
        unit_index, channel_index, column_index = np.array(places).T
        array[:, unit_index, channel_index] = values[:, column_index]
    return Run(table, arrays, times, time_column)


def _in_order(
    table: Table, values: np.ndarray, times: Times, column: int, *, continuous: bool
) -> tuple[Table, np.ndarray, Times]:
    """Without the rows that repeat the one above, as a simulator writes its last."""
    same = np.flatnonzero(np.diff(times.elapsed) == 0) + 1
    copies = [row for row in same if np.array_equal(values[row], values[row - 1], equal_nan=True)]
    first = table.rows[copies[:1]]
    if copies:
        kept = np.delete(np.arange(len(values)), copies)
        table, values, times = _only(kept, table, values, times)
    timed = np.flatnonzero(~np.isnan(times.elapsed))
    later, earlier = times.elapsed[timed[1:]], times.elapsed[timed[:-1]]
    at_breakpoints = (later == earlier).sum() <= _MOST_REPEATS * len(later)
    wrong = later < earlier if continuous and at_breakpoints else later <= earlier
    for row in timed[1:][wrong][:1].tolist():
        hint = continuous_hint() if at_breakpoints and (later >= earlier).all() else ""
        raise InputError(
            f"{table.place(row, column)}: time steps back or stands still at "
            f"{quoted(as_text(table.columns[column][row]))}; rows must be in order of time, and "
            f"separate runs belong in separate files, listed under `logs` in a description{hint}"
        )
    if copies:
        more = f", as are {len(copies) - 1} more like it" if copies[1:] else ""
        warn(f"{table.source}, row {first[0]} repeats the row above and is dropped{more}")
    return table, values, times


def _after_breakpoints(times: Times, states: Float[np.ndarray, "rows _"]) -> np.ndarray:
    """The rows to keep. Of those at one instant, the last holds the u that acts from then on.

    Where a state changes more than in any real step, it was reset, and both rows stay.
    """
    still = np.diff(times.elapsed) == 0
    with np.errstate(over="ignore", invalid="ignore"):
        change = np.nan_to_num(np.abs(np.diff(states, axis=0)))
    jumps = (change > change[~still].max(axis=0, initial=0.0)).any(axis=1)
    return np.flatnonzero(np.append(~still | jumps, True))


def _only(
    rows: np.ndarray, table: Table, values: np.ndarray, times: Times
) -> tuple[Table, np.ndarray, Times]:
    if len(rows) == len(values):
        return table, values, times
    return table.take(rows), values[rows], times._replace(elapsed=times.elapsed[rows])


def _report_missing(
    table: Table, used: list[int], missing: np.ndarray, to_the_end: set[int]
) -> None:
    for empty in np.flatnonzero(missing.all(axis=0))[:1]:
        raise InputError(
            f"{table.source}: column {quoted(table.header[used[empty]])} has no values"
        )
    # The last row starts no transition, so only its states are needed.
    missing[-1] &= [column in to_the_end for column in used]
    if count := missing.sum():
        row, position = np.unravel_index(missing.argmax(), missing.shape)
        more = f", and {count - 1} more after it" if count > 1 else ""
        warn(
            f"{table.place(int(row), used[position])}: a value is missing{more}; "
            "only the transitions that a missing value touches are dropped, and the energy bound "
            "on the noise must then hold on average over each unit's complete transitions"
        )
