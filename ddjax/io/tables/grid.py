"""From the rows of a text file or a sheet to a table: titles, empty rows and ragged rows."""

import contextlib
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.numbers import MISSING, as_text, is_number, with_numbers
from ddjax.io.tables.table import TEXT, Request, Table, key, listing, tidy, warn
from ddjax.io.tables.time_names import first_text, looks_like_time, time_name
from ddjax.text import counted

Row: TypeAlias = tuple[int, list[str]]

# Python's strings take several times the memory of NumPy's, so few are kept at once.
_CELLS_AT_ONCE = 200_000
_FEWEST_ROWS = 100
HEADER_SEARCH_ROWS = 100
HEADER_MARKS = "#% "
"""What numpy.savetxt, MATLAB and ROS put before a header."""
VALUE_TITLE = re.compile(r"_?(values?|val|wert|reading|result|state|mean|data)([(\[].*)?")
"""The column that holds the numbers of all signals in a long table."""
_MOST_SUBTITLES = 3
_UNIT_TITLE = re.compile(r"(unit|node|device|agent|zone|source|)_?(id|name|)")
_SELDOM_FILLED = re.compile(r"|comments?|notes?|remarks?|events?|markers?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d(?!/\D)")


def stacked(
    source: str, header: list[str], rows: Iterator[Row], delimiter: str, request: Request | None
) -> Table:
    """`request` is that of a log, and tells which columns hold numbers."""
    width, numbers = len(header), array("q")
    size = max(_FEWEST_ROWS, _CELLS_AT_ONCE // width)
    columns, groups = [_Column() for _ in header], None
    while chunk := list(itertools.islice(rows, size)):
        chunk_lines = [number for number, _ in chunk]
        numbers.extend(chunk_lines)
        limits.require_table(source, len(numbers), width, so_far=True)
        cells = np.array([row[:width] + [""] * (width - len(row)) for _, row in chunk], TEXT)
        block = Table(source, header, list(cells.T), np.array(chunk_lines), delimiter)
        if groups is None:
            groups = _numeric(block, request) if request and len(chunk) == size else []
        for column, part in zip(columns, _with_floats(block, groups), strict=True):
            column.add(part)
    whole = [column.whole() for column in columns]
    return Table(source, header, whole, np.array(numbers, int), delimiter)


def _numeric(block: Table, request: Request) -> list[list[int]]:
    """The columns that are read together. Times stay text, since all their digits count."""
    signals, others = [], []
    for i, (title, cells) in enumerate(zip(block.header, block.columns, strict=True)):
        is_signal = request.wanted(title) and not key(request.time or "\0").endswith(key(title))
        if is_number(first_text(cells) or "0"):
            if is_signal:
                signals.append(i)
            elif i and not (request.wanted(title) or looks_like_time(title)):
                others.append([i])
    return [signals, *others]


def _with_floats(block: Table, groups: list[list[int]]) -> list[np.ndarray]:
    """What is no number stays text, and is an error only if the column is used."""
    columns = list(block.columns)
    for group in groups:
        selected = replace(block, header=[""] * len(group), columns=[columns[i] for i in group])
        with contextlib.suppress(InputError):
            for i, values in zip(
                group, with_numbers(selected, range(len(group))).columns, strict=True
            ):
                columns[i] = values
    return columns


class _Column:
    """Floats for as long as every block has them, and text from then on."""

    def __init__(self) -> None:
        self.floats = array("d")
        self.texts: list[np.ndarray] = []

    def add(self, part: np.ndarray) -> None:
        if part.dtype != TEXT and not self.texts:
            self.floats.frombytes(part.tobytes())
            return
        if self.floats:
            self.texts, self.floats = [_as_texts(np.frombuffer(self.floats))], array("d")
        self.texts.append(part.copy() if part.dtype == TEXT else _as_texts(part))

    def whole(self) -> np.ndarray:
        if self.floats:
            return np.frombuffer(self.floats)
        texts, self.texts = self.texts, []
        return np.concatenate([np.empty(0, TEXT), *texts])


def _as_texts(values: np.ndarray) -> np.ndarray:
    return np.array(list(map(as_text, values.tolist())), TEXT)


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
    header[0] = header[0].lstrip(HEADER_MARKS)
    if delimiter == " " and not header[0]:
        del header[0]
    below = first[position + 1 :]
    if delimiter == " " and below and len(header) != len(below[len(below) // 2][1]):
        header = _with_remarks(header)
    wanted = [i for i, name in enumerate(header) if request.wanted(name)]
    is_long = request.is_log and len(wanted) < 2
    subtitles = [] if is_long else _subtitles(source, below, wanted)
    below = below[len(subtitles) :]
    units = [tidy(cell) for cell in subtitles[0]] if subtitles else []
    if units and units[0].startswith("#"):
        is_comment = delimiter == " " or len(units) != len(header)
        units = [] if is_comment else [units[0].lstrip(HEADER_MARKS), *units[1:]]
    if delimiter == " " and len(units) != len(header):
        units = []
    body: Iterator[Row] = itertools.chain(below, rows)
    if is_long:  # InfluxDB repeats its annotations and its header for each kind of series
        body = (row for row in body if row[1] != first[position][1] and row[1][0][:1] != "#")
    # A sheet keeps each cell in its column, but text shifts when a delimiter is lost or added.
    if delimiter:
        needed = max(_filled_width(header, units, below), 1 + max(wanted, default=0))
        # Between spaces no cell can be empty, so nothing shows which one a short row lacks.
        needed = len(header) if delimiter == " " else needed
        body = _aligned(source, body, len(header), needed, delimiter)
    table = stacked(source, header, body, delimiter, request if request.is_log else None)
    preamble = "\n".join(" ".join(cells) for _, cells in first[:position])
    return replace(table, subtitles=units, preamble=preamble)


def without_header(source: str, rows: Iterator[Row], delimiter: str = "") -> Table:
    """All the rows, for a caller that looks for the header itself."""
    first = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    width = max((len(cells) for _, cells in first), default=0)
    return stacked(source, [""] * (width + 1), itertools.chain(first, rows), delimiter, None)


def _header_position(source: str, first: Sequence[Row], request: Request) -> int:
    if not first:
        raise InputError(f"{source} is empty")
    counts = matches(first, request)
    if request.is_log and max(counts) < 2:
        for position, (_, cells) in enumerate(first):
            if _heads_long_table(cells, request, has_names=sum(counts[position + 1 :]) > 1):
                return position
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


def _heads_long_table(cells: list[str], request: Request, *, has_names: bool) -> bool:
    """A time, and then names with their values, or units with the likes of x1 and u1."""
    if len(cells) < 3 or any(map(is_number, cells)):
        return False
    has_values = any(VALUE_TITLE.fullmatch(key(cell)) for cell in cells)
    has_signals = sum(request.wanted(f"unit.{cell}") for cell in cells) > 1 and any(
        _UNIT_TITLE.fullmatch(key(cell)) for cell in cells
    )
    has_time = any(time_name(cell) or key(cell) == key(request.time or "\0") for cell in cells)
    return has_time and (has_names or has_values or has_signals)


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
    subtitles = []
    for number, cells in rows[:-1][:_MOST_SUBTITLES]:
        wanted_cells = [cells[i] for i in wanted if i < len(cells)]
        has_words = any(cell.strip().lower() not in MISSING for cell in wanted_cells)
        if any(map(_STARTS_AS_NUMBER.match, wanted_cells if has_words else cells)):
            break
        warn(f"{source}, row {number} holds no number for a signal and is taken as a header too")
        subtitles.append(cells)
    return subtitles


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
            held = counted(len(cells), "cell")
            fault = f"{source}, row {number} has {held}, but the header has {width}"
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
