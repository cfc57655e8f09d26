"""Cells to numbers, with either decimal mark. What could mean two numbers is never guessed."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.io.tables.table import TEXT, Table, and_more, quoted, warn

_EMPTY = "- – — --- nan nat na n/a #n/a <na> null none \\n -nan(ind) nan(ind) 1.#qnan -1.#ind"
_OVERLOADS = "ol -ol ovl ovld ovf over +over -over overload overflow overrange burnout ∞ +∞ -∞"
MISSING = frozenset(["", *_EMPTY.split(), *_OVERLOADS.split()])

_OTHER = {".": ",", ",": "."}
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}(?P<group>[ '’.,])\d{3}(?:(?P=group)\d{3})*)([.,]\d*)?")
_TYPOGRAPHY = str.maketrans("−－＋．，", "--+.,", "\ufeff\u200b\u200e\u200f")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)")
# From netCDF's fill value over SCPI's 9.9E+37 and 9.91E+37 to the largest float32; a display full
# of nines; and the largest float64.
_HUGE = ((9.9e36, 3.41e38), (9.9e99, 1e100), (1.79e308, np.inf))
_LARGEST_READING = 1e30
_FILLS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0)
_FAR = 10


def read_numbers(table: Table, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
    """The columns as floats, with NaN for a missing value."""
    cells = with_numbers(table, columns).columns
    return np.column_stack([cells[column] for column in columns])


def with_numbers(table: Table, columns: Sequence[int]) -> Table:
    """The table with floats in these columns. One that has them already is not copied."""
    cells = list(table.columns)
    has_commas = table.delimiter == ";" or any(
        cells[i].dtype == TEXT and (np.strings.find(cells[i], ",") >= 0).any() for i in columns
    )
    reader = _CellReader(table)
    for column in columns:
        if (part := table.columns[column]).dtype.kind == "M":
            raise InputError(f"{table.place(0, column)} holds dates where numbers are needed")
        values = None if has_commas and part.dtype == TEXT else _cast(part)
        cells[column] = reader.read(column) if values is None else values
    reader.settle()
    for column in columns:
        for row in np.flatnonzero(np.isinf(cells[column]))[:1]:
            raise InputError(f"{table.place(row, column)}: the value is infinite")
    return replace(table, columns=cells)


def is_number(cell: str) -> bool:
    try:
        _parse(_plain(cell))
    except ValueError:
        return False
    return True


def as_text(value: Any) -> str:
    """A typed cell as text that reads back as the same number under either decimal mark."""
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if _TWO_WAYS.fullmatch(text) else text
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def as_column(numbers: np.ndarray) -> np.ndarray:
    """Floats, unless they would round whole numbers, as they do stamps in nanoseconds."""
    is_long = numbers.dtype.kind in "iu" and numbers.max(initial=0) > 2**53
    return numbers if is_long else numbers.astype(np.float64)


def _cast(cells: np.ndarray) -> np.ndarray | None:
    try:
        with np.errstate(over="ignore"):
            if cells.dtype.kind == "m":
                return cells / np.timedelta64(1, "s")
            return cells.astype(np.float64, copy=False)
    except ValueError:
        return None


class _CellReader:
    """Reads cell by cell, and leaves the likes of 1,234 until the others have shown their marks."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.decimal_marks: set[str] = set()
        self.group_marks: set[str] = set()
        self.pending: list[tuple[np.ndarray, int, int, str]] = []

    def read(self, column: int) -> np.ndarray:
        out = np.empty(len(self.table.rows))
        for row, cell in enumerate(self.table.columns[column].tolist()):
            text = _plain(cell)
            if text.lower() in MISSING:
                out[row] = math.nan
            elif _TWO_WAYS.fullmatch(text):
                self.pending.append((out, row, column, text))
            else:
                try:
                    out[row], decimal, group = _parse(text)
                except ValueError:
                    place = self.table.place(row, column)
                    raise InputError(f"{place}: {quoted(cell)} is not a number") from None
                self.decimal_marks.add(decimal)
                self.group_marks.add(group)
        return out

    def settle(self) -> None:
        shown = self.decimal_marks - {""} or {"," if self.table.delimiter == ";" else "."}
        for out, row, column, text in self.pending:
            mark = text[-4]
            if shown == {mark} and mark not in self.group_marks:
                out[row] = float(text.replace(mark, "."))
            elif shown == {_OTHER[mark]} and mark in self.group_marks:
                out[row] = float(text.replace(mark, ""))
            else:
                raise InputError(
                    f"{self.table.place(row, column)}: the mark in {quoted(text)} may separate "
                    f"decimals or thousands; write {text}0 or {text.replace(mark, '')}"
                )


def _plain(cell: str) -> str:
    if not cell.isascii():
        # Not NFKC, which would turn 10² into 102.
        spaces = (" " if unicodedata.category(c) == "Zs" else c for c in cell)
        cell = "".join(spaces).translate(_TYPOGRAPHY)
    return cell.strip()


def _parse(text: str) -> tuple[float, str, str]:
    """The number, its decimal mark and its thousands mark."""
    group = ""
    if grouped := _GROUPED.fullmatch(text):
        whole, group, fraction = grouped.groups("")
        if fraction.startswith(group):
            raise ValueError(text)
        text = whole.replace(group, "") + fraction
    decimal = "," if "," in text else "." if "." in text else _OTHER.get(group, "")
    text = text.replace(",", ".")
    try:
        return float(text), decimal, group
    except ValueError:
        return float(_FORTRAN_EXPONENT.sub("e", text)), decimal, group


def with_readings(table: Table, columns: Sequence[int]) -> Table:
    """The table with floats in these columns, and NaN where there is no reading."""
    table = with_numbers(table, columns)
    cells, remarks = list(table.columns), []
    for column in columns:
        if (marks := _marks(cells[column])).any():
            remarks.append((int(marks.argmax()), column, int(marks.sum())))
            cells[column] = np.where(marks, np.nan, cells[column])
    if remarks:
        row, column, _ = min(remarks)
        others = sum(count for _, _, count in remarks) - 1
        warn(
            f"{table.place(row, column)}: {table.columns[column][row]:g} marks an overload or a "
            f"lost reading, and is taken as a missing value{and_more(others)}"
        )
    return replace(table, columns=cells)


def _marks(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """A signal that diverges, or that ranges as far, may pass through such numbers by itself."""
    size = np.nan_to_num(np.abs(values))
    huge = np.logical_or.reduce([(low <= size) & (size <= high) for low, high in _HUGE])
    fills = np.isin(values, _FILLS)
    largest = size.max(where=~(huge | fills), initial=0.0)
    if largest > _LARGEST_READING:
        return np.zeros_like(huge)
    return huge | (fills & (size > _FAR * largest) & (largest > 0))
