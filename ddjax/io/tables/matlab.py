"""The variables of a MATLAB file. A struct's fields are named as in MATLAB, `struct.field`.

SciPy trusts the outline of a version 5 file, and can crash on a damaged one, so that is checked
first.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.arrays import NOT_AN_ARRAY, UNREADABLE, Column
from ddjax.io.tables.matlab_hdf5 import Node, cell_array, read_hdf5
from ddjax.io.tables.numbers import as_text
from ddjax.io.tables.table import listing

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _OPAQUE = 4, 5, 17
_PLAIN_CLASSES = range(_CHAR, 16)
_COMPLEX = 0x800


def is_matlab(content: bytes) -> bool:
    is_marked = re.match(rb"MATLAB \d\.\d MAT", content) or content[124:128] == b"\0\1IM"
    return bool(is_marked) or _is_hdf5(content) or _is_version_4(content)


def read_matlab(source: str, content: bytes) -> dict[str, np.ndarray]:
    """What is not an array of numbers or text keeps its name, with the value `UNREADABLE`."""
    tree = (read_hdf5 if _is_hdf5(content) else _classic)(source, content)
    readable = [name for name, node in tree.items() if node is not UNREADABLE]
    if not readable:
        held = f", only {listing(tree)}: each {NOT_AN_ARRAY}" if tree else ""
        raise InputError(f"{source} holds no arrays{held}")
    if len(readable) == 1 and isinstance(only := tree[readable[0]], dict) and not _signals(only):
        del tree[readable[0]]
        tree |= only
    variables: dict[str, np.ndarray] = {}
    for name, values in (pair for item in tree.items() for pair in _flattened("", *item)):
        # A second signal under one label is kept, so that the clash can be named.
        while name in variables:
            name += " "
        variables[name] = values
    return variables


def _is_hdf5(content: bytes) -> bool:
    return b"\x89HDF" in (content[:4], content[512:516])


def _is_version_4(content: bytes) -> bool:
    """It has no mark. Five integers describe the first matrix, and its name follows."""
    for order in "<>" if len(content) > 20 else "":
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", content)
        name = content[20 : 20 + min(length, 100)]
        if kind < 1053 and imaginary < 2 and re.fullmatch(rb"[A-Za-z][ -~]*\0", name):
            return True
    return False


def _classic(source: str, content: bytes) -> dict[str, Node]:
    import scipy.io

    names = [] if _is_version_4(content) else check_outline(source, content)
    with warnings.catch_warnings(action="ignore", category=scipy.io.matlab.MatReadWarning):
        loaded = scipy.io.loadmat(io.BytesIO(content))
    # SciPy may file an object, such as a timeseries, under "None" and not under its name.
    nodes = {name: _node(value) for name, value in loaded.items() if name != "None"}
    tree = dict.fromkeys(filter(None, names), UNREADABLE) | nodes
    return {name: node for name, node in tree.items() if not name.startswith("__")}


def _node(value: Any) -> Node:
    if type(value) is not np.ndarray:
        return UNREADABLE
    if fields := value.dtype.names:
        structs = [{field: _node(item[field]) for field in fields} for item in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return cell_array([_node(cell) for cell in value.flat], value.shape)
    return value


def _flattened(parent: str, field: str, node: Node) -> Iterator[Column]:
    name = parent + field
    if isinstance(node, dict) and (signals := _signals(node)):
        yield from _labelled(parent, field, node, signals)
    elif isinstance(node, dict) and node:
        for inner, item in node.items():
            yield from _flattened(f"{name}.", inner, item)
    elif not isinstance(node, np.ndarray):
        if not node:
            yield name, UNREADABLE
        for i, item in enumerate(node, 1):
            yield from _flattened(parent, f"{field}({i})", item)
    elif node.dtype != object:
        yield name, node
    elif all(_is_single(cell) for cell in node.flat):
        # Names and numbers make one array of text. Matrices stay apart, as `name{1}` and so on.
        yield name, np.array([as_text(cell.item()) for cell in node.flat]).reshape(node.shape)
    else:
        for i, cell in enumerate(node.flat, 1):
            yield from _flattened(parent, f"{field}{{{i}}}", cell)


def _is_single(node: Node) -> bool:
    return isinstance(node, np.ndarray) and node.size == 1 and node.dtype.kind not in "OV"


def _signals(node: dict[str, Node]) -> list[dict[str, Node]]:
    """The signals of Simulink's Structure or Structure with Time, or none for another struct."""
    signals = node.get("signals")
    signals = signals if isinstance(signals, list) else [signals]
    return signals if all(isinstance(s, dict) and "values" in s for s in signals) else []


def _labelled(
    parent: str, field: str, node: dict[str, Node], signals: list[dict[str, Node]]
) -> Iterator[Column]:
    """Each signal under its label, or else under the variable's name, and its time beside it."""
    time = node.get("time")
    for i, signal in enumerate(signals, 1):
        label = as_text(signal["label"].item()) if _is_single(signal.get("label")) else ""
        name = field if len(signals) == 1 else f"{field}.signals({i})"
        # To Workspace names the variable, and labels it with the name of the wire.
        if len(signals) > 1 or not re.search(r"_[xuvy]\d*$", field, re.IGNORECASE):
            name = label.strip("<> ") or name
        yield from _flattened(parent, name, signal["values"])
        if isinstance(time, np.ndarray) and time.size:
            yield from _flattened(parent, f"{name}.time", time)


def check_outline(source: str, content: bytes) -> list[str]:
    """The variables' names, if each has the parts that its class calls for, within the limits."""
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    unpacked = values = 0
    names = []
    for kind, data in _elements(memoryview(content)[_HEADER:], order):
        variables = [(kind, data)]
        if kind == _COMPRESSED:
            room = limits.UNPACKED_BYTES.most - unpacked
            inflated = zlib.decompressobj().decompress(data, room + 1)
            unpacked += len(inflated)
            limits.require(source, unpacked, limits.UNPACKED_BYTES, so_far=True)
            variables = list(_elements(memoryview(inflated), order))
        values += sum(_count_values(matrix, order) for _, matrix in variables)
        limits.require(source, values, limits.VALUES, so_far=True)
        names += [_name(matrix, order) for _, matrix in variables if matrix]
    return names


def _name(matrix: memoryview, order: str) -> str:
    """An object has no shape between its flags and its name."""
    parts = [data for _, data in _elements(matrix, order)]
    is_object = struct.unpack_from(f"{order}I", parts[0])[0] & 0xFF == _OPAQUE
    return bytes(parts[1 if is_object else 2]).decode("latin-1")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """An element is a type, a size and its bytes. Up to four bytes can share the tag's eight."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if kind not in (*_NUMBER_TYPES, _MATRIX, _COMPRESSED) or start + size > min(end, len(data)):
            raise ValueError("an element has an unknown type or is cut off")
        yield kind, data[start : start + size]
        at = end


def _count_values(matrix: memoryview, order: str) -> int:
    """A matrix holds its flags, its shape, its name, and then numbers or further matrices."""
    parts = list(_elements(matrix, order))
    if not parts:
        return 0
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    kind = flags & 0xFF
    if kind in _PLAIN_CLASSES:
        expected = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX)
        if len(parts) != expected or any(part not in _NUMBER_TYPES for part, _ in parts):
            raise ValueError("an array lacks some of its parts")
    inner = sum(_count_values(data, order) for part, data in parts if part == _MATRIX)
    if kind in (_SPARSE, _OPAQUE):
        return inner
    shape = [length for (length,) in struct.iter_unpack(f"{order}I", parts[1][1])]
    if len(shape) < 2 or math.prod(shape) > len(matrix):
        raise ValueError("an array's shape does not fit its content")
    return inner + math.prod(shape)
