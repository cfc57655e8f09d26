"""Take designs apart into their units, and build a design from units of any origin.

Values are only moved, never recomputed. Indices, slots and padding are those of the new network.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.axes import LawStates, Placement, Sizes, map_arrays
from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.noise_bound import Noise
from ddjax.numerics.arrays import Tree
from ddjax.options import BOUNDS, NOISE, OPTIONS, Option
from ddjax.synthesis.certify import refuse_disagreeing_ends
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.specification import Specification


class Node(NamedTuple):
    """A unit in a network. `neighbours` gives each one's number of ports, sorted by name.

    In a directed graph, `acyclic` names those whose edge lies on no cycle.
    """

    name: str
    neighbours: dict[str, int]
    placement: Placement
    acyclic: frozenset[str] | None = None

    @property
    def neighbourhood(self) -> tuple[Sizes, dict[str, int], frozenset[str] | None]:
        return self.placement.sizes, self.neighbours, self.acyclic


class UnitDesign(NamedTuple):
    """One unit's part of a design, as NumPy arrays that are padded as its node says."""

    node: Node
    outcome: Outcome
    specification: Specification
    solver: str


def nodes(network: Design | Recording, law_states: LawStates) -> list[Node]:
    lists, names = np.asarray(network.topology.neighbours), network.unit_names
    every = nodes_of(names, network.unit_sizes, network.padded, lists, law_states)
    if network.topology.acyclic is None:
        return every
    return [
        node._replace(acyclic=frozenset(names[j] for j in row[acyclic]))
        for node, row, acyclic in zip(
            every, lists, np.asarray(network.topology.acyclic), strict=True
        )
    ]


def nodes_of(
    names: Sequence[str],
    sizes: Sequence[Sizes],
    padded: Sizes,
    lists: np.ndarray,
    law_states: LawStates,
) -> list[Node]:
    def node(name: str, size: Sizes, row: list[int]) -> Node:
        listed = sorted((names[j], slot, sizes[j].p) for slot, j in enumerate(row) if j >= 0)
        ports, order = {other: p for other, _, p in listed}, tuple(slot for _, slot, _ in listed)
        widest = max([size.p, *ports.values()])
        return Node(name, ports, Placement(size, padded, law_states, len(row), order, widest))

    return list(map(node, names, sizes, lists.tolist()))


def take_apart(design: Design) -> dict[str, UnitDesign]:
    if not isinstance(design, Design) or design.status.ndim != 1:
        raise InputError("expected the Design of one network")
    members = range(len(design.status))
    units = unit_designs(
        design.outcome,
        members,
        nodes(design, design.specification.law_states),
        design.specification,
        design.solver,
    )
    return {unit.node.name: unit for unit in units}


def unit_designs(
    outcome: Outcome,
    members: Sequence[int],
    network: Sequence[Node],
    specification: Specification,
    solver: str,
) -> Iterator[UnitDesign]:
    """The rows of the outcome belong to these members of the network."""
    for i, row in zip(members, rows_of(outcome), strict=True):
        node, (n, m, _) = network[i], network[i].placement.padded
        if (predictor := row.certificate.predictor) is not None:
            stages = predictor.filter_gain.shape[-1] // (n + m)
            place = node.placement._replace(stages=stages, used_stages=int(predictor.stages))
            node = node._replace(placement=place)
        yield UnitDesign(node, row, specification.of_unit(i, len(network)), solver)


def rows_of(batch: Tree) -> Iterator[Tree]:
    """The members of a batch along the first axis, as NumPy arrays."""
    leaves, structure = jax.tree.flatten(batch)
    for row in zip(*map(np.asarray, leaves), strict=True):
        yield jax.tree.unflatten(structure, row)


def put_together(
    units: Sequence[UnitDesign], network: Sequence[Node], topology: Topology, *, named: bool = True
) -> Design:
    """Each unit takes the node of its name, which must have its sizes and neighbours."""
    old = [unit.node.placement for unit in units]
    stages = max(place.used_stages or 0 for place in old)
    new = [
        node.placement._replace(stages=stages, used_stages=place.used_stages)
        for node, place in zip(network, old, strict=True)
    ]
    mover = _Mover(old, new)
    specification = _common_specification([unit.specification for unit in units], mover)
    outcome = map_arrays(mover.stack, *(unit.outcome for unit in units))
    if not stages:
        outcome = dataclasses.replace(outcome, filter_gain=None, filter_pole=None)
    if outcome.certificate.predictor is None:
        outcome = refuse_disagreeing_ends(outcome, np.asarray(topology.neighbours))
    if outcome.certificate.risk is not None:
        # Units that were designed apart each took the risk that their own network left them.
        left = 1 - np.nansum(outcome.certificate.risk) * (1 + 1e-7)
        specification = specification.replace(
            confidence=min(np.asarray(specification.confidence).min(), left)
        )
    sizes = tuple(place.sizes for place in mover.new)
    return Design.of(
        jax.device_put(outcome),
        specification=specification,
        topology=topology,
        sizes=None if set(sizes) == {mover.new[0].padded} else sizes,
        names=tuple(node.name for node in network) if named else None,
        solver="+".join(sorted({name for unit in units for name in unit.solver.split("+")})),
    )


class _Mover(NamedTuple):
    old: Sequence[Placement]
    new: Sequence[Placement]

    def stack(self, axes: str, *arrays: Any) -> np.ndarray:
        """One padded array. What a unit does not have is zero."""
        given = [np.asarray(array) for array in arrays if array is not None]
        shape = self.new[0].shape(axes, *(array.shape for array in given))
        stacked = np.zeros((len(arrays), *shape), given[0].dtype)
        for i, (array, old, new) in enumerate(zip(arrays, self.old, self.new, strict=True)):
            if array is not None:
                entries = np.asarray(array)[old.unpadded(axes, np.shape(array))]
                stacked[i, ...][new.unpadded(axes, np.shape(array))] = entries
        return stacked

    def common(self, name: str, axes: str, *arrays: Any) -> np.ndarray:
        """A number that all units have stands once."""
        each = self.stack(axes, *arrays)
        return each[0] if not axes and (each == each[0]).all() else each


def require_compatible(first: Specification, *others: Specification) -> None:
    """The units' conditions add up to the network's only if these options are the same."""
    has_alpha = Problem.of(first).method.has_alpha
    shared = [n for n, option in OPTIONS.items() if option.shared and (n != "alpha" or has_alpha)]
    for second, name in itertools.product(others, reversed(shared)):
        one, other = getattr(first, name), getattr(second, name)
        if np.ravel(one)[0] != np.ravel(other)[0]:
            raise InputError(
                f"all units of a design share one {name.replace('_', ' ')}; got {one} and {other}"
                + ". Units that are designed apart need it fixed, and alpha too"
                * (name == "cost_scale")
            )


def _common_specification(by_unit: Sequence[Specification], mover: _Mover) -> Specification:
    """A requirement remains only if every unit has it, or it has a value that asks for nothing."""
    require_compatible(*by_unit)
    changes: list[dict[str, Any]] = [{"extra": ()} for _ in by_unit]
    for name, option in OPTIONS.items():
        values = [getattr(specification, name) for specification in by_unit]
        if name in BOUNDS:
            values = _of_one_form(values, [place.padded for place in mover.old], name == "noise")
        elif name == "memory":
            values = [values[0] if len(set(values)) == 1 else None] * len(by_unit)
        elif option.shared:
            values = values[:1] * len(by_unit)
        elif len({value is None for value in values}) > 1:
            if option.group == NOISE:
                raise InputError(f"{name} must be stated for all units of a design, or for none")
            values = [
                _neutral(option, place) if value is None or option.neutral is None else value
                for value, place in zip(values, mover.old, strict=True)
            ]
        for change, value in zip(changes, values, strict=True):
            change[name] = value
    first, *others = (s.replace(**change) for s, change in zip(by_unit, changes, strict=True))
    return first.map(mover.common, *others)


def _neutral(option: Option, place: Placement) -> np.ndarray | None:
    if option.neutral is None:
        return None
    return np.broadcast_to(option.neutral, [place.positions(a)[1] for a in str(option.axes)])


def _of_one_form(bounds: list[Noise], padded: list[Sizes], local: bool) -> list[Noise]:
    if len({getattr(noise.weighting, "shape", None) for noise in bounds}) > 1:
        raise InputError("a full Φ or Ψ must be given for all units, and for logs of one length")
    if all(noise.shape is None for noise in bounds):
        return bounds
    return [
        Noise(noise.level, np.eye(n * local + p)) if noise.shape is None else noise
        for noise, (n, _, p) in zip(bounds, padded, strict=True)
    ]
