"""A design's padded arrays as JSON values for each unit, at the unit's own size, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.axes import Memory, Placement
from ddjax.evidence.sizes import Sizes
from ddjax.io.json_file import from_json, to_json


class Shapes(NamedTuple):
    """The padded sizes, each unit's own, the number of neighbour slots, and the law's memory."""

    padded: Sizes
    sizes: Sequence[Sizes]
    slots: int
    memory: Memory

    def groups(self) -> dict[Placement, list[int]]:
        members: dict[Placement, list[int]] = {}
        for i, size in enumerate(self.sizes):
            members.setdefault(
                Placement(size, self.padded, self.memory, self.slots, widest=size.p), []
            ).append(i)
        return members


def to_units(array: Any, axes: str, shapes: Shapes) -> list[Any]:
    """One JSON value for each unit. A value that is NaN throughout is a single null."""
    array, values = np.asarray(array), [None] * len(shapes.sizes)
    for place, members in shapes.groups().items():
        own = array[members][:, *place.own(axes, array.shape[1:])]
        absent = np.isnan(own).all(axis=tuple(range(1, own.ndim)))
        for i, value, is_absent in zip(members, to_json(own), absent, strict=True):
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
        index = [part.ravel() for part in place.own(axes, shape)]
        own = tuple(map(len, index))
        array[np.ix_(np.array(members), *index)] = [
            np.full(own, np.nan) if values[i] is None else from_json(values[i], places[i], own)
            for i in members
        ]
    return array
