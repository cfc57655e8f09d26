"""A design's padded arrays as JSON values for each unit, at the unit's own size, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.sizes import Sizes
from ddjax.io.json_file import from_json, to_json


class Layout(NamedTuple):
    """The padded sizes and each unit's own.

    An array's axes are spelled with one letter each: n, m and p; q for (x⁺, y), r for (x, u, v) and
    R for (x, u, v, 1). The others are equally long for all units: s for the neighbour slots and S
    for one more, k for the transitions with a multiplier, and c for the coupling samples.
    """

    padded: Sizes
    sizes: Sequence[Sizes]
    slots: int
    kept: int
    coupling_samples: int

    def groups(self) -> dict[Sizes, list[int]]:
        members: dict[Sizes, list[int]] = {}
        for i, size in enumerate(self.sizes):
            members.setdefault(size, []).append(i)
        return members

    def positions(self, axis: str, size: Sizes) -> np.ndarray:
        """Where a unit's own entries lie along a padded axis."""
        if axis == "q":
            return size.rows(self.padded)
        if axis in "rR":
            return np.r_[size.columns(self.padded), [sum(self.padded)]][: sum(size) + (axis == "R")]
        shared = {"s": self.slots, "S": self.slots + 1, "k": self.kept, "c": self.coupling_samples}
        return np.arange((shared | size._asdict())[axis])


def split(array: Any, axes: str, layout: Layout) -> list[Any]:
    """One JSON value for each unit. A value that is NaN throughout is a single null."""
    array, values = np.asarray(array), [None] * len(layout.sizes)
    for size, members in layout.groups().items():
        own = array[np.ix_(np.array(members), *(layout.positions(axis, size) for axis in axes))]
        absent = np.isnan(own).all(axis=tuple(range(1, own.ndim)))
        for i, value, is_absent in zip(members, to_json(own), absent, strict=True):
            values[i] = None if is_absent else value
    return values


def join(
    values: Sequence[Any], axes: str, layout: Layout, places: Sequence[str], padding: Sequence[Any]
) -> np.ndarray:
    """The padded array. The padding is zero unless `padding` has a whole array for the unit."""
    shape = tuple(len(layout.positions(axis, layout.padded)) for axis in axes)
    array = np.zeros((len(values), *shape))
    for i, whole in enumerate(padding):
        if whole is not None:
            array[i] = from_json(whole, f"the padding of {places[i]}", shape)
    for size, members in layout.groups().items():
        index = [layout.positions(axis, size) for axis in axes]
        own = tuple(map(len, index))
        array[np.ix_(np.array(members), *index)] = [
            np.full(own, np.nan) if values[i] is None else from_json(values[i], places[i], own)
            for i in members
        ]
    return array
