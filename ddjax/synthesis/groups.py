"""Split a design's inputs into groups of like units, and put the groups' outcomes together."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddjax.errors import InputError
from ddjax.evidence.axes import Placement, map_arrays
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group, UnitData, unit_data
from ddjax.synthesis.result import Outcome
from ddjax.synthesis.specification import Specification


@functools.partial(jax.jit, static_argnums=2)
def unit_views(
    recording: Recording, specification: Specification, group: Group
) -> tuple[UnitData, Specification]:
    """The data and the options of a group's units in all networks, along one leading axis."""
    data = unit_data(recording, group)

    def own(name: str, axes: str, values: Array) -> Array:
        samples = data.coupling if name.startswith("coupling") else data.local
        return spread(name, values, recording, group, axes, samples.rows.shape[-1])

    return data, specification.map(own)


def spread(
    name: str, values: Array, recording: Recording, group: Group, axes: str = "", samples: int = 0
) -> Array:
    """Values that broadcast against (*batch, units, *axes), for a group and without padding."""
    place = Placement(group.sizes, group.padded)
    own = tuple(place.positions(axis, samples)[1] for axis in axes)
    shape = (*recording.batch_shape, recording.units, *own)
    try:
        fits = np.broadcast_shapes(values.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits or values.shape[values.ndim - len(own) :] != own:
        raise InputError(f"{name} has shape {values.shape}, which does not broadcast to {shape}")
    values = group.take(jnp.broadcast_to(values, shape), -1 - len(own)).reshape(-1, *own)
    return values if group.sizes == group.padded else values[:, *place.own(axes, own)]


def assemble(
    outcomes: Sequence[Outcome], groups: Sequence[Group], batch: tuple[int, ...], slots: int
) -> Outcome:
    """Each outcome has the units of its group in all networks along one leading axis."""
    places = [Placement(group.sizes, group.padded, slots) for group in groups]
    order = np.argsort([unit for group in groups for unit in group.members or ()])

    def merge(axes: str, *arrays: Array) -> Array:
        shape = places[0].shape(axes, *(array.shape[1:] for array in arrays))
        parts = [
            _padded(array, axes, place, shape).reshape(*batch, -1, *shape)
            for array, place in zip(arrays, places, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return jnp.take(jnp.concatenate(parts, axis=len(batch)), order, axis=len(batch))

    return map_arrays(merge, *outcomes)


def _padded(values: Array, axes: str, place: Placement, shape: tuple[int, ...]) -> Array:
    for k, (axis, length) in enumerate(zip(axes, shape, strict=True), start=1):
        index, _ = place.positions(axis, values.shape[k])
        if len(index) < length:
            source = np.full(length, len(index))
            source[index] = np.arange(len(index))
            values = jnp.take(values, source, axis=k, mode="fill", fill_value=0)
    return values
