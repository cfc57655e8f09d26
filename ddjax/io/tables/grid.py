"""From the rows of a text file or a sheet to a table: titles, empty rows and ragged rows."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.table import TEXT, Request, Table, listing, tidy, warn

Row: TypeAlias = tuple[int, list[str]]

HEADER_SEARCH_ROWS = 100
_CELLS_AT_ONCE = 200_000
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d(?!/\D)")


def filled_rows(rows: Iterable[list[str]]) -> Iterator[Row]:
    """The rows that hold anything, numbered from 1 among all rows."""
    return ((number, cells) for number, cells in enumerate(rows, 1) if any(map(str.strip, cells)))


def matches(rows: Iterable[Row], request: Request) -> list[int]:
    """How many wanted cells each of the first rows has."""
    counts = []
    for _, cells in itertools.islice(rows, HEADER_SEARCH_ROWS):
        counts.append(sum(map(request.wanted, cells)))
        if counts[-1] > HEADER_SEARCH_ROWS:
            break
    return counts


def under_header(source: str, rows: Iterator[Row], request: Request, delimiter: str = "") -> Table:
    """The table below the row that has the most wanted cells."""
    first = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    position = _header_position(source, first, request)
    header = [tidy(cell) for cell in first[position][1]]
    header[0] = header[0].lstrip("#% ")  # as numpy.savetxt and MATLAB mark a header
    if delimiter == " " and not header[0]:
        del header[0]
    needed = 1 + max((i for i, name in enumerate(header) if request.wanted(name)), default=0)
    body: Iterator[Row]
    body = itertools.chain(_without_units_row(source, first[position + 1 :]), rows)
    # A sheet keeps each cell in its column, but text shifts when a delimiter is lost or added.
    body = _aligned(source, body, len(header), needed) if delimiter else body
    return _stacked(source, header, body, delimiter)


def without_header(source: str, rows: Iterator[Row], delimiter: str = "") -> Table:
    """All the rows, for a caller that looks for the header itself."""
    first = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    width = max((len(cells) for _, cells in first), default=0)
    return _stacked(source, [""] * (width + 1), itertools.chain(first, rows), delimiter)


def _header_position(source: str, first: Sequence[Row], request: Request) -> int:
    if not first:
        raise InputError(f"{source} is empty")
    counts = matches(first, request)
    if max(counts) == 1 and sum(counts) > 2:
        row = first[counts.index(1)][0]
        raise InputError(
            f"{source}, row {row}: the signals' names run down a column, so the table is "
            "transposed; it needs one column for each signal and one row for each sample"
        )
    if max(counts) == 0:
        row, cells = max(first, key=lambda row: len(row[1]))
        raise InputError(
            f"{source} has no header with {request.expected}; "
            f"row {row} holds {listing(map(tidy, cells))}"
        )
    return counts.index(max(counts))


def _without_units_row(source: str, rows: Sequence[Row]) -> Sequence[Row]:
    if len(rows) > 1 and not any(map(_STARTS_AS_NUMBER.match, rows[0][1])):
        warn(f"{source}, row {rows[0][0]} holds no number and is taken as part of the header")
        return rows[1:]
    return rows


def _aligned(source: str, rows: Iterable[Row], width: int, needed: int) -> Iterator[Row]:
    """The rows whose cells surely lie under their names. The last may have been cut off."""
    short = None
    for number, cells in rows:
        if len(cells) < needed and cells[0].lstrip().startswith(("#", "%", "//")):
            continue
        fault = None
        if len(cells) < needed or any(map(str.strip, cells[width:])):
            fault = f"{source}, row {number} has {len(cells)} cells, but the header has {width}"
        if len(cells) < needed:
            short = short or fault
        elif short or fault:
            raise InputError(short or f"{fault}; if those are decimal commas, use semicolons")
        else:
            yield number, cells
    if short:
        warn(f"{short}; the table is taken to end above it")


def _stacked(source: str, header: list[str], rows: Iterator[Row], delimiter: str) -> Table:
    """Python strings take several times the memory of NumPy's, so few are kept at once."""
    width = len(header)
    numbers: list[int] = []
    blocks: list[np.ndarray] = [np.empty((0, width), TEXT)]
    while chunk := list(itertools.islice(rows, 1 + _CELLS_AT_ONCE // width)):
        numbers += (number for number, _ in chunk)
        limits.require_table(source, len(numbers), width, so_far=True)
        padded = [cells[:width] + [""] * (width - len(cells)) for _, cells in chunk]
        blocks.append(np.array(padded, TEXT))
    return Table(source, header, list(np.concatenate(blocks).T), np.array(numbers), delimiter)
