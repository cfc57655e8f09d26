"""Plug and play: change a network, or build one up, without designing it all again."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.topology import Topology
from ddjax.evidence.units import Group, groups
from ddjax.precision import in_float64, is_traced
from ddjax.sdp.solver import Solver
from ddjax.synthesis import pieces
from ddjax.synthesis.assessment import Assessment, assess
from ddjax.synthesis.design import design_units, solver_for, specify, unit_views
from ddjax.synthesis.padding import assemble
from ddjax.synthesis.pieces import Piece, Seat
from ddjax.synthesis.result import Design, Status
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.staleness import can_keep, is_intact


class Update(NamedTuple):
    """The new design, and the names of the units that were solved and that were kept."""

    design: Design
    solved: tuple[str, ...]
    kept: tuple[str, ...]


@in_float64
def update(
    design: Design,
    recording: Recording,
    noise: Any,
    *,
    coupling_noise: Any = None,
    rate: Any = None,
    max_gain: Any = None,
    changed: Iterable[str] = (),
    solver: str = "auto",
    **shared: Any,
) -> Update:
    """The design for a network in which units or lines were added or removed.

    A unit with the same name, sizes and neighbours keeps its gain and certificate bit for bit, and
    needs no new data. It is solved again only if it had no certificate, its gain was edited, a
    limit became stricter, or the recording shows that it has changed. A kept certificate rests on
    the old recording, so `verify` needs that one too.

    Args:
        design: of the network as it was.
        recording: of the network as it is.
        noise, coupling_noise: the bounds for this recording. A kept unit keeps those of its own.
        rate, max_gain: by default each unit's old limit, and the loosest of them for a new unit.
        changed: units to solve in any case, such as one that was replaced under its old name.
        shared: method, alpha, noise_model and operating_point, which must be those of the design.
    """
    if is_traced((design, recording)) or getattr(recording, "batch_shape", None) != ():
        raise InputError("update takes the Recording of one network, outside jit, vmap and grad")
    old, network = pieces.take_apart(design), pieces.seats(recording)
    names = [seat.name for seat in network]
    forced = {changed} if isinstance(changed, str) else set(changed)
    if unknown := sorted(forced - set(names)):
        raise InputError(f"changed names {unknown[0]!r}, which is no unit of the recording")
    limits = {"rate": rate, "max_gain": max_gain}
    options = _inherited(design.specification, old, names, limits | shared)
    wanted = specify(recording, noise, coupling_noise=coupling_noise, **options)
    pieces.require_compatible(design.specification, wanted)
    chosen = solver_for(recording, wanted, solver)

    kept = {}
    for i, found in _assessments(recording, wanted, chosen):
        name, own = names[i], pieces.own_specification(wanted, i, len(names))
        if name in old and name not in forced and can_keep(old[name], network[i], own, found):
            kept[name] = old[name]
    members = [i for i, name in enumerate(names) if name not in kept]
    solved = {piece.seat.name: piece for piece in _solve(recording, wanted, members, chosen)}
    every = kept | solved
    new = pieces.put_together(
        [every[name] for name in names], network, recording.topology, named=bool(recording.names)
    )
    return Update(new, tuple(solved), tuple(name for name in names if name in kept))


def _inherited(
    specification: Specification, old: dict[str, Piece], names: Sequence[str], given: dict[str, Any]
) -> dict[str, Any]:
    options = {name: getattr(specification, name) for name in (*pieces.WORDS, "alpha")}
    for limit in ("rate", "max_gain"):
        stated = options[limit] = getattr(specification, limit)
        if stated is not None and stated.size > 1:
            own = {name: getattr(piece.specification, limit) for name, piece in old.items()}
            options[limit] = np.array([own.get(name, stated.max()) for name in names])
    if unknown := sorted(given.keys() - options.keys()):
        raise InputError(f"update has no option {unknown[0]}")
    return options | {name: value for name, value in given.items() if value is not None}


def _assessments(
    recording: Recording, specification: Specification, solver: Solver
) -> Iterator[tuple[int, Assessment]]:
    """Each unit's energy sets. They need no solve, and they hold the per-sample sets."""
    specification = dataclasses.replace(specification, noise_model="energy")
    for group in groups(recording):
        data, own = unit_views(recording, specification, group)
        found = pieces.rows_of(assess(data, own, group.sizes, solver))
        yield from zip(group.members or range(recording.units), found, strict=True)


def _solve(
    recording: Recording, specification: Specification, members: Sequence[int], solver: Solver
) -> Iterable[Piece]:
    if not members:
        return ()
    sizes, network = recording.unit_sizes, pieces.seats(recording)
    like_units = tuple(
        Group(size, recording.padded, tuple(i for i in members if sizes[i] == size))
        for size in sorted({sizes[i] for i in members})
    )
    run = _compiled_units if solver.traceable else design_units
    outcomes = []
    for group in like_units:
        data, own = unit_views(recording, specification, group)
        outcomes.append(run(data, own, group.sizes, solver, True))
    outcome = _assemble(outcomes, like_units, (), network[0].slots)
    return pieces.pieces_of(outcome, members, network, specification, solver.name)


_compiled_units = jax.jit(design_units, static_argnums=(2, 3, 4))
_assemble = jax.jit(assemble, static_argnums=(1, 2, 3))


@in_float64
def join(designs: Iterable[Design]) -> Design:
    """One design from several, each made from a `local_recording` or for part of the network.

    Each design gives the units of which it had data. They must share the method and alpha. Both
    ends of an edge are refused if only one lists it, or if their data disagree about its weight.
    """
    found: dict[str, Piece] = {}
    for design in designs:
        for name, piece in pieces.take_apart(design).items():
            if piece.outcome.fit.samples == 0:
                continue
            if found.setdefault(name, piece) is not piece:
                raise InputError(f"two of the designs have data of {name}")
            if piece.outcome.status == Status.CERTIFIED and not is_intact(piece):
                raise InputError(f"the gain of {name} is not the one that was certified")
    if not found:
        raise InputError("there is no unit to join")
    old = [piece.seat for piece in found.values()]
    lists, sizes = _neighbour_lists(old), [seat.sizes for seat in old]
    network = pieces.seats_of(list(found), sizes, Sizes(*np.max(sizes, axis=0).tolist()), lists)
    return pieces.put_together(list(found.values()), network, Topology(lists))


def _neighbour_lists(seats: Sequence[Seat]) -> np.ndarray:
    index = {seat.name: i for i, seat in enumerate(seats)}
    lists = np.full((len(seats), max(1, *(len(seat.neighbours) for seat in seats))), -1, np.int32)
    for row, seat in zip(lists, seats, strict=True):
        for name, (_, ports) in seat.neighbours.items():
            if name not in index:
                raise InputError(f"no design has data of {name}, a neighbour of {seat.name}")
            if ports != seats[index[name]].sizes.p:
                raise InputError(f"{seat.name} and {name} differ on how many outputs {name} has")
        row[: len(seat.neighbours)] = sorted(index[name] for name in seat.neighbours)
    return lists
