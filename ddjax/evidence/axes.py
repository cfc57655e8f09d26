"""Where a unit's own entries lie in arrays that are padded to the largest unit.

An array's axes behind (*batch, units) are declared where the array is, with one letter each:

    n, m, p   states, inputs and port channels
    q, r, R   the rows (x⁺, y), the columns (x, u, v), and those with one for an offset
    s, S      the neighbour slots, and those with one for an offset
    e, P      the unit itself and then its slots, and the port channels of any of these
    D, N      the pending commands, oldest first, and the loop's state: x, any integrator, and those
    F         the law's filters: (x, u) for each stage
    w         the outputs of the neighbours: P for each slot
    G, X      a predictor's regressors: (x, u, w), and those again for each stage; and the state of
              its loop: N, then F, then w for each stage
    2, 4      that many entries
    t         anything that a unit has more or fewer of, such as samples. It is padded at its end.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ddjax.numerics.arrays import Tree


class Sizes(NamedTuple):
    """The number of states, control inputs and port channels of a unit."""

    n: int
    m: int
    p: int

    def rows(self, padded: "Sizes") -> Int[np.ndarray, " rows"]:
        """Where the unit's (x⁺, y) lie among the padded rows of [[A, B1, B2], [C, D1, D2]]."""
        return np.r_[: self.n, padded.n : padded.n + self.p]

    def columns(self, padded: "Sizes") -> Int[np.ndarray, " columns"]:
        """Where the unit's (x, u, v) lie among the padded columns."""
        port = padded.n + padded.m
        return np.r_[: self.n, padded.n : padded.n + self.m, port : port + self.p]


def per_unit(axes: str = "", **settings: Any) -> Any:
    """A field of a module that has one array with these axes for each unit."""
    return eqx.field(metadata={"axes": axes}, **settings)


def declared(owner: Any) -> dict[str, str]:
    """The axes of each array of a module or its class."""
    fields = dataclasses.fields(owner)
    return {field.name: field.metadata["axes"] for field in fields if "axes" in field.metadata}


def map_arrays(function: Callable[..., Any], *modules: Tree) -> Tree:
    """Call function(axes, *arrays) for each field. Some of the arrays may be None, but not all."""
    first: Any = next(module for module in modules if module is not None)
    axes, mapped = declared(first), {}
    for field in dataclasses.fields(first):
        values = [getattr(module, field.name, None) for module in modules]
        if all(value is None for value in values):
            continue
        if field.name in axes:
            mapped[field.name] = function(axes[field.name], *values)
        else:
            mapped[field.name] = map_arrays(function, *values)
    return dataclasses.replace(first, **mapped)


class LawStates(NamedTuple):
    """What a controller keeps: whether an integrator, and how many commands that are pending."""

    integral: bool = False
    pending: int = 0


class Placement(NamedTuple):
    """One unit in the arrays of a network.

    Attributes:
        order: the slots of its neighbours, in an order that outlasts a change of the network. By
            default all slots count, as they stand.
        widest: how many channels of the axis P count, by default all.
        stages, used_stages: those of the longest filters, and the unit's own, by default as many.
    """

    sizes: Sizes
    padded: Sizes
    law_states: LawStates
    slots: int = 0
    order: tuple[int, ...] | None = None
    widest: int | None = None
    stages: int = 0
    used_stages: int | None = None

    def positions(self, axis: str, free_length: int = 0) -> tuple[np.ndarray, int]:
        """The indices of the unit's entries along an axis, and the padded length of that axis."""
        sizes, padded = self.sizes, self.padded
        slots = np.array(range(self.slots) if self.order is None else self.order, int)
        match axis:
            case "t":
                return np.arange(free_length), free_length
            case "2" | "4":
                return np.arange(int(axis)), int(axis)
            case "D" | "N":
                parts = "n" + "p" * self.law_states.integral if axis == "N" else ""
                return _in_turn(*map(self.positions, parts + "m" * self.law_states.pending))
            case "w":
                index, length = self.positions("P")
                return (length * slots[:, None] + index).ravel(), length * self.slots
            case "F":
                return self._by_stage("nm")
            case "G":
                return _in_turn(*map(self.positions, "nmw"), self._by_stage("nmw"))
            case "X":
                return _in_turn(*map(self.positions, "NF"), self._by_stage("w"))
            case "q":
                return sizes.rows(padded), padded.n + padded.p
            case "r":
                return sizes.columns(padded), sum(padded)
            case "s":
                return slots, self.slots
            case "R" | "S":
                index, length = self.positions(axis.lower())
                return np.append(index, length), length + 1
            case "e":
                return np.append(0, slots + 1), self.slots + 1
            case "P":
                return np.arange(self.widest or padded.p), padded.p
        return np.arange(getattr(sizes, axis)), getattr(padded, axis)

    def _by_stage(self, axes: str) -> tuple[np.ndarray, int]:
        index, length = _in_turn(*map(self.positions, axes))
        used = np.arange(self.stages if self.used_stages is None else self.used_stages)
        return (length * used[:, None] + index).ravel(), length * self.stages

    def unpadded(self, axes: str, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """Picks the unit's own entries from its padded array of this shape."""
        return np.ix_(*(self.positions(*axis)[0] for axis in zip(axes, shape, strict=True)))

    def shape(self, axes: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
        """The padded shape that holds arrays of all these shapes."""
        longest = [max(shape[k] for shape in shapes) for k in range(len(axes))]
        return tuple(self.positions(*axis)[1] for axis in zip(axes, longest, strict=True))


def _in_turn(*parts: tuple[np.ndarray, int]) -> tuple[np.ndarray, int]:
    index, length = np.zeros(0, int), 0
    for part, width in parts:
        index, length = np.append(index, length + part), length + width
    return index, length
