"""CSV, TSV and their relatives, through the standard library, which starts at once."""

import csv
import re
from collections.abc import Iterator

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables import grid
from ddjax.io.tables.encoding import decode
from ddjax.io.tables.table import Request, Table, listing, warn

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def read_text(source: str, content: bytes, request: Request, *, header: bool) -> Table:
    text, guess = decode(source, content, request.encoding, request.words)
    delimiter = _delimiter(source, text, request)
    lines = text.count("\n")
    limits.require(source, lines, limits.LINES)
    if delimiter != " ":
        limits.require(source, lines + text.count(delimiter), limits.VALUES)
    rows = _rows(source, text, delimiter)
    if not header:
        return grid.without_header(source, rows, delimiter)
    table = grid.under_header(source, rows, request, delimiter)
    unsure = [name for name in table.header if not name.isascii() and request.wanted(name)]
    if guess and unsure:
        warn(
            f"{source} is not Unicode and was read as {guess}, with names such as "
            f"{listing(unsure[:1])}; if that is wrong, save it as UTF-8 or set `encoding` in a "
            "description"
        )
    return table


def _delimiter(source: str, text: str, request: Request) -> str:
    """The one that splits the most wanted cells out of a single row."""

    def score(delimiter: str) -> tuple[int, int]:
        try:
            found = max(grid.matches(_rows(source, text, delimiter), request), default=0)
        except InputError:
            found = 0
        return found, 0 if delimiter == " " else text.count(delimiter, 0, text.find("\n"))

    present = [mark for mark in _DELIMITERS if mark in text] or [","]
    return present[0] if len(present) == 1 else max(present, key=score)


def _rows(source: str, text: str, delimiter: str) -> Iterator[grid.Row]:
    lines: Iterator[str] = (line.group() for line in _LINE.finditer(text))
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
