"""The signals of one or more runs of a network, as padded arrays with NaN at every break."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.columns import UnitColumns, find_column
from ddjax.io.tables.numbers import read_numbers
from ddjax.io.tables.table import Table, quoted, warn
from ddjax.io.tables.times import find_time_column, read_timing

_SAME_PERIOD = 0.05


class Run(NamedTuple):
    source: str
    signals: dict[str, Float[np.ndarray, "rows units _"]]
    dt: float | None


def read_run(table: Table, units: Sequence[UnitColumns], signals: str, time: str | None) -> Run:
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
    states = {column for unit in units for column in unit.signals["x"]}
    _report_missing(table, used, np.isnan(values), states if "x" in signals else set(used))

    dt = None
    if "x" in signals:
        column = find_column(table, time) if time else find_time_column(table, set(used))
        has_header_row = table.rows[0] > 1
        if column is None and has_header_row:
            warn(f"{table.source} has no time column `t`, so a lost sample would go unnoticed")
        breaks, dt = read_timing(table, column)
        values = np.insert(values, 1 + np.flatnonzero(breaks), np.nan, axis=0)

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
    return Run(table.source, arrays, dt)


def join_runs(runs: Sequence[Run]) -> Run:
    """The runs one after the other, with a row of NaN between them."""
    if len(runs) == 1:
        return runs[0]
    timed = [(run.source, run.dt) for run in runs if run.dt]
    for source, dt in timed:
        if abs(dt / timed[0][1] - 1) > _SAME_PERIOD:
            raise InputError(
                f"{source} is sampled every {dt:.4g} s and {timed[0][0]} every "
                f"{timed[0][1]:.4g} s; the runs of one design need one sampling period"
            )
    arrays = [list(run.signals.values()) for run in runs]
    columns = sum(array[0].size for array in arrays[0])
    limits.require_table("the joined log", sum(len(run[0]) for run in arrays), columns)
    signals = {}
    for signal, first in runs[0].signals.items():
        gap = np.full_like(first[:1], np.nan)
        parts = [part for run in runs for part in (run.signals[signal], gap)]
        signals[signal] = np.concatenate(parts[:-1])
    return Run(runs[0].source, signals, timed[0][1] if timed else None)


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
            "only the transitions that a missing value touches are dropped"
        )
