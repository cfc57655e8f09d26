"""Any supported source as a table. A file's first bytes tell its format, whatever its name."""

import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

from ddjax.errors import DdjaxError, InputError
from ddjax.io import limits
from ddjax.io.files import PathLike, opened
from ddjax.io.tables import arrays
from ddjax.io.tables.frames import read_frame, read_parquet
from ddjax.io.tables.matlab import is_matlab, read_matlab
from ddjax.io.tables.matlab_hdf5 import FROM_OCTAVE
from ddjax.io.tables.spice import is_spice, read_spice
from ddjax.io.tables.table import Request, Table
from ddjax.io.tables.text import read_text
from ddjax.io.tables.workbook import read_workbook

_HEAD = 2**16
_VARIABLE_READERS = {"NumPy": arrays.read_npz, "MATLAB": read_matlab}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old .xls or a password-protected workbook; save it as plain .xlsx",
    b"Octave-1-": FROM_OCTAVE,
    b"\x93NUMPY": "is a single array without a name; save the signals with numpy.savez",
    b"\x1f\x8b": "is compressed; unpack it first",
    b"\x80\x04\x95": "is a pickle, which is never loaded; save it as CSV or Parquet",
    b"\x80\x05\x95": "is a pickle, which is never loaded; save it as CSV or Parquet",
}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "iloc")


def read_table(source: Any, request: Request, *, header: bool = True) -> Table:
    """A file, a DataFrame or a mapping of arrays. Edge lists are read without `header`."""
    if is_frame(source):
        return read_frame("the DataFrame", source)
    if isinstance(source, Mapping):
        name = "the arrays"
        return _from_variables(name, arrays.as_variables(name, source), request, header)
    if not is_path(source):
        kind = type(source).__name__
        raise InputError(f"a log is a path, a DataFrame or a dict of named arrays; got {kind}")
    with opened(source) as file:
        return _read_file(os.fspath(source), file, request, header)


def read_variables(path: PathLike) -> arrays.Variables:
    """The arrays in an .npz or .mat file."""
    name = os.fspath(path)
    with opened(path) as file:
        if (kind := _format(name, file)) not in _VARIABLE_READERS:
            raise InputError(f"{name} is not an .npz or .mat file")
        content = _whole(file)
    with _damaged(name, kind):
        return _VARIABLE_READERS[kind](name, content)


def _read_file(name: str, file: BinaryIO, request: Request, header: bool) -> Table:
    kind = _format(name, file)
    if kind == "text":
        return read_text(name, file, request, header=header)
    content = _whole(file)
    with _damaged(name, kind):
        if kind == "SPICE raw":
            return read_spice(name, content, request)
        if kind == "Parquet":
            return read_parquet(name, content, request, header=header)
        if kind == "Excel":
            return read_workbook(name, content, request, header=header)
        variables = _VARIABLE_READERS[kind](name, content)
    return _from_variables(name, variables, request, header)


def _whole(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


def _format(name: str, file: BinaryIO) -> str:
    content = file.read(_HEAD)
    if is_spice(content):
        return "SPICE raw"
    for mark, reason in _REFUSED.items():
        if content.startswith(mark):
            raise InputError(f"{name} {reason}")
    if content.startswith(b"PAR1") and b"\0" in _whole(file):
        return "Parquet"
    if content.startswith(b"PK\x03\x04"):
        with _damaged(name, "Excel or NumPy"):
            return "Excel" if _is_workbook(name, file) else "NumPy"
    if re.match(rb"(#.*\n)?# name: .*\n# type: ", content[:1000]):
        raise InputError(f"{name} {FROM_OCTAVE}")
    return "MATLAB" if is_matlab(content) else "text"


def _from_variables(
    name: str, variables: arrays.Variables, request: Request, header: bool
) -> Table:
    if header:
        return arrays.signals_table(name, variables, request)
    return arrays.edges_table(name, variables)


def _is_workbook(name: str, file: BinaryIO) -> bool:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    limits.require(name, sum(member.file_size for member in members), limits.UNPACKED_BYTES)
    if all(member.filename.endswith(".npy") for member in members):
        return False
    if any(member.filename.startswith("xl/") for member in members):
        return True
    raise InputError(f"{name} is an archive, but not .xlsx or .npz; save it as one of them or CSV")


@contextmanager
def _damaged(name: str, kind: str) -> Iterator[None]:
    """The libraries behind the binary formats raise all kinds of errors on a damaged file."""
    try:
        yield
    except (DdjaxError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{name} is damaged, or not in the {kind} format ({error})") from None
