"""pandas DataFrames and Parquet files.

A small Parquet file can unfold into gigabytes, so only the needed columns are read.
"""

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ddjax.io import limits
from ddjax.io.tables.numbers import as_column, as_text
from ddjax.io.tables.table import TEXT, Request, Table, quoted, tidy
from ddjax.io.tables.time_names import holds_dates, looks_like_time

_ROWS_AT_ONCE = 65_536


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


def read_parquet(source: str, content: bytes, request: Request, *, header: bool) -> Table:
    import pyarrow as pa

    file = _File(source, content)
    about = file.schema.pandas_metadata or {}
    has_levels = len(about.get("column_indexes", ())) > 1
    needed, left_out = [], {}
    # In a long table the names of the signals are cells, in whichever column.
    is_long = sum(map(request.wanted, file.schema.names)) < 2 and not has_levels
    for field in file.schema:
        name = field.name
        title = column_name(ast.literal_eval(name) if has_levels and name[:1] == "(" else name)
        if pa.types.is_nested(field.type) or pa.types.is_fixed_size_binary(field.type):
            left_out[title] = f"holds {field.type}; give each channel a column of numbers"
        elif (
            not header
            or is_long
            or request.wanted(title)
            or (name not in file.texts and request.welcome(title))
            or looks_like_time(title)
            or name in about.get("index_columns", ())
            or pa.types.is_timestamp(field.type)
            or (name in file.texts and holds_dates(file.first_cells(name)))
        ):
            needed.append(name)
        else:
            left_out[title] = ""
    limits.require_table(source, file.rows, len(needed))
    batches = list(file.batches(needed, _ROWS_AT_ONCE)) if needed else []
    schema = batches[0].schema if batches else pa.schema(map(file.schema.field, needed))
    table = pa.Table.from_batches(batches, schema).replace_schema_metadata(file.schema.metadata)
    return replace(read_frame(source, table.to_pandas()), left_out=left_out)


class _File:
    """Text is read as a dictionary, whose decoded size is known before it is decoded."""

    def __init__(self, source: str, content: bytes) -> None:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        plain = ParquetFile(pa.BufferReader(content))
        about = plain.metadata
        self.source, self.schema, self.rows = source, plain.schema_arrow, about.num_rows
        self.sizes = dict.fromkeys(self.schema.names, 0)
        self.texts: set[str] = set()
        self.prefixed: set[str] = set()
        for group in map(about.row_group, range(about.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                if (name := chunk.path_in_schema) in self.sizes:
                    self.sizes[name] += chunk.total_uncompressed_size
                    if chunk.physical_type == "BYTE_ARRAY":
                        self.texts.add(name)
                        if any(way.startswith("DELTA") for way in chunk.encodings):
                            self.prefixed.add(name)
        coded = sorted(self.texts - self.prefixed)
        self.file = ParquetFile(pa.BufferReader(content), read_dictionary=coded)

    def first_cells(self, name: str) -> np.ndarray:
        if self.sizes[name] > limits.TEXT_BYTES.most // 3:
            return np.array([], TEXT)
        batch = next(self.file.iter_batches(3, columns=[name]), None)
        cells = [] if batch is None else batch.column(0).to_pylist()
        return np.array([as_text(cell)[:100] for cell in cells], TEXT)

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        limits.require(self.source, sum(map(self.sizes.__getitem__, names)), limits.UNPACKED_BYTES)
        # Text that is stored by its differences has no dictionary, but no cell exceeds its column.
        longest = sum(self.sizes[name] for name in self.prefixed.intersection(names))
        rows = max(1, min(rows, limits.TEXT_BYTES.most // (1 + longest)))
        size = 0
        for batch in self.file.iter_batches(rows, columns=names):
            for name, cells in zip(batch.schema.names, batch.columns, strict=True):
                if name in self.texts:
                    size += _decoded_size(cells)
                    owner = f"{self.source}, with column {quoted(name)},"
                    limits.require(owner, size, limits.TEXT_BYTES, so_far=True)
            yield batch


def _decoded_size(cells: Any) -> int:
    import pyarrow.compute as pc

    if not hasattr(cells, "dictionary"):
        return cells.nbytes
    return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
