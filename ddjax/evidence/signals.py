"""What a unit measures of itself and of its neighbours, and the products of their memories.

A run is a stretch of complete transitions. The filters never restart: whatever they hold when a run
begins fades as a sum of their own impulse responses, and those are projected out, run by run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.evidence.recording import Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.evidence.units import Group
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, namespace, over_axes

LARGEST = 1e60
# No pole above 0.999 is accepted, and nothing is left of that after this many steps.
_LONGEST_MEMORY = 2**16
# A run is too short for a transient of which the earlier ones leave less than this energy.
_SPANNED = 1e-16


class Signals(NamedTuple):
    """One unit's view of a log. It has no use for v.

    Attributes:
        x, u, d: its measured signals, its inputs, and any measured disturbances.
        w, present: the y of each neighbour slot in turn, and which of those channels exist.
        cyclic: whether the edge in each slot lies on a cycle.
        outputs: the C of y = C x. It has a row of zeros for an output that is no x.
        is_plain: whether each output is an x, or else zero throughout.
    """

    x: Float[AnyArray, "n samples+1"]
    u: Float[AnyArray, "m samples"]
    w: Float[AnyArray, "channels samples"]
    d: Float[AnyArray, "disturbances samples"]
    present: Bool[AnyArray, " channels"]
    cyclic: Bool[AnyArray, " slots"]
    outputs: Float[AnyArray, "p n"]
    is_plain: Bool[AnyArray, " p"]

    def in_slots(self, slots: tuple[int, ...]) -> "Signals":
        """With these neighbour slots alone."""
        channels = np.arange(len(self.w)).reshape(len(self.cyclic), -1)[list(slots)].ravel()
        w, present, cyclic = self.w[channels], self.present[channels], self.cyclic[list(slots)]
        return self._replace(w=w, present=present, cyclic=cyclic)


class Moments(NamedTuple):
    """Sums of products over the complete transitions.

    The rows are 1, then (x, u, w, d), then each stage of their filters, and last the step of x.

    Attributes:
        products, transients: for each number of stages from 0, the products of the rows with that
            many transients of each run projected out, and how many transients those are in all.
        mean, deviation: of (x, u, w, d).
        in_range: whether no value is infinite or too large to square.
    """

    products: list[Float[AnyArray, "rows rows"]]
    transients: list[Int[AnyArray, ""]]
    samples: Int[AnyArray, ""]
    mean: Float[AnyArray, " signals"]
    deviation: Float[AnyArray, " signals"]
    in_range: Bool[AnyArray, ""]
    pole: Float[AnyArray, ""]


def unit_signals(recording: Recording, group: Group) -> Signals:
    """The views of a group's units in all networks, along one leading axis."""
    lib, batch, (n, m, p) = namespace(recording), recording.batch_shape, group.sizes
    topology, padded = recording.topology, recording.padded
    lists = (*batch, *topology.neighbours.shape[-2:])
    count = int(np.prod(batch)) * len(group.members or range(recording.units))

    def by_unit(values: AnyArray) -> AnyArray:
        return group.take(values, len(batch)).reshape(count, *values.shape[len(batch) + 1 :])

    def channels(signal: AnyArray) -> AnyArray:
        return lib.moveaxis(signal, -3, -1)

    neighbours = lib.broadcast_to(topology.neighbours, lists)
    occupied, index = by_unit(neighbours >= 0), group.take(lib.maximum(neighbours, 0), -2)
    ports = lib.asarray([size.p for size in recording.unit_sizes])[index].reshape(count, -1, 1)
    present = (occupied[..., None] & (np.arange(padded.p) < ports)).reshape(count, -1)
    w = over_axes(lambda y, i: y[i], len(batch))(channels(recording.y), index)
    acyclic = False if topology.acyclic is None else lib.broadcast_to(topology.acyclic, lists)
    outputs, y = by_unit(state_outputs(recording))[:, :p, :n], by_unit(channels(recording.y))[:, :p]
    d = recording.u[..., :0] if recording.d is None else recording.d
    return Signals(
        x=by_unit(channels(recording.x))[:, :n],
        u=by_unit(channels(recording.u))[:, :m],
        w=lib.where(present[..., None], w.reshape(*present.shape, -1), 0.0),
        d=by_unit(channels(d)),
        present=present,
        cyclic=by_unit((neighbours >= 0) & lib.logical_not(acyclic)),
        outputs=outputs,
        is_plain=outputs.any(axis=-1) | ~(abs(y) > 0).any(axis=-1),
    )


def moments(signals: Signals, pole: Float[AnyArray, ""], stages: int) -> Moments:
    """Of one unit. Each signal counts from its first complete sample, and as zero in a gap."""
    n, time = len(signals.x), np.arange(signals.u.shape[-1])
    logged = xp.concatenate([signals.x[:, :-1], signals.u, signals.w, signals.d, signals.x[:, 1:]])
    too_large = (xp.abs(logged) > LARGEST).any(axis=0)
    complete = ~xp.isnan(logged).any(axis=0) & ~too_large
    logged, count = xp.where(complete, logged, 0.0), complete.sum()
    first = logged[:-n, xp.argmax(complete)]
    shifted = (logged[:-n] - first[:, None]) * complete

    memories = filtered(xp.concatenate([shifted, 1.0 * (time == 0)[None]]), pole, stages)
    levels = [stage[:-1, :-1] for stage in memories]
    step = logged[-n:] - logged[:n]
    rows = xp.concatenate([xp.ones((1, len(time))), shifted, *levels, step]) * complete
    products, transients = [rows @ rows.T], [0 * count]
    runs = _Runs.of(complete)
    basis: list[AnyArray] = []
    for stage in memories:
        transient = stage[-1, 1:][runs.age] * complete
        for earlier in 2 * basis:  # twice, since little may be left
            transient = transient - earlier * runs.sums(earlier * transient)[runs.index]
        is_new = (energy := runs.sums(transient**2)) > _SPANNED
        basis.append(transient * (is_new * xp.rsqrt(xp.where(is_new, energy, 1.0)))[runs.index])
        along = runs.sums((rows * basis[-1]).T)
        products.append(products[-1] - along.T @ along)
        transients.append(transients[-1] + is_new.sum())

    mean = shifted.sum(axis=1) / xp.maximum(count, 1)
    variance = (((shifted - mean[:, None]) * complete) ** 2).sum(axis=1) / xp.maximum(count, 1)
    deviation = xp.sqrt(xp.where(variance > 0, variance, 1.0))
    return Moments(products, transients, count, first + mean, deviation, ~too_large.any(), pole)


def filtered(
    signals: Float[AnyArray, "signals samples"], pole: Float[AnyArray, ""], stages: int
) -> list[Float[AnyArray, "signals samples+1"]]:
    """What each stage of the Laguerre filters holds before each sample and after the last."""
    root, memories = xp.sqrt(1 - pole**2), []
    for _ in range(stages):
        held, power, lag = xp.pad(root * signals, ((0, 0), (1, 0))), pole, 1
        while lag < min(held.shape[1], _LONGEST_MEMORY) and not (xp.is_on_host() and power < 1e-20):
            held = xp.concatenate([held[:, :lag], held[:, lag:] + power * held[:, :-lag]], axis=1)
            power, lag = power**2, 2 * lag
        memories.append(held)
        signals = root * held[:, :-1] - pole * signals
    return memories


class _Runs(NamedTuple):
    """For each transition: whether a run begins there, which run it is, and how old that is."""

    begins: Bool[AnyArray, " samples"]
    index: Int[AnyArray, " samples"]
    age: Int[AnyArray, " samples"]

    @staticmethod
    def of(complete: Bool[AnyArray, " samples"]) -> "_Runs":
        time = xp.arange(len(complete))
        begins = (complete & ~xp.roll(complete, 1)) | (time == 0)
        index = xp.cumsum(begins) - 1
        return _Runs(begins, index, time - xp.add_at(0 * time, index, time * begins)[index])

    def sums(self, values: Float[AnyArray, "samples ..."]) -> Float[AnyArray, "runs ..."]:
        """Traced, there is a row for as many runs as there could be."""
        if xp.is_on_host():
            return np.add.reduceat(values, np.flatnonzero(self.begins))
        return xp.add_at(xp.zeros_like(values[: len(values) // 2 + 1]), self.index, values)
