"""The numbers that instruments and databases write in the place of a reading."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from ddjax.io.tables.numbers import with_numbers
from ddjax.io.tables.table import Table, and_more, warn

# From netCDF's fill value over SCPI's 9.9E+37 and 9.91E+37 to the largest float32; a display full
# of nines; and the largest float64.
_HUGE = ((9.9e36, 3.41e38), (9.9e99, 1e100), (1.79e308, np.inf))
_LARGEST_READING = 1e30
_FILLS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0)
_FAR = 10


def with_readings(table: Table, columns: Sequence[int]) -> Table:
    """The table with floats in these columns, and NaN where there is no reading."""
    table = with_numbers(table, columns)
    cells, found = list(table.columns), []
    for column in columns:
        if (marks := _marks(cells[column])).any():
            found.append((int(marks.argmax()), column, int(marks.sum())))
            cells[column] = np.where(marks, np.nan, cells[column])
    if found:
        row, column, _ = min(found)
        others = sum(count for _, _, count in found) - 1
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
