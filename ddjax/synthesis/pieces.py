"""Take designs apart into their units, and build a design from units of any origin.

Values are only moved, never recomputed. Indices, slots and padding are those of the new network.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ddjax.arrays import Tree
from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.topology import Topology
from ddjax.synthesis.certify import Outcome
from ddjax.synthesis.design import refuse_disagreeing_ends
from ddjax.synthesis.result import Design
from ddjax.synthesis.specification import Specification

# The axes of one unit's arrays, by field. n, m, p, q and r are as in a Design, and R is r and an
# offset. s runs over the neighbours, S over those and an offset, and e over the unit itself and its
# neighbours, and P over the port channels of any of them. t runs over samples, of which a shorter
# log has fewer.
_AXES = {
    "": "status margin degree_bound multiplier coupling_multiplier samples coupling_samples "
    "smallest_noise smallest_coupling_noise",
    "mn": "gain L",
    "nn": "P",
    "pp": "F G H",
    "q": "allowance offset",
    "p": "coupling_allowance",
    "t": "index multipliers degree_dual",
    "qR": "witness",
    "s": "sign_dual",
    "S": "weight_witness",
    "qr": "model",
    "r": "mean excitation",
    "eP": "coupling_excitation",
    "peP": "coupling coupling_radius",
}
_AXES_OF = {field: axes for axes, fields in _AXES.items() for field in fields.split()}
WORDS = ("method", "noise_model", "operating_point")


class Seat(NamedTuple):
    """A unit's place in a network. `neighbours` gives each one's slot and number of ports."""

    name: str
    sizes: Sizes
    padded: Sizes
    neighbours: dict[str, tuple[int, int]]
    slots: int

    @property
    def neighbourhood(self) -> tuple[Sizes, dict[str, int]]:
        return self.sizes, {name: ports for name, (_, ports) in self.neighbours.items()}

    def positions(self, axis: str) -> tuple[np.ndarray, int]:
        """Where the unit's own entries lie along an axis, and the length of that axis."""
        own, padded = self.sizes, self.padded
        if axis in own._fields:
            return np.arange(getattr(own, axis)), getattr(padded, axis)
        slots = np.array([self.neighbours[name][0] for name in sorted(self.neighbours)], int)
        widest = max([own.p, *(ports for _, ports in self.neighbours.values())])
        return {
            "P": (np.arange(widest), padded.p),
            "q": (own.rows(padded), padded.n + padded.p),
            "r": (own.columns(padded), sum(padded)),
            "R": (np.append(own.columns(padded), -1), sum(padded) + 1),
            "s": (slots, self.slots),
            "S": (np.append(slots, -1), self.slots + 1),
            "e": (np.append(0, slots + 1), self.slots + 1),
        }[axis]


class Piece(NamedTuple):
    """One unit's part of a design, as NumPy arrays that are padded as its seat says."""

    seat: Seat
    outcome: Outcome
    specification: Specification
    solver: str


def seats(network: Design | Recording) -> list[Seat]:
    lists = np.asarray(network.topology.neighbours)
    return seats_of(network.unit_names, network.unit_sizes, network.padded, lists)


def seats_of(
    names: Sequence[str], sizes: Sequence[Sizes], padded: Sizes, lists: np.ndarray
) -> list[Seat]:
    def neighbours(row: list[int]) -> dict[str, tuple[int, int]]:
        return {names[j]: (slot, sizes[j].p) for slot, j in enumerate(row) if j >= 0}

    rows = zip(names, sizes, lists.tolist(), strict=True)
    return [Seat(name, own, padded, neighbours(row), len(row)) for name, own, row in rows]


def take_apart(design: Design) -> dict[str, Piece]:
    if not isinstance(design, Design) or design.status.ndim != 1:
        raise InputError("expected the Design of one network")
    outcome = Outcome(*(getattr(design, field) for field in Outcome._fields))
    units = range(len(design.status))
    found = pieces_of(outcome, units, seats(design), design.specification, design.solver)
    return {piece.seat.name: piece for piece in found}


def pieces_of(
    outcome: Outcome,
    members: Sequence[int],
    network: Sequence[Seat],
    specification: Specification,
    solver: str,
) -> Iterator[Piece]:
    """The rows of the outcome belong to these members of the network."""
    for i, own in zip(members, rows_of(outcome), strict=True):
        yield Piece(network[i], own, own_specification(specification, i, len(network)), solver)


def rows_of(batch: Tree) -> Iterator[Tree]:
    """The members of a batch along the first axis, as NumPy arrays."""
    leaves, structure = jax.tree.flatten(batch)
    for row in zip(*map(np.asarray, leaves), strict=True):
        yield jax.tree.unflatten(structure, row)


def own_specification(specification: Specification, unit: int, units: int) -> Specification:
    def own(path: Any, values: Any) -> np.ndarray:
        rank = 2 * (path[-1].name in ("shape", "centre", "weighting", "gain"))
        shape = (units, *values.shape[values.ndim - rank :])
        return np.asarray(np.broadcast_to(values, shape)[unit])

    return jax.tree.map_with_path(own, specification)


def put_together(
    pieces: Sequence[Piece], network: Sequence[Seat], topology: Topology, *, named: bool = True
) -> Design:
    """Each piece takes the seat of its name, which must have its sizes and neighbours."""
    mover = _Mover([piece.seat for piece in pieces], network)

    def stack(path: Any, *arrays: Any) -> Any:
        return mover.stack(arrays, _AXES_OF.get(path[-1].name))

    specification = _common_specification([piece.specification for piece in pieces], mover)
    outcomes = (piece.outcome for piece in pieces)
    outcome = jax.tree.map_with_path(stack, *outcomes, is_leaf=lambda leaf: leaf is None)
    sizes = tuple(seat.sizes for seat in network)
    return Design(
        **jax.jit(refuse_disagreeing_ends)(outcome, topology.neighbours)._asdict(),
        specification=specification,
        topology=topology,
        sizes=None if set(sizes) == {network[0].padded} else sizes,
        names=tuple(seat.name for seat in network) if named else None,
        solver="+".join(sorted({name for piece in pieces for name in piece.solver.split("+")})),
    )


@dataclasses.dataclass(frozen=True)
class _Mover:
    old: Sequence[Seat]
    new: Sequence[Seat]

    def stack(self, arrays: Sequence[Any], axes: str | None) -> np.ndarray | None:
        """One padded array. What a unit does not have is zero."""
        given = [array for array in arrays if array is not None]
        if not given:
            return None
        assert axes is not None, "a field of the design is missing from _AXES"
        if not axes:
            return np.array(arrays)
        shape = [
            max(array.shape[k] for array in given)
            if axis == "t"
            else self.new[0].positions(axis)[1]
            for k, axis in enumerate(axes)
        ]
        stacked = np.zeros((len(arrays), *shape), given[0].dtype)
        for row, array, old, new in zip(stacked, arrays, self.old, self.new, strict=True):
            if array is not None:
                row[_own(new, axes, array.shape)] = array[_own(old, axes, array.shape)]
        return stacked


def _own(seat: Seat, axes: str, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    lengths = zip(axes, shape, strict=True)
    return np.ix_(
        *(np.arange(n) if axis == "t" else seat.positions(axis)[0] for axis, n in lengths)
    )


def require_compatible(first: Specification, second: Specification) -> None:
    """The units' conditions add up to the network's only within one method and one alpha."""
    for name in (*WORDS, *(["alpha"] if first.method == "diffusive" else [])):
        one, other = (np.ravel(getattr(own, name))[0] for own in (first, second))
        if one != other:
            raise InputError(
                f"all units of a design share one {name.replace('_', ' ')}; got {one} and {other}"
            )


def _common_specification(own: Sequence[Specification], mover: _Mover) -> Specification:
    """A gain limit or a given gain remains only if every unit has one."""
    for specification in own:
        require_compatible(own[0], specification)
    rates, limits, gains = ([getattr(s, f) for s in own] for f in ("rate", "max_gain", "gain"))
    stated = any(rate is not None for rate in rates)
    return dataclasses.replace(
        own[0],
        noise=_common_noise([s.noise for s in own], "q", mover),
        coupling_noise=_common_noise([s.coupling_noise for s in own], "p", mover),
        rate=_one_or_each([1.0 if rate is None else rate for rate in rates]) if stated else None,
        max_gain=None if any(limit is None for limit in limits) else _one_or_each(limits),
        gain=None if any(gain is None for gain in gains) else mover.stack(gains, "mn"),
    )


def _common_noise(own: Sequence[Noise], channels: str, mover: _Mover) -> Noise:
    if len({getattr(noise.weighting, "shape", None) for noise in own}) > 1:
        raise InputError("a full Φ or Ψ must be given for all units, and for logs of one length")
    shapes = [noise.shape for noise in own]
    if any(shape is not None for shape in shapes):
        shapes = [
            np.eye(seat.positions(channels)[1]) if shape is None else shape
            for shape, seat in zip(shapes, mover.old, strict=True)
        ]
    return Noise(
        _one_or_each([noise.level for noise in own]),
        mover.stack(shapes, channels * 2),
        mover.stack([noise.centre for noise in own], "t" + channels),
        mover.stack([noise.weighting for noise in own], "tt"),
    )


def _one_or_each(numbers: Sequence[Any]) -> np.ndarray:
    each = np.array(numbers, dtype=float)
    return each[0] if (each == each[0]).all() else each
