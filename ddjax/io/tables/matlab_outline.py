"""A check of a version 5 MAT-file's outline. SciPy trusts it, and can crash on a damaged one."""

import math
import struct
import zlib
from collections.abc import Iterator

from ddjax.io import limits

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _OPAQUE = 4, 5, 17
_PLAIN_CLASSES = range(_CHAR, 16)
_COMPLEX = 0x800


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
