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
from ddjax.laws.system import close, controller
from ddjax.noise_bound import Noise
from ddjax.numerics.arrays import AnyArray, as_floats, product
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.precision import in_float64
from ddjax.plants.circuit import Circuit
from ddjax.plants.circuit_experiment import run_circuit
from ddjax.plants.dense import Plant, block_diagonal, sample, under_law
from ddjax.plants.dynamics import Drive, run
from ddjax.plants.equations import radius
from ddjax.plants.experiment import draw_noise, noise_levels
from ddjax.plants.network import Network, Units, law_for, require_single, unit_systems


def with_feedback(units: Units, gain: Float[AnyArray, "units m n"] | None) -> Units:
    """The units with A + B1 K for A and C + D1 K for C."""
    if gain is None:
        return units
    n, _, p = units.padded
    loop = close(unit_systems(units), controller(Law(jnp.asarray(law_for(units, gain).gain))))
    C = units.C if units.D1 is None else loop.C[:, n : n + p]
    return eqx.tree_at(lambda old: (old.A, old.C), units, (loop.A, C))


@in_float64
def simulate(
    network: Plant,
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
        network: one network in discrete time, or a circuit under a `Law` with a period. A
            circuit's signals are deviations from its operating point, and its lines start idle.
        gain: K for u = K x, shaped (units, m, n), or a `Law`. None leaves the loop open.
        initial: the first state, which broadcasts to (units, n).
        steps: the number of transitions.
        key, noise, coupling_noise: with a key and either bound, noise is drawn as in `record`.
            In a circuit the first moves the states after each period, and the second is a current
            into each port.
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
    if isinstance(network, Circuit) and (law is None or law.period is None):
        raise InputError("a circuit needs a Law with a period")
    initial = _broadcast("the initial state", initial, (units.count, units.padded.n))
    if set_point is not None:
        if law is None or not law.padded.p:
            raise InputError("a set point needs a Law with an integrator")
        set_point = _broadcast("the set point", set_point, (steps, units.count, units.padded.p)).mT
    return _simulate(network, law, initial, set_point, key, levels, steps)


def _broadcast(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(as_floats(values), shape)
    except ValueError:
        raise InputError(f"{name} must broadcast to shape {shape}") from None


@functools.partial(jax.jit, static_argnums=6)
def _simulate(
    network: Plant,
    law: Law | None,
    initial: Array,
    set_points: Array | None,
    key: PRNGKeyArray,
    levels: tuple[Array, Array] | None,
    steps: int,
) -> Recording:
    units, drive = network.units, Drive(set_points=set_points)
    if levels is not None:
        noise, coupling_noise = draw_noise(key, units, levels, steps, boundary=False)
        drive = drive._replace(noise=noise, coupling_noise=coupling_noise)
    initial = (initial * units.used("n")).T
    if isinstance(network, Circuit):
        assert law is not None
        sampled = sample(network, law.period)
        if drive.noise is not None:
            on_units = drive.noise[:, :2].mT.reshape(steps, -1)
            drive = drive._replace(noise=jnp.pad(on_units, ((0, 0), (0, len(network.ends)))))
        return run_circuit(network, sampled, initial, drive, steps, law)
    if law is not None and (law.has_memory or law.input_range is not None):
        return run(network, initial, drive, steps, law)
    gain = None if law is None else law.gain
    signals = run(Network(with_feedback(units, gain), network.coupling), initial, drive, steps)
    if gain is None:
        return signals
    inputs = product(gain, signals.x[:-1, :, :, None])[..., 0]
    return eqx.tree_at(lambda old: old.u, signals, inputs)


@in_float64
def closed_loop_cost(
    network: Plant,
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

    A circuit's line currents follow, and then a law's states. Nothing is clamped.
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
    dynamics = under_law(sample(plant, law.period), plant.units, law).dynamics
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
