"""Tables with a row for each signal and time, or for each unit and time, as databases write."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.clocks import most_telling
from ddjax.io.logs.columns import find_columns
from ddjax.io.tables.grid import VALUE_TITLE
from ddjax.io.tables.numbers import as_text, with_readings
from ddjax.io.tables.table import TEXT, Request, Table, key, listing, quoted, tidy
from ddjax.io.tables.time_names import holds_dates
from ddjax.io.tables.times import holds_numbers, read_times

_MOST_LABELS = 8


class _Labels(NamedTuple):
    """The distinct cells of a column, and which of them each row has."""

    names: list[str]
    codes: np.ndarray


class _Series(NamedTuple):
    """For each label and each column of values, the title that it gets, if it is needed."""

    labels: _Labels
    titles: dict[tuple[int, int], str]


def widened(table: Table, request: Request) -> Table:
    """A long table with a column for each signal. Any other table is returned as it is."""
    if sum(map(request.wanted, table.header)) > 1 or len(table.header) < 3 or len(table.rows) < 2:
        return table
    everything = range(len(table.header))
    time = find_columns(table, request.time)[0] if request.time else most_telling(table, everything)
    if time is None:
        return table
    readings = _readings(table, request, time)
    series = max(
        readings, key=lambda one: sum(map(request.wanted, one.titles.values())), default=None
    )
    if series is None or not any(map(request.wanted, series.titles.values())):
        return table
    kept = np.isin(series.labels.codes, [label for label, _ in series.titles])
    codes, table = series.labels.codes[kept], table.take(kept)
    table = with_readings(table, sorted({column for _, column in series.titles}))
    first, instants = _instants(table, time)
    limits.require_table(table.source, len(first), len(series.titles))
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(series.labels.names) + 1))
    columns = [table.columns[time][first]]
    for (label, column), title in series.titles.items():
        rows = order[starts[label] : starts[label + 1]]
        values, wide = table.columns[column][rows], np.full(len(first), np.nan)
        wide[instants[rows]] = values
        for row in rows[(wide[instants[rows]] != values) & ~np.isnan(values)][:1]:
            raise InputError(
                f"{table.place(row, column)}: {quoted(title)} has another value at the same time, "
                f"{quoted(as_text(table.columns[time][row]))}; export one run of one source"
            )
        columns.append(wide)
    header = [table.header[time], *series.titles.values()]
    subtitles = table.subtitles[time : time + 1]
    return Table(table.source, header, columns, table.rows[first], table.delimiter, subtitles)


def _readings(table: Table, request: Request, time: int) -> Iterator[_Series]:
    """Each way to name the signals: by one label, by two, or by a label and a column's title."""
    others = [i for i in range(len(table.header)) if i != time]
    values = [i for i in others if VALUE_TITLE.fullmatch(key(table.header[i]))]
    # Beside `value`, a column called `state` or `result` is a quality or a query's name.
    values = [i for i in values if "val" in key(table.header[i])] or values
    numeric = [i for i in others if holds_numbers(table.columns[i]) and _varies(table.columns[i])]
    values = values or numeric
    texts = [i for i in others if table.columns[i].dtype == TEXT and i not in values]
    texts = [i for i in texts if not (holds_dates(table.columns[i]) or i in numeric)]
    labels = {
        i: in_column for i in texts[:_MOST_LABELS] if (in_column := _labels(table.columns[i]))
    }

    def series(in_column: _Labels, titles: Iterator[tuple[int, int, str]]) -> _Series:
        needed = (t for t in titles if request.wanted(t[2]) or request.welcome(t[2]))
        return _Series(in_column, {(label, column): title for label, column, title in needed})

    pairs = itertools.starmap(_joined, itertools.permutations(labels.values(), 2))
    for in_column in itertools.chain(labels.values(), pairs) if values else ():
        joined = series(in_column, ((k, values[0], name) for k, name in enumerate(in_column.names)))
        if joined.titles and len(values) > 1:
            titles = listing(table.header[i] for i in values)
            raise InputError(
                f"{table.source}: each of {titles} may hold the values; name one `value`"
            )
        yield joined
    for i in labels:
        cells = itertools.product(enumerate(labels[i].names), (k for k in others if k != i))
        yield series(labels[i], ((k, c, f"{name}.{table.header[c]}") for (k, name), c in cells))


def _varies(cells: np.ndarray) -> bool:
    return bool((cells[:1000] != cells[0]).any())


def _labels(cells: np.ndarray) -> _Labels | None:
    """None if most cells differ, as numbers and free text do."""
    known: dict[str, int] = {}
    codes = np.empty(len(cells), int)
    for row, cell in enumerate(cells):
        codes[row] = known.setdefault(cell.strip(), len(known))
        if len(known) > min(len(cells) // 2, limits.UNITS.most):
            return None
    return _Labels(list(map(tidy, known)), codes)


def _joined(first: _Labels, second: _Labels) -> _Labels:
    count = len(second.names)
    pairs, codes = np.unique(first.codes * count + second.codes, return_inverse=True)
    return _Labels([f"{first.names[k // count]}.{second.names[k % count]}" for k in pairs], codes)


def _instants(table: Table, time: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each instant, in order of time, and the instant of each row."""
    known: dict[object, int] = {}
    codes = np.array([known.setdefault(cell, len(known)) for cell in table.columns[time]])
    first = np.unique(codes, return_index=True)[1]
    with warnings.catch_warnings(action="ignore"):  # they come again for the wide table
        elapsed = read_times(table.take(first), time).elapsed
    for row in first[np.isnan(elapsed)][:1]:
        raise InputError(f"{table.place(row, time)}: the time is missing")
    _, earliest, instants = np.unique(elapsed, return_index=True, return_inverse=True)
    return first[earliest], instants[codes]
