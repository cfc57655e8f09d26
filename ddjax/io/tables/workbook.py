"""Excel workbooks. Formulas are never evaluated: a cell counts with the value last saved in it."""

import datetime
import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables import grid
from ddjax.io.tables.grid import Row
from ddjax.io.tables.numbers import as_text
from ddjax.io.tables.table import Request, Table, key, listing, quoted, suggestion

_DAY = 86400
_FIRST_DATE = 61  # days; below it a number is a time that may have run past midnight


def read_workbook(source: str, content: bytes, request: Request, *, header: bool) -> Table:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        # openpyxl would round the cells of these formats to milliseconds, and has no option for it.
        book._date_formats = set()
        sheet = _sheet(source, book.worksheets, request, header)
        if len(book.worksheets) > 1:
            source = f"{source}, sheet {quoted(sheet.title)}"
        rows = _rows(source, sheet)
        if header:
            return grid.under_header(source, rows, request)
        return grid.without_header(source, rows)


def _sheet(source: str, sheets: list[Any], request: Request, header: bool) -> Any:
    """The sheet asked for, or else the one with the most wanted cells in a row."""
    if request.sheet is not None:
        for sheet in sheets:
            if key(sheet.title) == key(request.sheet):
                return sheet
        hint = suggestion(request.sheet, (sheet.title for sheet in sheets))
        raise InputError(f"{source} has no sheet {quoted(request.sheet)}{hint}")
    scores = [max(grid.matches(_rows(source, sheet), request), default=0) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores) > 0:
        remedy = "name yours under `sheets` in a description" if header else "keep one of them"
        titles = listing(sheet.title for sheet in best)
        raise InputError(f"{source}: the sheets {titles} all have {request.expected}; {remedy}")
    return best[0]


def _rows(source: str, sheet: Any) -> Iterator[Row]:
    def texts() -> Iterator[list[str]]:
        cells = 0
        sheet.reset_dimensions()  # some programs record a wrong extent
        for row in sheet.iter_rows():
            cells += 1 + len(row)
            limits.require(source, cells, limits.SHEET_CELLS, so_far=True)
            yield [_text(cell, sheet.parent.epoch) for cell in row]

    return grid.filled_rows(texts())


def _text(cell: Any, epoch: datetime.datetime) -> str:
    """A sheet keeps a time as a number of days, and only the cell's format tells so."""
    value = cell.value
    if type(value) not in (int, float) or not (kind := _time_kind(cell.number_format)):
        return as_text(value)
    if kind == "duration":
        return as_text(round(value * _DAY, 9))
    if 0 <= value < _FIRST_DATE:
        minutes, nanoseconds = divmod(round(value * _DAY * 1e9), 60 * 10**9)
        return f"{minutes // 60:02}:{minutes % 60:02}:{nanoseconds / 1e9:012.9f}"
    days, seconds = value // 1, value % 1 * _DAY
    # Beside a date, the number resolves about a microsecond.
    if abs(round(seconds, 5) - seconds) < 1.5e-6:
        seconds = round(seconds, 5)
    try:
        return str(epoch + datetime.timedelta(days, seconds))
    except OverflowError:
        return "#VALUE!"


@functools.lru_cache(256)
def _time_kind(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return ""
    return "duration" if is_timedelta_format(number_format) else "date"
