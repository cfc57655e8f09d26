"""A specification as the top-level entries of a design file."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.io.json_file import entry, from_json, to_json
from ddjax.options import BOUNDS, OPTIONS
from ddjax.synthesis.specification import Specification

# Every file has these, in this order. Any other option is written where it is stated.
_ALWAYS = ("method", "noise_model", "operating_point", "alpha", "rate", "max_gain", *BOUNDS)


def options_of(stated: Specification) -> tuple[dict[str, Any], int]:
    """The entries, and the first format that has them all."""
    for requirement in stated.extra:
        raise InputError(f"a design file has no entry for the requirement {requirement.name!r}")
    used = [
        name
        for name, option in OPTIONS.items()
        if (value := getattr(stated, name)) is not None
        and (option.axes is not None or value != option.default)
    ]
    entries = {name: getattr(stated, name) for name in _ALWAYS}
    entries |= {name: getattr(stated, name) for name in used if OPTIONS[name].axes is None}
    entries |= {_key(name): to_json(values) for name, _, values in stated.arrays()}
    return entries, max(OPTIONS[name].since for name in used)


def option_keys(version: int) -> Iterator[str]:
    """All that a file of this format can have."""
    for name, option in OPTIONS.items():
        if option.since <= version:
            parts = option.axes if isinstance(option.axes, Mapping) else ()
            yield from map(_key, [name, *(f"{name}.{part}" for part in parts)])


def options_from(entries: dict[str, Any], units: int) -> Specification:
    def numbers(name: str, axes: str) -> np.ndarray | None:
        key = _key(name)
        value = entry(entries, key) if name in ("alpha", *BOUNDS) else entries.get(key)
        if value is None and name not in ("alpha", *BOUNDS):
            return None
        array = from_json(value, f"`{key}`")
        each = array.shape[: array.ndim - len(axes)]
        if array.ndim < len(axes) or len(each) > 1 or math.prod(each) not in (1, units):
            raise InputError(f"`{key}` has shape {array.shape}; it needs one value, or one a unit")
        return array

    options: dict[str, Any] = {}
    for name, option in OPTIONS.items():
        if option.since > entries["format"]:
            continue  # in an older file, that name is one of the user's own extra entries
        if option.axes is None:
            options[name] = entry(entries, name, str) if option.choices else entries.get(name)
        elif isinstance(option.axes, str):
            options[name] = numbers(name, option.axes)
        else:
            parts = option.axes.items()
            names = {part: name if part == "level" else f"{name}.{part}" for part, _ in parts}
            found: Any = {part: numbers(names[part], axes) for part, axes in parts}
            is_stated = any(values is not None for values in found.values())
            options[name] = Noise(**found) if name in BOUNDS else found if is_stated else None
    return Specification(**options)


def _key(name: str) -> str:
    return (OPTIONS[name].key if name in OPTIONS else None) or name.replace(".", "_")
