"""What was measured on a network: all that a design may know about it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ddjax.errors import Doubt, InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.topology import Topology, require_undirected
from ddjax.numerics.arrays import AnyArray, as_floats, member
from ddjax.numerics.precision import is_traced
from ddjax.text import counted, default_names, spelled

# These fields are indexed (unit, slot), and a batch may hold them once for all its networks.
SHARED_BY_BATCH = ("topology", "weights", "weight_bounds")


class Recording(eqx.Module):
    """The signals of a network, or of a batch of networks along leading axes.

    `x` has one more row than the others: row t of `u`, `v` and `y` belongs to the transition from
    x(t) to x(t+1). A last row of theirs that has no transition is dropped. NaN marks a missing
    value and drops the transitions that it touches, so a row of NaN also separates two runs.
    `recordings[i]` picks a network from a batch, and `ddjax.stack` makes one.

    Args:
        x, u, v, y: state, control input, port input and port output. `v` is None where it is not
            known, and is then kept as an array without channels.
        topology: the neighbour lists.
        weights: a known coupling v_i = Σ weight·(y_j − y_i), one weight for each neighbour slot.
        coupling_v, coupling_y: a separate recording of the ports, from which the coupling is
            learnt.
        sizes: (n, m, p) of each unit where they differ. The arrays are padded to the largest.
        names: a name for each unit.
        dt: the seconds between rows. With the shape of the batch, or as one number, it holds for
            all rows. With one axis more it has an entry for each transition, NaN across a gap.
        d: measured disturbances, with rows like those of `u`. The fit uses them, and no law does.
        weight_bounds: upper bounds on the weights of a coupling whose v is measured, laid out like
            `weights`. Only a design with `known_weights` uses them.
        dt_doubt: set by `read_log` where nothing states the unit of the times.
    """

    x: Float[AnyArray, "*batch samples+1 units n"]
    u: Float[AnyArray, "*batch samples units m"]
    v: Float[AnyArray, "*batch samples units p_or_0"]
    y: Float[AnyArray, "*batch samples units p"]
    topology: Topology
    weights: Float[AnyArray, "*batch units slots"] | None
    coupling_v: Float[AnyArray, "*batch coupling_samples units p"] | None
    coupling_y: Float[AnyArray, "*batch coupling_samples units p"] | None
    dt: Float[AnyArray, "*batch"] | Float[AnyArray, "*batch samples"] | None
    d: Float[AnyArray, "*batch samples units disturbances"] | None
    weight_bounds: Float[AnyArray, "*batch units slots"] | None
    sizes: tuple[Sizes, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    dt_doubt: Doubt = eqx.field(static=True)

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        v: ArrayLike | None,
        y: ArrayLike,
        topology: Topology,
        *,
        weights: ArrayLike | None = None,
        coupling_v: ArrayLike | None = None,
        coupling_y: ArrayLike | None = None,
        sizes: Sequence[tuple[int, int, int]] | None = None,
        names: Sequence[str] | None = None,
        dt: ArrayLike | None = None,
        d: ArrayLike | None = None,
        weight_bounds: ArrayLike | None = None,
        dt_doubt: Doubt | None = None,
    ) -> None:
        self.x = _signal("x", x)
        self.u = _one_row_per_transition("u", _signal("u", u), self.x)
        self.y = _one_row_per_transition("y", _signal("y", y), self.x)
        if v is None or getattr(v, "shape", ())[-1:] == (0,):
            self.v = self.y[..., :0]
        else:
            self.v = _one_row_per_transition("v", _signal("v", v), self.x)
        self.topology = topology
        self.weights = None if weights is None else as_floats(weights)
        self.weight_bounds = None if weight_bounds is None else as_floats(weight_bounds)
        self.coupling_v = None if coupling_v is None else _signal("coupling_v", coupling_v)
        self.coupling_y = None if coupling_y is None else _signal("coupling_y", coupling_y)
        self.sizes = None if sizes is None else tuple(Sizes(*map(int, size)) for size in sizes)
        self.names = None if names is None else tuple(names)
        self.dt = None if dt is None else _seconds(dt, self.batch_shape, self.samples)
        self.dt_doubt = dt_doubt or Doubt()
        self.d = None if d is None else _one_row_per_transition("d", _signal("d", d), self.x)

    def __check_init__(self) -> None:
        if not isinstance(self.topology, Topology):
            raise InputError(
                f"topology must be a Topology; got {type(self.topology).__name__}. "
                "Topology.from_edges(units, edges) makes one from a list of edges"
            )
        self._check_ports()
        lists = self.topology.neighbours.shape
        if lists[:-1] not in ((self.units,), (*self.batch_shape, self.units)):
            raise InputError(
                f"the topology has shape {lists}, but x has {counted(self.units, 'unit')} in a "
                f"batch of shape {self.batch_shape}; signals are indexed (time, unit, channel)"
            )
        for name in ("weights", "weight_bounds"):
            if (given := getattr(self, name)) is not None and given.shape not in (
                lists,
                lists[-2:],
            ):
                raise InputError(f"{name} has shape {given.shape}, the neighbour lists {lists}")
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.units:
            raise InputError(f"names must hold {self.units} different names, one for each unit")
        if self.sizes is not None and len(self.sizes) != self.units:
            raise InputError(
                f"sizes must have one entry for each unit, {self.units}; got {len(self.sizes)}"
            )
        for size in set(self.sizes or [self.padded]):
            if not all(0 < count <= most for count, most in zip(size, self.padded, strict=True)):
                raise InputError(
                    f"a unit's {size} must lie between 1 and the arrays' {self.padded}"
                )

    def _check_ports(self) -> None:
        about_v = (self.weights, self.weight_bounds, self.coupling_v)
        if not self.has_v and any(one is not None for one in about_v):
            raise InputError("weights, their bounds and a recording of the ports all need v")
        if self.has_v and self.v.shape != self.y.shape:
            raise InputError(f"v has shape {self.v.shape} and y {self.y.shape}; they must agree")
        v, y = self.coupling_v, self.coupling_y
        if v is None and y is None:
            return
        if v is None or y is None or v.shape != y.shape:
            raise InputError("give coupling_v and coupling_y together, with one shape")
        if v.shape[:-3] != self.batch_shape or v.shape[-2:] != self.v.shape[-2:]:
            raise InputError(f"coupling_v has shape {v.shape}; only time may differ from v's")

    def __getitem__(self, index: Any) -> "Recording":
        """One network of a batch, or several."""

        def pick(path: Any, values: AnyArray) -> AnyArray:
            shared = path[0].name in SHARED_BY_BATCH
            return member(values, index, self.batch_shape, rank=2 if shared else None)

        return jax.tree.map_with_path(pick, self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.x.shape[:-3]

    @property
    def samples(self) -> int:
        return self.u.shape[-3]

    @property
    def has_v(self) -> bool:
        """Whether the port inputs were measured, or follow from known weights."""
        return self.v.shape[-1] > 0

    def known(self, as_bounds: bool) -> Float[AnyArray, "*batch units slots"] | None:
        """The weights that a design takes as known, with or without `known_weights`."""
        return self.weight_bounds if as_bounds and self.weight_bounds is not None else self.weights

    @property
    def steps(self) -> Float[AnyArray, "*batch samples"] | None:
        """The seconds of each transition."""
        if self.dt is None or self.dt.ndim > len(self.batch_shape):
            return self.dt
        return _broadcast(self.dt[..., None], (*self.batch_shape, self.samples))

    @property
    def units(self) -> int:
        return self.x.shape[-2]

    @property
    def padded(self) -> Sizes:
        return Sizes(self.x.shape[-1], self.u.shape[-1], self.y.shape[-1])

    @property
    def unit_sizes(self) -> tuple[Sizes, ...]:
        return self.sizes or (self.padded,) * self.units

    @property
    def unit_names(self) -> tuple[str, ...]:
        return self.names or default_names(self.units)


def require_symmetric_ports(recording: Recording) -> None:
    """What a certificate needs that rests on the power which flows through the ports."""
    require_undirected(recording.topology)
    if not recording.has_v:
        raise InputError(
            "the log has no port inputs v, which the methods `diffusive` and `general` need; log "
            "them, or give the coupling in a `weight` column of the edge list, or design with "
            f"{spelled('noise', 'estimate')}, which needs neither"
        )


def _signal(name: str, values: Any) -> AnyArray:
    try:
        signal = as_floats(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if signal.ndim < 3 or signal.size == 0:
        raise InputError(f"{name} must be indexed (time, unit, channel); got shape {signal.shape}")
    return signal


def _one_row_per_transition(name: str, signal: AnyArray, x: AnyArray) -> AnyArray:
    rows = x.shape[-3]
    if rows < 2:
        raise InputError("x needs at least two rows to hold a transition")
    same_units = signal.shape[:-3] == x.shape[:-3] and signal.shape[-2] == x.shape[-2]
    if not same_units or signal.shape[-3] not in (rows - 1, rows):
        raise InputError(
            f"{name} has shape {signal.shape} and x {x.shape}; both are indexed (time, unit, "
            f"channel), and {name} has as many rows as x or one fewer"
        )
    return signal if signal.shape[-3] < rows else signal[..., :-1, :, :]


def _seconds(dt: Any, batch: tuple[int, ...], samples: int) -> AnyArray:
    """One number takes the axes of the batch, so that the number of axes tells the kinds apart."""
    try:
        seconds = as_floats(dt)
    except (TypeError, ValueError) as error:
        raise InputError(f"dt is not a number or an array of numbers: {error}") from None
    if seconds.shape not in ((), batch, (*batch, samples)):
        raise InputError(
            f"dt has shape {seconds.shape}; give one number, or one for each transition, in the "
            f"shape {(*batch, samples)}"
        )
    if not is_traced(seconds):
        values = np.asarray(seconds)
        gap = np.isnan(values) & (values.ndim > len(batch))
        wrong = values[~(gap | (np.isfinite(values) & (values > 0)))]
        if wrong.size:
            raise InputError(f"dt must be finite and above 0; got {wrong[0]}")
    return _broadcast(seconds, batch) if seconds.ndim < len(batch) else seconds


def _broadcast(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    return (jnp if is_traced(values) else np).broadcast_to(values, shape)
