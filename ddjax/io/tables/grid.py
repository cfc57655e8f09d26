"""From the rows of a text file or a sheet to a table: titles, empty rows and ragged rows."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.numbers import MISSING, is_number
from ddjax.io.tables.table import TEXT, Request, Table, listing, tidy, warn

Row: TypeAlias = tuple[int, list[str]]

HEADER_SEARCH_ROWS = 100
_CELLS_AT_ONCE = 200_000
_MOST_SUBTITLES = 3
_SELDOM_FILLED = re.compile(r"|comments?|notes?|remarks?|events?|markers?", re.IGNORECASE)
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
    below = first[position + 1 :]
    if delimiter == " " and below and len(header) != len(below[len(below) // 2][1]):
        header = _with_remarks(header)
    wanted = [i for i, name in enumerate(header) if request.wanted(name)]
    subtitles = _subtitles(source, below, wanted)
    below = below[len(subtitles) :]
    units = [tidy(cell) for cell in subtitles[0]] if subtitles else []
    if units and (units[0].startswith("#") or (delimiter == " " and len(units) != len(header))):
        units = []
    body: Iterator[Row] = itertools.chain(below, rows)
    # A sheet keeps each cell in its column, but text shifts when a delimiter is lost or added.
    if delimiter:
        needed = max(_filled_width(header, units, below), 1 + max(wanted, default=0))
        # Between spaces no cell can be empty, so nothing shows which one a short row lacks.
        needed = len(header) if delimiter == " " else needed
        body = _aligned(source, body, len(header), needed, delimiter)
    return replace(_stacked(source, header, body, delimiter), subtitles=units)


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


def _with_remarks(cells: list[str]) -> list[str]:
    """Titles such as `Time (s)`, put together again after a split at spaces."""
    titles = cells[:1]
    for cell in cells[1:]:
        if cell.startswith(("(", "[")) or re.search(r"[(\[][^)\]]*$", titles[-1]):
            titles[-1] += f" {cell}"
        else:
            titles.append(cell)
    return titles


def _subtitles(source: str, rows: Sequence[Row], wanted: list[int]) -> list[list[str]]:
    """The rows under the header that have words, such as Volt, in the place of the signals."""
    found = []
    for number, cells in rows[:-1][:_MOST_SUBTITLES]:
        own = [cells[i] for i in wanted if i < len(cells)]
        has_words = any(cell.strip().lower() not in MISSING for cell in own)
        if any(map(_STARTS_AS_NUMBER.match, own if has_words else cells)):
            break
        warn(f"{source}, row {number} holds no number for a signal and is taken as a header too")
        found.append(cells)
    return found


def _filled_width(header: list[str], subtitles: list[str], rows: Sequence[Row]) -> int:
    """How many cells a row must have. It may end before comments and an oscilloscope's settings."""
    for column in reversed(range(len(header))):
        cells = [cells[column] for _, cells in rows if len(cells) >= len(header)]
        is_text = bool(cells) and not any(map(is_number, cells))
        is_setting = column < len(subtitles) and is_number(subtitles[column])
        if not (is_text or is_setting or _SELDOM_FILLED.fullmatch(header[column])):
            return column + 1
    return 0


def _aligned(
    source: str, rows: Iterable[Row], width: int, needed: int, delimiter: str
) -> Iterator[Row]:
    """The rows whose cells surely lie under their names. The last may have been cut off."""
    has_data = False
    short = None
    for number, cells in rows:
        if len(cells) < needed and cells[0].lstrip().startswith(("#", "%", "//")):
            continue
        fault = None
        # A short row that ends in a comment, or an empty one, has left out some other cell.
        is_short = len(cells) < needed or (
            len(cells) == needed < width and not is_number(cells[-1])
        )
        if is_short or any(map(str.strip, cells[width:])):
            fault = f"{source}, row {number} has {len(cells)} cells, but the header has {width}"
        if is_short:
            short = short or fault
        elif short or fault:
            raise InputError(short or f"{fault}; if those are decimal commas, use semicolons")
        else:
            has_data = True
            yield number, cells
    if short and not has_data:
        raise InputError(f"{short}; put quotes around a title with {delimiter!r} in it")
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
