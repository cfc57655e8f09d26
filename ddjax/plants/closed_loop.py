"""The network under local gains u = K x, or under a `Law`. A gain of None leaves the loop open."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ddjax.arrays import AnyArray, as_floats, product
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.linalg import general_inverse
from ddjax.plants.dense import Plant, block_diagonal, close, sample
from ddjax.plants.dynamics import Drive, run
from ddjax.plants.equations import radius
from ddjax.plants.experiment import draw_noise, noise_levels
from ddjax.plants.law import Law, law_for
from ddjax.plants.network import Network, Units, require_single
from ddjax.precision import in_float64


def with_feedback(units: Units, gain: Float[AnyArray, "units m n"] | None) -> Units:
    """The units with A + B1 K for A and C + D1 K for C."""
    if gain is None:
        return units
    gain = jnp.asarray(law_for(units, gain).gain)
    C = units.C if units.D1 is None else units.C + product(units.D1, gain)
    return eqx.tree_at(lambda old: (old.A, old.C), units, (units.A + product(units.B1, gain), C))


@in_float64
def simulate(
    network: Network,
    gain: Any,
    initial: Any,
    steps: int = 50,
    *,
    key: PRNGKeyArray | None = None,
    noise: Any = None,
    coupling_noise: Any = None,
    set_point: Any = None,
) -> Recording:
    """The closed loop's signals from the state `initial`, which broadcasts to (units, n).

    With `noise` or `coupling_noise`, and a key, noise is drawn as in `record`. A `Law` with an
    integrator steers y to `set_point`, which broadcasts to (steps, units, p) and is 0 by default.
    """
    require_single(network)
    units, levels = network.units, None
    if steps < 1:
        raise InputError(f"a simulation needs at least one step; got {steps}")
    if noise is not None or coupling_noise is not None:
        if key is None:
            raise InputError("a simulation with noise needs a random key")
        levels = noise_levels(units, 0.0 if noise is None else noise, coupling_noise)
    law = None if gain is None else law_for(units, gain)
    initial = _broadcast("the initial state", initial, (units.count, units.padded.n))
    if set_point is not None:
        if law is None or law.integral_gain is None:
            raise InputError("a set point needs a Law with an integral_gain")
        set_point = _broadcast("the set point", set_point, (steps, units.count, units.padded.p)).mT
    return _simulate(network, law, initial, set_point, key, levels, steps)


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(as_floats(values), shape)
    except ValueError:
        raise InputError(f"{name} must broadcast to shape {shape}") from None


@functools.partial(jax.jit, static_argnums=6)
def _simulate(
    network: Network,
    law: Law | None,
    initial: Array,
    set_points: Array | None,
    key: PRNGKeyArray,
    levels: tuple[Array, Array] | None,
    steps: int,
) -> Recording:
    units, drive = network.units, Drive()
    if levels is not None:
        drive = Drive(None, *draw_noise(key, units, levels, steps, boundary=False))
    initial = (initial * units.used("n")).T
    if law is not None and law.has_memory:
        return run(network, initial, drive._replace(set_points=set_points), steps, law)
    gain = None if law is None else law.gain
    signals = run(Network(with_feedback(units, gain), network.coupling), initial, drive, steps)
    if gain is None:
        return signals
    inputs = product(gain, signals.x[:-1, :, :, None])[..., 0]
    return eqx.tree_at(lambda old: old.u, signals, inputs)


@in_float64
def closed_loop_cost(
    network: Network,
    gain: Any,
    initial: Any,
    steps: int = 50,
    *,
    state_weight: Any = 1.0,
    input_weight: Any = 1.0,
) -> Float[AnyArray, ""]:
    """Σ_t (x' Q x + u' R u) without noise, as a mean over the units.

    Q and R are diagonal: the weights broadcast to (units, n) and (units, m).
    """
    signals = simulate(network, gain, initial, steps)
    states = (as_floats(state_weight) * signals.x[:-1] ** 2).sum()
    return (states + (as_floats(input_weight) * signals.u**2).sum()) / network.units.count


@in_float64
def closed_loop_matrix(network: Plant, gain: Any = None) -> Float[AnyArray, "states states"]:
    """The dense A of x⁺ = A x, unit after unit. Padded states have zero rows and columns.

    A circuit's line currents follow, and then a law's integrators and pending commands.
    """
    require_single(network)
    law = law_for(network.units, gain)
    if law.has_memory or not isinstance(network, Network):
        return _sampled_loop(network, law)
    units = with_feedback(network.units, None if gain is None else law.gain)
    M, outputs = network.coupling.matrix(), block_diagonal(units.C)
    if units.D2 is not None:
        outputs = general_inverse(jnp.eye(len(M)) - block_diagonal(units.D2) @ M) @ outputs
    return block_diagonal(units.A) + block_diagonal(units.B2) @ (M @ outputs)


@jax.jit
def _sampled_loop(plant: Plant, law: Law) -> Float[Array, "states states"]:
    dynamics = close(sample(plant, law.period), plant.units, law).dynamics
    return dynamics[:, : len(dynamics)]


@in_float64
def spectral_radius(network: Plant, gain: Any = None) -> Float[AnyArray, ""]:
    """By dense eigenvalues, at a cost cubic in the number of states. NaN for a gain with NaN."""
    return radius(closed_loop_matrix(network, gain))
