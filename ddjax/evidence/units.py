"""Cut a recording into what each unit may see: its own signals and its neighbours' outputs."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import Samples
from ddjax.numerics.arrays import namespace, over_axes
from ddjax.numerics.reuse import reused
from ddjax.numerics.xp import joined, settled


class UnitData(eqx.Module):
    """One unit's view.

    Attributes:
        local: (x⁺, y) against (x, u, v) and any measured disturbances.
        coupling: v against the unit's own y and then the y of each neighbour slot.
        present: which of those coupling regressors exist. The others are zero.
        weights: the known coupling, if there is one.
        steps, coupling_steps: the seconds of each transition, for a plant in continuous time.
        states: the C of each output that is a state, for a noise model that asks.
        neighbour_errors: the variance of each neighbour's outputs, and the bound on their errors.
    """

    local: Samples
    coupling: Samples
    present: Bool[Array, " outputs"]
    degree: Int[Array, ""]
    weights: Float[Array, " slots"] | None
    steps: Float[Array, " samples"] | None
    coupling_steps: Float[Array, " coupling_samples"] | None
    sizes: Sizes = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    disturbances: int = eqx.field(static=True)
    states: Float[Array, "p n"] | None = None
    neighbour_errors: Float[Array, "2 neighbours"] | None = None

    @property
    def signals(self) -> "UnitData":
        """Without what depends on the noise that is stated."""
        return dataclasses.replace(self, neighbour_errors=None)


class Group(NamedTuple):
    """Units of one size, which are designed as one batch. No `members` means all units."""

    sizes: Sizes
    padded: Sizes
    members: tuple[int, ...] | None

    @staticmethod
    def of_all(recording: Recording) -> "Group":
        return Group(recording.padded, recording.padded, None)

    def take(self, array: Array, axis: int) -> Array:
        return array if self.members is None else array.take(np.array(self.members), axis)


def groups(recording: Recording) -> list[Group]:
    distinct = sorted(set(recording.sizes or [recording.padded]))
    if len(distinct) == 1:
        return [Group(distinct[0], recording.padded, None)]
    sizes = recording.unit_sizes
    return [
        Group(size, recording.padded, tuple(i for i, other in enumerate(sizes) if other == size))
        for size in distinct
    ]


def numbers_in_view(recording: Recording, group: Group) -> int:
    """How many numbers the samples of one unit's `UnitData` hold."""
    (n, m, p), slots = group.sizes, recording.topology.neighbours.shape[-1]
    k = 0 if recording.d is None else recording.d.shape[-1]
    ports = recording.v if recording.coupling_v is None else recording.coupling_v
    local, coupling = 2 * n + m + 2 * p + k, 2 * p + slots * recording.padded.p
    return local * recording.samples + coupling * ports.shape[-3]


@reused
def unit_data(
    recording: Recording, group: Group, *, seconds: Array | None, as_bounds: bool
) -> UnitData:
    """The views of a group's units in all networks, along one leading axis.

    `seconds` are those of each transition, for a plant in continuous time.
    """
    xp, batch, (n, m, p) = namespace(recording), recording.batch_shape, group.sizes
    lists = (*batch, *recording.topology.neighbours.shape[-2:])
    neighbours = xp.broadcast_to(recording.topology.neighbours, lists)
    join: Any = np.concatenate if xp is np else joined
    stored: Any = np.asarray if xp is np else settled
    port_v = recording.v if recording.coupling_v is None else recording.coupling_v
    port_y = recording.y if recording.coupling_y is None else recording.coupling_y

    def by_unit(signal: Array, size: int) -> Float[Array, "units size time"]:
        signal = xp.moveaxis(group.take(signal, -2)[..., :size], -3, -1)
        return signal.reshape(-1, *signal.shape[-2:])

    def flat(array: Array) -> Array:
        return array.reshape(-1, *array.shape[len(batch) + 1 :])

    mine = group.take(neighbours, -2)
    index = xp.maximum(mine, 0)
    ports = xp.asarray(recording.padded.p)
    if recording.sizes is not None:
        ports = xp.asarray([size.p for size in recording.sizes])[index][..., None]
    present = flat((mine >= 0)[..., None] & (xp.arange(recording.padded.p) < ports))
    present = present.reshape(len(present), -1)
    outputs = over_axes(lambda y, i: y[i], len(batch))(stored(xp.moveaxis(port_y, -3, -1)), index)
    outputs = flat(outputs).reshape(*present.shape, -1)

    x = stored(by_unit(recording.x, n))
    local = [
        x[..., :-1],
        by_unit(recording.u, m),
        by_unit(recording.v, p),
        x[..., 1:],
        by_unit(recording.y, p),
    ]
    coupling = [by_unit(port_y, p), xp.where(present[..., None], outputs, 0.0), by_unit(port_v, p)]
    k = 0 if recording.d is None else recording.d.shape[-1]
    if recording.d is not None:
        local.insert(3, by_unit(recording.d, k))
    weights, steps, coupling_steps = recording.known(as_bounds), None, None
    if seconds is not None:
        seconds = xp.nan_to_num(xp.asarray(seconds)).reshape(-1, recording.samples)
        steps = coupling_steps = xp.repeat(seconds, len(x) // len(seconds), axis=0)
        if recording.coupling_v is not None:
            coupling_steps = xp.ones((len(x), port_v.shape[-3]))
    return UnitData(
        local=Samples(join(local, axis=1), n + m + p + k),
        coupling=Samples(join(coupling, axis=1), p + present.shape[1]),
        present=xp.concatenate([xp.ones((len(present), p), bool), present], axis=1),
        degree=flat((mine >= 0).sum(axis=-1)),
        weights=None
        if weights is None
        else flat(xp.where(mine >= 0, group.take(xp.broadcast_to(weights, lists), -2), 0.0)),
        steps=steps,
        coupling_steps=coupling_steps,
        sizes=group.sizes,
        slots=lists[-1],
        disturbances=k,
    )
