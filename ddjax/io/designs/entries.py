"""A design's arrays, options and check as entries of its file, and back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.axes import LawStates, Placement, Sizes
from ddjax.io.json_file import entry, from_json, to_json
from ddjax.io.tables.table import quoted
from ddjax.noise_bound import Noise
from ddjax.options import BOUNDS, OPTIONS
from ddjax.refutation.findings import Cause, Finding
from ddjax.refutation.result import Check
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status

# Every file has these, in this order. Any other option is written where it is stated.
_ALWAYS = ("method", "noise_model", "operating_point", "alpha", "rate", "max_gain", *BOUNDS)
CHECK_KEYS = ("finding", "figure", "cause", "cause_figure")
_LARGEST = 1e300


class Shapes(NamedTuple):
    """The padded sizes, each unit's own, the neighbour slots, and the law's states and stages."""

    padded: Sizes
    sizes: Sequence[Sizes]
    slots: int
    law_states: LawStates
    stages: int = 0

    def groups(self) -> dict[Placement, list[int]]:
        members: dict[Placement, list[int]] = {}
        for i, size in enumerate(self.sizes):
            members.setdefault(
                Placement(
                    size,
                    self.padded,
                    self.law_states,
                    self.slots,
                    widest=size.p,
                    stages=self.stages,
                ),
                [],
            ).append(i)
        return members


def to_units(array: Any, axes: str, shapes: Shapes) -> list[Any]:
    """One JSON value for each unit. A value that is NaN throughout is a single null."""
    array, values = np.asarray(array), [None] * len(shapes.sizes)
    for place, members in shapes.groups().items():
        unpadded = array[members][:, *place.unpadded(axes, array.shape[1:])]
        absent = np.isnan(unpadded).all(axis=tuple(range(1, unpadded.ndim)))
        for i, value, is_absent in zip(members, to_json(unpadded), absent, strict=True):
            values[i] = None if is_absent else value
    return values


def from_units(
    values: Sequence[Any],
    axes: str,
    shapes: Shapes,
    free_length: int,
    places: Sequence[str],
    padding: Sequence[Any],
) -> np.ndarray:
    """The padded array. The padding is zero unless `padding` has a whole array for the unit."""
    groups = shapes.groups()
    shape = next(iter(groups)).shape(axes, (free_length,) * len(axes))
    array = np.zeros((len(values), *shape))
    for i, whole in enumerate(padding):
        if whole is not None:
            array[i] = from_json(whole, f"the padding of {places[i]}", shape)
    for place, members in groups.items():
        index = [part.ravel() for part in place.unpadded(axes, shape)]
        lengths = tuple(map(len, index))
        array[np.ix_(np.array(members), *index)] = [
            np.full(lengths, np.nan)
            if values[i] is None
            else from_json(values[i], places[i], lengths)
            for i in members
        ]
    return array


def options_of(specification: Specification) -> tuple[dict[str, Any], int]:
    """The entries, and the first format that has them all."""
    for requirement in specification.extra:
        raise InputError(f"a design file has no entry for the requirement {requirement.name!r}")
    used = [
        name
        for name, option in OPTIONS.items()
        if (value := getattr(specification, name)) is not None
        and (option.axes is not None or value != option.default)
    ]
    entries = {name: getattr(specification, name) for name in _ALWAYS}
    entries |= {name: getattr(specification, name) for name in used if OPTIONS[name].axes is None}
    entries |= {_key(name): to_json(values) for name, _, values in specification.arrays()}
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
            by_part: Any = {part: numbers(names[part], axes) for part, axes in parts}
            is_stated = any(values is not None for values in by_part.values())
            options[name] = Noise(**by_part) if name in BOUNDS else by_part if is_stated else None
    return Specification(**options)


def _key(name: str) -> str:
    return (OPTIONS[name].key if name in OPTIONS else None) or name.replace(".", "_")


def entries_of(check: Check) -> Iterator[dict[str, Any]]:
    """For each unit. One that was not checked has no entry."""
    rows = zip(*(getattr(check, key).tolist() for key in CHECK_KEYS), strict=True)
    for finding, figure, cause, size in rows:
        values = (Finding(finding).name.lower(), figure, Cause(cause).name.lower(), size)
        table = dict(zip(CHECK_KEYS, values, strict=True))
        yield {} if finding == Finding.NOT_RUN else {"check": table}


def check_from(units: dict[str, Any], names: tuple[str, ...] | None) -> Check:
    check = Check.not_run((len(units),), names)
    for i, (name, unit) in enumerate(units.items()):
        if "check" in unit:
            table, place = entry(unit, "check", dict, name), f"the check of {name}"
            for key, codes in (("finding", Finding), ("cause", Cause)):
                if (word := entry(table, key, str, place)).upper() not in codes.__members__:
                    raise InputError(f"{place} has the unknown {key} {quoted(word)}")
                getattr(check, key)[i] = codes[word.upper()]
            # The figure of a one-way coupling is the index of a unit.
            last = len(units) - 1 if check.cause[i] == Cause.ONE_WAY else _LARGEST
            for key, most in (("figure", _LARGEST), ("cause_figure", last)):
                figure = entry(table, key, owner=place)
                if type(figure) not in (int, float) or not 0 <= figure <= most:
                    raise InputError(f"`{key}` in {place} must be a number from 0 to {most:g}")
                getattr(check, key)[i] = figure
        if check.refuted_units[i] != (unit["status"] == Status.REFUTED.label):
            raise InputError(f"the status of {name} does not go with its check")
    return check
