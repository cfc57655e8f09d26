"""MAT-files from version 7.3 on, which are HDF5 with the axes in reverse order."""

import io
from typing import Any, TypeAlias

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.arrays import UNREADABLE

Node: TypeAlias = Any
"""An array, a dict for a struct, a list of dicts for a struct array, or a `cell_array`."""

FROM_OCTAVE = "is in one of Octave's own formats; save it with `save -v7`"
_ITEM_SIZE = 100  # values; a small dataset costs more than its numbers


def read_hdf5(source: str, content: bytes) -> dict[str, Node]:
    import h5py

    with h5py.File(io.BytesIO(content), "r") as root:
        return _Reader(source, root).fields(root)


def cell_array(cells: list[Node], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells)).reshape(shape)


class _Reader:
    """Counts what it reads, since many references may lead to one large dataset."""

    def __init__(self, source: str, root: Any) -> None:
        self.source, self.root = source, root
        self.values = self.bytes = 0

    def fields(self, group: Any) -> dict[str, Node]:
        """Links, which may lead to other files, are not followed."""
        import h5py

        links = {name: group.get(name, getlink=True) for name in group if not name.startswith("#")}
        return {
            name: self.node(group[name]) if isinstance(link, h5py.HardLink) else UNREADABLE
            for name, link in links.items()
        }

    def node(self, item: Any) -> Node:
        import h5py

        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(f"{self.source} {FROM_OCTAVE}")
        if {"MATLAB_object_decode", "MATLAB_sparse"} & set(item.attrs):
            return UNREADABLE
        if "MATLAB_empty" in item.attrs:
            return np.empty((0, 0))
        if isinstance(item, h5py.Dataset):
            return self.dataset(item)
        self.count(_ITEM_SIZE, 0)
        fields = self.fields(item)
        # A struct array keeps each field as references, which unlike a cell array have no class.
        if fields and all(
            getattr(node, "dtype", None) == np.dtype(object)
            and "MATLAB_class" not in item[name].attrs
            for name, node in fields.items()
        ):
            rows = zip(*(node.flat for node in fields.values()), strict=True)
            return [dict(zip(fields, row, strict=True)) for row in rows]
        return fields

    def dataset(self, item: Any) -> Node:
        import h5py

        if item.external or item.is_virtual:
            raise InputError(
                f"{self.source} keeps its data in other files, which ddjax does not open"
            )
        self.count(max(item.size or 0, _ITEM_SIZE), item.nbytes)
        values = np.asarray(item[()]).T
        if h5py.check_ref_dtype(item.dtype):
            return cell_array([self.node(self.root[cell]) for cell in values.flat], values.shape)
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = np.atleast_2d(values).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        if values.dtype.names == ("real", "imag"):
            return values["real"] + 1j * values["imag"]
        if h5py.check_string_dtype(item.dtype):
            return values.astype(bytes)
        return UNREADABLE if values.dtype == object else values

    def count(self, values: int, size: int) -> None:
        self.values += values
        self.bytes += size
        limits.require(self.source, self.values, limits.VALUES, so_far=True)
        limits.require(self.source, self.bytes, limits.UNPACKED_BYTES, so_far=True)
