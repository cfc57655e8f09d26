"""CSV files that spreadsheets open unharmed."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

from ddjax.io.tables.table import FORMULA_STARTS


def as_cell(name: str) -> str:
    """A spreadsheet would run a cell such as =A1 as a formula. The readers drop the apostrophe."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) else name


def write_csv(file: BinaryIO, rows: Iterable[Sequence[Any]], names: Sequence[str] = ()) -> None:
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    # Quoted, a name cannot be split into a formula where cells end at semicolons or tabs.
    plain = not any(mark in name for name in names for mark in ";\t")
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
        csv.writer(text, lineterminator="\n", quoting=quoting).writerows(rows)
    finally:
        text.detach()
