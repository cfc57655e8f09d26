"""The network under local gains u = K x, or under a `Law`. A gain of None leaves the loop open."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.noise_bound import Noise
from ddjax.numerics.arrays import AnyArray, as_floats, product
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.precision import in_float64
from ddjax.plants.dense import Plant, block_diagonal, close, sample
from ddjax.plants.dynamics import Drive, run
from ddjax.plants.equations import radius
from ddjax.plants.experiment import draw_noise, noise_levels
from ddjax.plants.network import Network, Units, law_for, require_single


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
    gain: ArrayLike | Law | None,
    initial: ArrayLike,
    steps: int = 50,
    *,
    key: PRNGKeyArray | None = None,
    noise: ArrayLike | Noise | None = None,
    coupling_noise: ArrayLike | Noise | None = None,
    set_point: ArrayLike | None = None,
) -> Recording:
    """The closed loop's signals from a given state.

    Args:
        network: one network in discrete time.
        gain: K for u = K x, shaped (units, m, n), or a `Law`. None leaves the loop open.
        initial: the first state, which broadcasts to (units, n).
        steps: the number of transitions.
        key, noise, coupling_noise: with a key and either bound, noise is drawn as in `record`.
        set_point: where a `Law` with an integrator steers y. It broadcasts to (steps, units, p),
            and is 0 by default.

    Returns:
        A `Recording` of the run.

    Raises:
        InputError: for a batch, a shape that does not fit, or noise without a key.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> gain = ddjax.design(recording, 1e-4).gain
        >>> bool(abs(ddjax.simulate(grid, gain, initial=1.0).x[-1]).max() < 0.1)
        True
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


def _broadcast(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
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
    gain: ArrayLike | Law | None,
    initial: ArrayLike,
    steps: int = 50,
    *,
    state_weight: ArrayLike = 1.0,
    input_weight: ArrayLike = 1.0,
) -> Float[AnyArray, ""]:
    """Σ_t (x' Q x + u' R u) without noise, as a mean over the units.

    Args:
        network, gain, initial, steps: as in `simulate`.
        state_weight, input_weight: diagonals of Q and R, broadcast to (units, n) and (units, m).

    Returns:
        The cost, which is differentiable in the gain.

    Raises:
        InputError: for a batch, or a gain or initial state whose shape does not fit.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> gain = ddjax.design(recording, 1e-4).gain
        >>> bool(ddjax.closed_loop_cost(grid, gain, 1.0) < ddjax.closed_loop_cost(grid, None, 1.0))
        True
    """
    signals = simulate(network, gain, initial, steps)
    states = (as_floats(state_weight) * signals.x[:-1] ** 2).sum()
    return (states + (as_floats(input_weight) * signals.u**2).sum()) / network.units.count


@in_float64
def closed_loop_matrix(
    network: Plant, gain: ArrayLike | Law | None = None
) -> Float[AnyArray, "states states"]:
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
def spectral_radius(network: Plant, gain: ArrayLike | Law | None = None) -> Float[AnyArray, ""]:
    """The largest magnitude of an eigenvalue of the closed loop, which is below 1 if it is stable.

    The eigenvalues are dense, at a cost cubic in the number of states.

    Args:
        network: one network in discrete time, or a circuit under a `Law` with a period.
        gain: K for u = K x, shaped (units, m, n), or a `Law`. None leaves the loop open.

    Returns:
        The radius, or NaN for a gain with NaN.

    Raises:
        InputError: for a batch, or a gain whose shape does not fit.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> gain = ddjax.design(recording, 1e-4).gain
        >>> bool(ddjax.spectral_radius(grid, gain) < 1 < ddjax.spectral_radius(grid))
        True
    """
    return radius(closed_loop_matrix(network, gain))
