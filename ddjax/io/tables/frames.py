"""pandas DataFrames."""

from typing import Any

import numpy as np

from ddjax.io import limits
from ddjax.io.tables.numbers import as_column, as_text
from ddjax.io.tables.table import TEXT, Table, tidy


def read_frame(source: str, frame: Any) -> Table:
    """The index becomes the last column, so that rows which were filtered out show as gaps."""
    limits.require_table(source, *frame.shape)
    header = [column_name(label) for label in frame.columns]
    columns = [_column(series) for _, series in frame.items()]
    kind = frame.index.dtype.kind
    # The numbers that pandas gives the rows by default say nothing about lost samples.
    is_telling = kind in "fmM" or (kind in "iu" and (np.diff(frame.index) != 1).any())
    if frame.index.nlevels > 1:
        header += (column_name(name or "") for name in frame.index.names)
        columns += (_column(level) for _, level in frame.index.to_frame(index=False).items())
    elif frame.index.name is not None or is_telling:
        unnamed = "time" if kind in "fmM" else "index"
        header.append(unnamed if frame.index.name is None else column_name(frame.index.name))
        columns.append(_column(frame.index.to_series()))
    return Table(source, header, columns, np.arange(1, len(frame) + 1))


def column_name(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(filter(None, (tidy(str(part)) for part in parts)))


def _column(series: Any) -> np.ndarray:
    kind = series.dtype.kind
    if kind in "iu" and not series.hasnans:
        return as_column(series.to_numpy(f"{kind}8"))
    if kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    if kind == "m":
        return series.to_numpy("m8[ns]")
    if kind == "M":
        return (series if series.dt.tz is None else series.dt.tz_convert(None)).to_numpy()
    return np.array([as_text(value) for value in series], TEXT)
