"""CSV, TSV and their relatives, through the standard library, which starts at once."""

import collections
import csv
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

from ddjax import progress
from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables import grid
from ddjax.io.tables.encoding import TextFile
from ddjax.io.tables.grid import Row
from ddjax.io.tables.table import Request, Table, chosen_step, listing, warn
from ddjax.native.machine import require_room

_DELIMITERS = (",", ";", "\t", "|", " ")
_STARTS_WITH_NUMBER = re.compile(r'^[ "]*[-+]?\d', re.MULTILINE)
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
# LTspice puts such a line above each run: Step Information: R=1K  (Run: 2/3)
_STEP_MARK = "Step Information:"
_STEP = re.compile(rf"{_STEP_MARK}([^\n(]{{0,200}})")


def read_text(source: str, file: BinaryIO, request: Request, *, header: bool) -> Table:
    text = TextFile(source, file, request.encoding, request.words)
    counts: collections.Counter[str] = collections.Counter()
    labels: list[str] = []
    for piece in text.pieces():
        counts.update({mark: piece.count(mark) for mark in (*_DELIMITERS, "\n")})
        limits.require(source, counts["\n"], limits.LINES, so_far=True)
        if _STEP_MARK in piece:
            labels += (match[1].strip() for match in map(_STEP.match, piece.split("\n")) if match)
    step = chosen_step(source, labels, request.step)
    if counts["\n"] > limits.SAMPLES.most + grid.HEADER_SEARCH_ROWS and not labels:
        # Counting is far quicker than reading up to the limit.
        filled = sum(len(_STARTS_WITH_NUMBER.findall(piece)) for piece in text.pieces())
        limits.require(source, filled - grid.HEADER_SEARCH_ROWS, limits.SAMPLES, so_far=True)

    def lines() -> Iterator[str]:
        every = (line for piece in text.pieces() for line in _LINE.findall(piece))
        return _of_step(every, step) if labels else every

    delimiter = _delimiter(source, lines, [mark for mark in _DELIMITERS if counts[mark]], request)
    if delimiter != " ":
        limits.require(source, counts["\n"] + counts[delimiter], limits.VALUES)
        require_room(f"reading {source}", 16 * counts[delimiter] / max(len(labels), 1))
    with progress.step(f"reading {source}", counts["\n"]) as reading:

        def counted() -> Iterator[Row]:
            for row in _rows(source, lines(), delimiter):
                reading.done = row[0]
                yield row

        if not header:
            return grid.without_header(source, counted(), delimiter)
        table = grid.under_header(source, counted(), request, delimiter)
    unsure = [name for name in table.header if not name.isascii() and request.wanted(name)]
    if text.guess and unsure:
        warn(
            f"{source} is not Unicode and was read as {text.guess}, with names such as "
            f"{listing(unsure[:1])}; if that is wrong, save it as UTF-8 or set `encoding` in a "
            "description"
        )
    return table


def _of_step(lines: Iterator[str], step: int) -> Iterator[str]:
    """The header and one run. Other lines are left empty, so that the rows keep their numbers."""
    current = -1
    for line in lines:
        current += (is_mark := line.startswith(_STEP_MARK))
        yield line if current in (-1, step) and not is_mark else "\n"


def _delimiter(
    source: str, lines: Callable[[], Iterator[str]], present: list[str], request: Request
) -> str:
    """The one that splits the most wanted cells out of a single row."""

    def score(delimiter: str) -> tuple[int, int]:
        try:
            best_match = max(grid.matches(_rows(source, lines(), delimiter), request), default=0)
        except InputError:
            best_match = 0
        return best_match, 0 if delimiter == " " else next(lines(), "").count(delimiter)

    return max(present, key=score) if len(present) > 1 else next(iter(present), ",")


def _rows(source: str, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    # Strict, because a quote that is never closed would swallow the rest of the file unseen.
    reader = csv.reader(_unpadded(lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in grid.filled_rows(reader):
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{source}, row {number + 1}: a cell is too long or its quotes are unbalanced ({error})"
        ) from None


def _unpadded(lines: Iterator[str]) -> Iterator[str]:
    """Without the spaces between a closing quote and the delimiter, which csv refuses."""
    return (re.sub(r'" +(?=[,;\t|\n]|$)', '"', line) if '" ' in line else line for line in lines)
