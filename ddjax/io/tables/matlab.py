"""The variables of a MATLAB file. A struct's fields are named as in MATLAB, `struct.field`."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.matlab_outline import check_outline
from ddjax.io.tables.numbers import as_text

_NOT_ARRAYS = "MATLAB's table and string types cannot be read: use writetable, or cellstr for names"


def read_matlab(source: str, content: bytes) -> dict[str, np.ndarray]:
    is_hdf5 = b"\x89HDF" in (content[:4], content[512:516])
    variables = dict((_hdf5 if is_hdf5 else _classic)(source, io.BytesIO(content)))
    if not variables:
        raise InputError(f"{source} holds no arrays. {_NOT_ARRAYS}")
    structs = {name.partition(".")[0] for name in variables}
    if len(structs) == 1 and all("." in name for name in variables):
        return {name.partition(".")[2]: values for name, values in variables.items()}
    return variables


def _classic(source: str, file: io.BytesIO) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io

    check_outline(source, file.getvalue())
    for name, value in scipy.io.loadmat(file).items():
        if not name.startswith("__"):
            yield from _fields(name, value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype == object:
        yield from _cell_array(name, [np.asarray(cell) for cell in value.flat], value.shape)
    elif not value.dtype.names:
        yield name, value


def _hdf5(source: str, file: io.BytesIO) -> Iterator[tuple[str, np.ndarray]]:
    """Version 7.3 is HDF5 with the axes in reverse order. Links to other files are not followed."""
    import h5py

    with h5py.File(file, "r") as root:
        datasets: dict[str, Any] = {}
        root.visititems(lambda name, item: datasets.update({name: item}))
        datasets = {name: item for name, item in datasets.items() if isinstance(item, h5py.Dataset)}
        if any(item.external or item.is_virtual for item in datasets.values()):
            raise InputError(f"{source} keeps its data in other files, which ddjax does not open")
        limits.require(source, sum(item.size or 0 for item in datasets.values()), limits.VALUES)
        limits.require(
            source, sum(item.nbytes for item in datasets.values()), limits.UNPACKED_BYTES
        )
        for name, item in datasets.items():
            if name.startswith("#") or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs):
                continue
            values = _dataset(item)
            if h5py.check_ref_dtype(item.dtype):
                items = [root[reference] for reference in values.flat]
                if not all(isinstance(cell, h5py.Dataset) for cell in items):
                    continue
                limits.require(source, sum(cell.size for cell in items), limits.VALUES)
                cells = [_dataset(cell) for cell in items]
                yield from _cell_array(name.replace("/", "."), cells, values.shape)
            else:
                yield name.replace("/", "."), values


def _dataset(item: Any) -> np.ndarray:
    values = np.asarray(item[()]).T
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = np.atleast_2d(values).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    return values


def _cell_array(
    name: str, cells: list[np.ndarray], shape: tuple[int, ...]
) -> Iterator[tuple[str, np.ndarray]]:
    """Names and numbers make one array of text. Matrices stay apart, as `name{1}` and so on."""
    if all(cell.size == 1 for cell in cells):
        yield name, np.array([as_text(cell.item()) for cell in cells]).reshape(shape)
    else:
        yield from ((f"{name}{{{i}}}", cell) for i, cell in enumerate(cells, 1))
