"""Rows of text into columns. The numbers of a long log are kept as floats, a block at a time."""

import contextlib
import itertools
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.numbers import as_text, is_number, with_numbers
from ddjax.io.tables.table import TEXT, Request, Table, key
from ddjax.io.tables.time_names import first_text, looks_like_time

Row: TypeAlias = tuple[int, list[str]]

# Python's strings take several times the memory of NumPy's, so few are kept at once.
_CELLS_AT_ONCE = 200_000
_FEWEST_ROWS = 100


def stacked(
    source: str, header: list[str], rows: Iterator[Row], delimiter: str, request: Request | None
) -> Table:
    """`request` is that of a log, and tells which columns hold numbers."""
    width, numbers = len(header), array("q")
    size = max(_FEWEST_ROWS, _CELLS_AT_ONCE // width)
    columns, groups = [_Column() for _ in header], None
    while chunk := list(itertools.islice(rows, size)):
        own = [number for number, _ in chunk]
        numbers.extend(own)
        limits.require_table(source, len(numbers), width, so_far=True)
        cells = np.array([row[:width] + [""] * (width - len(row)) for _, row in chunk], TEXT)
        block = Table(source, header, list(cells.T), np.array(own), delimiter)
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
        own = replace(block, header=[""] * len(group), columns=[columns[i] for i in group])
        with contextlib.suppress(InputError):
            for i, values in zip(group, with_numbers(own, range(len(group))).columns, strict=True):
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
