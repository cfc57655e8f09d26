"""Strict JSON, which has no NaN or infinity: they are written as null and as "inf" or "-inf"."""

import collections
import json
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.io.files import PathLike, read_bytes, write_text
from ddjax.io.tables.encoding import decode
from ddjax.io.tables.table import quoted

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False)
_KINDS = {dict: "a JSON object", list: "a list", str: "a string", int: "a whole number"}


def read_json(path: PathLike) -> dict[str, Any]:
    text = decode(str(path), read_bytes(path))
    try:
        entries = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(entries, dict):
        raise InputError(f"{path} must hold a JSON object, {{...}}")
    return entries


def write_json(path: PathLike, entries: dict[str, Any]) -> None:
    write_text(path, _spelled(entries, "") + "\n")


def entry(table: Any, name: str, kind: type = object, owner: str = "the design") -> Any:
    if not isinstance(table, dict) or name not in table:
        raise InputError(f"{owner} has no `{name}`")
    if kind is not object and type(table[name]) is not kind:
        raise InputError(f"`{name}` of {owner} is not {_KINDS.get(kind, kind.__name__)}")
    return table[name]


def as_strict_json(value: Any) -> Any:
    """Nested dicts, lists, numbers and arrays as plain JSON values."""
    text = json.dumps(value, default=to_json)
    return json.loads(text, parse_constant=lambda name: to_json(float(name)))


def to_json(array: Any) -> Any:
    array = np.asarray(array)
    if np.isfinite(array).all():
        return array.tolist()
    spelled = array.astype(object)
    spelled[np.isnan(array)] = None
    spelled[np.isposinf(array)], spelled[np.isneginf(array)] = "inf", "-inf"
    return spelled.tolist()


def from_json(value: Any, place: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place} is not a number or an array of numbers") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{place} has shape {array.shape}, where {shape} is needed")
    return array


def _spelled(value: Any, indent: str) -> str:
    """An entry on each line and a whole matrix on one, which `json.dumps` cannot do."""
    if not (isinstance(value, dict) and value):
        return _ENCODER.encode(value)
    inner = indent + "  "
    lines = (f"{inner}{_ENCODER.encode(k)}: {_spelled(v, inner)}" for k, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of two entries with one name, the checker and the controller might each take another."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        twice = collections.Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"{quoted(twice)} is given twice")
    return entries
