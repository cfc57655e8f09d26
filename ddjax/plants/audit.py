"""Check a design's promises against the true model, sharing nothing with the code that made them.

A discrete network under u = K x has three checks of its rate, from cheap to dear: a proof unit by
unit, a dense Lyapunov proof, and eigenvalues. A proof that fails says nothing. Every other promise
is measured on the exact closed loop.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.laws.law import Law, as_law
from ddjax.numerics.arrays import AnyArray, as_floats, product
from ddjax.numerics.linalg import is_positive_definite, symmetric_part
from ddjax.numerics.precision import in_float64
from ddjax.plants.circuit import Circuit
from ddjax.plants.closed_loop import closed_loop_matrix, spectral_radius
from ddjax.plants.dense import Plant, block_diagonal, sample, under_law, with_load
from ddjax.plants.dissipation import ROUNDING, is_dissipative, is_neutral
from ddjax.plants.equations import radius
from ddjax.plants.network import law_for, require_single
from ddjax.plants.performance import gain_is_within, port_system, total_cost

DENSE_STATES = 4000


class Verdict(enum.IntEnum):
    """The audit of one network. The numbers are stored in studies and never change."""

    SOUND = 0
    FALSE = 1
    UNDECIDED = 2


class Promise(eqx.Module):
    """That the loop under a law is stable, and more wherever a field is not None.

    Limits are one number or one for each unit, and the network is held to the weakest of them.

    Attributes:
        law: a `Law`, or the gains of u = K x.
        P, supply: hints for the proofs. Wrong or missing ones cost only time.
        rate, decay: the spectral radius is below `rate` and below exp(−decay·period).
        max_gain: each unit's K, its gain on x, has at most this norm.
        line_time_constant: rate and decay are owed only if no line has a larger L/R.
        load_range: all of this holds with any extra conductance from (low, high) at each port.
        cost_bound: on `mean_cost` with the two weights.
        disturbance_gain: on the L2 gain from the ports to the outputs.
    """

    law: Law = eqx.field(converter=as_law)
    P: Float[AnyArray, "*units n n"] | None = None
    supply: tuple[Float[AnyArray, "*units p p"], ...] | None = None
    rate: Any = None
    max_gain: Any = None
    decay: Any = None
    line_time_constant: Any = None
    load_range: Any = None
    cost_bound: Any = None
    state_weight: Any = None
    input_weight: Any = None
    disturbance_gain: Any = None

    @staticmethod
    def of(design: Any) -> "Promise":
        """What a `Design` promises for a network whose units are all certified."""
        proof, (m, n) = design.certificate, design.gain.shape[-2:]
        shapes = dict.fromkeys(
            ("rate", "max_gain", "decay", "line_time_constant", "disturbance_gain"), ()
        ) | {"load_range": (2,), "state_weight": (n, n), "input_weight": (m, m)}
        asked = {
            name: as_floats(value) + np.zeros(design.status.shape + shape)
            for name, shape in shapes.items()
            if (value := getattr(design.specification, name)) is not None
        }
        bound = design.cost_bound
        supply = (proof.F, proof.G, proof.H)
        return Promise(Law.of(design), proof.P, supply, cost_bound=bound, **asked)

    @property
    def gain(self) -> Float[AnyArray, "*units m n"]:
        return self.law.gain

    @property
    def radius(self) -> Float[Array, ""]:
        rate = jnp.max(jnp.asarray(1.0 if self.rate is None else self.rate))
        if self.decay is None:
            return rate
        return jnp.minimum(rate, jnp.exp(-jnp.min(jnp.asarray(self.decay)) * self.law.step))


@in_float64
@jax.jit
def audit(plant: Plant, promise: Promise) -> Int[AnyArray, ""]:
    """A `Verdict`. It is UNDECIDED only above 4,000 states, where the dense checks are not run.

    Under vmap every check runs for every network, so filter a large batch with `prove_locally`.
    """

    def by_eigenvalues() -> Array:
        return _verdict(spectral_radius(plant, promise.gain) < promise.radius)

    def by_dense_checks() -> Array:
        if _states(plant, promise.law) > DENSE_STATES:
            return jnp.int8(Verdict.UNDECIDED)
        if not is_plain(plant, promise):
            return _verdict(jnp.array(list(promises_kept(plant, promise).values())).all())
        return jax.lax.cond(prove_densely(plant, promise), _verdict, by_eigenvalues)

    verdict = jax.lax.cond(prove_locally(plant, promise), _verdict, by_dense_checks)
    return jnp.where(_gains_within_limit(promise), verdict, jnp.int8(Verdict.FALSE))


def _verdict(sound: Any = True) -> Int[Array, ""]:
    return jnp.where(sound, jnp.int8(Verdict.SOUND), jnp.int8(Verdict.FALSE))


@in_float64
@jax.jit
def promises_kept(plant: Plant, promise: Promise) -> dict[str, Bool[AnyArray, ""]]:
    """Whether the exact closed loop keeps each part of the promise.

    A load range is tried with all loads low, all high, and in four mixed patterns of its ends. A
    circuit's disturbance gain is a lower bound. So for these two only a False is a proof.
    """
    law, units = law_for(plant.units, promise.law), plant.units
    weights = [1.0 if w is None else w for w in (promise.state_weight, promise.input_weight)]
    owed = promise.radius
    if isinstance(plant, Circuit) and promise.line_time_constant is not None:
        covered = jnp.min(jnp.asarray(promise.line_time_constant)) * plant.line_resistance
        owed = jnp.where((plant.line_inductance > covered).any(), 1.0, owed)

    def check(load: Array) -> dict[str, Array]:
        loop = under_law(sample(with_load(plant, load), law.period, *weights), units, law)
        system = port_system(loop)
        largest = radius(system.A)
        kept = {"stability": largest < 1, "decay": largest < owed}
        if promise.cost_bound is not None:
            kept["cost_bound"] = total_cost(loop) / units.count <= promise.cost_bound
        if promise.disturbance_gain is not None:
            level = jnp.max(jnp.asarray(promise.disturbance_gain))
            kept["disturbance_gain"] = (largest < 1) & gain_is_within(system, level)
        return kept

    kept = jax.lax.map(check, _loads(promise.load_range, units.count))
    return jax.tree.map(jnp.all, kept) | {"max_gain": _gains_within_limit(promise)}


def _loads(load_range: Any, count: int) -> Float[Array, "patterns units"]:
    if load_range is None:
        return jnp.zeros((1, count))
    unit, ends = np.arange(count), jnp.asarray(load_range, float)
    mixed = np.array([unit >= 0, unit % 2 == 0, 2 * unit < count])
    return jnp.where(np.vstack([mixed, ~mixed]), ends[..., 0], ends[..., 1])


def _states(plant: Plant, law: Law) -> int:
    lines = len(plant.ends) if isinstance(plant, Circuit) else 0
    return lines + plant.units.count * (plant.units.padded.n + sum(law.states.values()))


def is_plain(plant: Plant, promise: Promise) -> bool:
    """Whether the two proofs can cover all that is promised."""
    others = (promise.load_range, promise.cost_bound, promise.disturbance_gain)
    more = promise.law.has_memory or any(other is not None for other in others)
    return not (more or isinstance(plant, Circuit))


@in_float64
def prove_locally(plant: Any, promise: Promise) -> Bool[AnyArray, ""]:
    """Whether the whole promise follows from conditions on single units, in linear time."""
    require_single(plant)
    if promise.P is None or promise.supply is None or not is_plain(plant, promise):
        return jnp.asarray(False)
    return (
        is_dissipative(plant.units, promise.gain, promise.P, promise.supply, promise.radius).all()
        & is_neutral(plant, promise.supply)
        & _gains_within_limit(promise)
    )


@in_float64
def prove_densely(plant: Plant, promise: Promise) -> Bool[AnyArray, ""]:
    """Whether P > 0 and P − A P A'/rate² > 0 for the true closed loop A, by Cholesky."""
    if promise.P is None or not is_plain(plant, promise):
        return jnp.asarray(False)
    padding = np.eye(plant.units.padded.n) * ~plant.units.used("n")[..., None]
    P = block_diagonal(promise.P + padding)
    A = closed_loop_matrix(plant, promise.gain) / promise.radius
    size = jnp.diagonal(P) + ((jnp.abs(A) @ jnp.abs(P)) * jnp.abs(A)).sum(axis=1)
    decrease = P - A @ P @ A.T - jnp.diag(ROUNDING * size)
    return is_positive_definite(symmetric_part(P)) & is_positive_definite(symmetric_part(decrease))


def _gains_within_limit(promise: Promise) -> Bool[Array, ""]:
    gain = jnp.asarray(promise.gain)
    if promise.max_gain is None:
        return jnp.isfinite(gain).all()
    if min(gain.shape[-2:]) == 1:
        return (jnp.linalg.matrix_norm(gain) <= promise.max_gain).all()
    limit = (1 + ROUNDING) * jnp.asarray(promise.max_gain)[..., None, None] ** 2
    room = limit * np.eye(gain.shape[-2]) - product(gain, gain.mT)
    return jax.vmap(is_positive_definite)(room).all()
