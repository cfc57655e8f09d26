"""Split a design's inputs into groups of like units, and put the groups' outcomes together."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ddjax.errors import InputError
from ddjax.evidence.axes import LawStates, Placement, map_arrays
from ddjax.evidence.recording import SHARED_BY_BATCH, Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.evidence.units import Group, UnitData, unit_data
from ddjax.numerics.arrays import namespace, over_axes
from ddjax.numerics.meshes import Networks, networks_in
from ddjax.numerics.stages import substage
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.specification import Numbers

# Units are designed in tiles of this many, which bounds the working memory.
TILE = 2048


@networks_in.register
def _networks_in(recording: Recording, problem: Any = None, *_: Any) -> Networks:
    """Neighbour lists and options may hold for a whole batch, and then lack its axes."""
    if not (batch := recording.batch_shape):
        return Networks()

    def has_batch(values: Array, own_axes: int) -> bool:
        return values.ndim == len(batch) + own_axes and len(values) == batch[0]

    leaves = [
        path[0].name not in SHARED_BY_BATCH or has_batch(values, 2)
        for path, values in jax.tree.leaves_with_path(recording)
    ]
    if isinstance(problem, Numbers):
        leaves += [has_batch(values, 1 + len(axes)) for _, axes, values in problem.arrays()]
    return Networks(batch[0], leaves)


@substage
def unit_views(recording: Recording, problem: Problem, group: Group) -> tuple[UnitData, Problem]:
    """The data and the options of a group's units in all networks, along one leading axis.

    The arrays are all NumPy's or all traced, and so are those of the result.
    """
    noise_model, seconds = problem.noise_model, problem.time.steps(recording)
    data = unit_data(recording, group, seconds=seconds, as_bounds=noise_model.known_weights)
    if noise_model.reads_sensors:
        data = _with_sensors(data, recording, noise_model, group)
    lengths = (data.local.rows.shape[-1], data.coupling.rows.shape[-1])
    return data, unit_options(recording, problem, group, *lengths)


def unit_options(
    recording: Recording, problem: Problem, group: Group, local: int = 0, coupling: int = 0
) -> Problem:
    """Likewise the options alone. A bound that has an entry for each sample has these lengths."""

    def by_unit(name: str, axes: str, values: Array) -> Array:
        if name == "confidence":
            # The risks of the units add up to that of the network, also after rounding.
            values = 1 - (1 - values) / recording.units * (1 - 1e-6)
        samples = coupling if name.startswith("coupling") else local
        return spread(name, values, recording, group, axes, samples, problem.form.law_states)

    return problem.map(by_unit)


def _with_sensors(
    data: UnitData, recording: Recording, noise_model: NoiseModel, group: Group
) -> UnitData:
    """Of its neighbours a unit must know how noisy their outputs are."""
    (n, _, p), states, batch = group.sizes, state_outputs(recording), recording.batch_shape
    xp = namespace(recording, noise_model)
    variance = bound = xp.zeros(states.shape[:-1])
    everyone, std = Group.of_all(recording), noise_model.sensor_std
    if std is not None:
        x, y = (spread("sensor_std", std[s], recording, everyone, a) ** 2 for s, a in ("xn", "yp"))
        as_state = (states * x.reshape(*batch, -1, 1, x.shape[-1])).sum(axis=-1)
        variance = xp.where(states.any(axis=-1), as_state, y.reshape(variance.shape))
    if noise_model.sensor_noise is not None:
        bound = bound + spread(
            "sensor_noise", noise_model.sensor_noise, recording, everyone
        ).reshape(*batch, -1, 1)
    lists = xp.broadcast_to(recording.topology.neighbours, (*states.shape[:-2], data.slots))
    gather = over_axes(lambda errors, index: errors[:, index], len(batch))
    theirs = gather(xp.stack([variance, bound], axis=-3), group.take(xp.maximum(lists, 0), -2))
    return dataclasses.replace(
        data,
        states=group.take(states, -3)[..., :p, :n].reshape(-1, p, n),
        neighbour_errors=xp.moveaxis(theirs, -4, -3).reshape(len(data.degree), 2, -1),
    )


def spread(
    name: str,
    values: Array,
    recording: Recording,
    group: Group,
    axes: str = "",
    samples: int = 0,
    law_states: LawStates | None = None,
) -> Array:
    """Values that broadcast against (*batch, units, *axes), for a group and without padding."""
    stages = values.shape[-1] // sum(group.padded[:2]) if "F" in axes else 0
    place = Placement(group.sizes, group.padded, law_states or LawStates(), stages=stages)
    inner = tuple(place.positions(axis, samples)[1] for axis in axes)
    shape = (*recording.batch_shape, recording.units, *inner)
    try:
        fits = np.broadcast_shapes(values.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits or values.shape[values.ndim - len(inner) :] != inner:
        raise InputError(f"{name} has shape {values.shape}, which does not broadcast to {shape}")
    values = group.take(namespace(values).broadcast_to(values, shape), -1 - len(inner)).reshape(
        -1, *inner
    )
    return values if group.sizes == group.padded else values[:, *place.unpadded(axes, inner)]


@substage
def assemble(
    outcomes: Sequence[Outcome],
    groups: Sequence[Group],
    batch: tuple[int, ...],
    slots: int,
    law_states: LawStates,
) -> Outcome:
    """Each outcome has the units of its group in all networks along one leading axis."""
    places = [Placement(group.sizes, group.padded, law_states, slots) for group in groups]
    members = [unit for group in groups for unit in group.members or ()]
    return merged(outcomes, places, members, batch)


def merged(
    outcomes: Sequence[Outcome],
    places: Sequence[Placement],
    members: Sequence[int],
    batch: tuple[int, ...],
) -> Outcome:
    """The same for any placements. `members` lists the units of all outcomes in turn."""
    order, networks = np.argsort(members), math.prod(batch)

    def merge(axes: str, *arrays: Array) -> Array:
        shape = places[0].shape(axes, *(array.shape[1:] for array in arrays))
        parts = [
            _padded(array, axes, place, shape).reshape(*batch, len(array) // networks, *shape)
            for array, place in zip(arrays, places, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return namespace(parts).concatenate(parts, axis=len(batch)).take(order, axis=len(batch))

    return map_arrays(merge, *outcomes)


def _padded(values: Array, axes: str, place: Placement, shape: tuple[int, ...]) -> Array:
    for k, (axis, length) in enumerate(zip(axes, shape, strict=True), start=1):
        index, _ = place.positions(axis, values.shape[k])
        if len(index) < length:
            source = np.full(length, len(index))
            source[index] = np.arange(len(index))
            zero = [(0, int(other == k)) for other in range(values.ndim)]
            values = namespace(values).pad(values, zero).take(source, axis=k)
    return values
