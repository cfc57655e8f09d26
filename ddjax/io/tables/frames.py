"""pandas DataFrames, and Parquet files by way of them."""

from typing import Any

import numpy as np

from ddjax.io import limits
from ddjax.io.tables.numbers import as_text
from ddjax.io.tables.table import TEXT, Table, tidy


def read_parquet(source: str, content: bytes) -> Table:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    about = file.metadata
    limits.require_table(source, about.num_rows, about.num_columns)
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.require(source, size, limits.UNPACKED_BYTES)
    return read_frame(source, file.read().to_pandas())


def read_frame(source: str, frame: Any) -> Table:
    """The index becomes the last column, so that rows which were filtered out show as gaps."""
    limits.require_table(source, *frame.shape)
    header = [_name(label) for label in frame.columns]
    columns = [_column(series) for _, series in frame.items()]
    kind = frame.index.dtype.kind
    if frame.index.nlevels == 1 and (frame.index.name is not None or kind in "iufmM"):
        unnamed = "time" if kind in "fmM" else "index"
        header.append(unnamed if frame.index.name is None else _name(frame.index.name))
        columns.append(_column(frame.index.to_series()))
    return Table(source, header, columns, np.arange(1, len(frame) + 1))


def _name(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(filter(None, (tidy(str(part)) for part in parts)))


def _column(series: Any) -> np.ndarray:
    kind = series.dtype.kind
    if kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    if kind == "m":
        return series.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if kind == "M":
        return (series if series.dt.tz is None else series.dt.tz_convert(None)).to_numpy()
    return np.array([as_text(value) for value in series], TEXT)
