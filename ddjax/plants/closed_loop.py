"""The network under the local gains u = K x. A gain of None leaves the loop open."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ddjax.arrays import AnyArray, as_floats, product
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.plants.dynamics import Drive, run
from ddjax.plants.experiment import draw_noise, noise_levels
from ddjax.plants.network import Network, Units, require_single
from ddjax.precision import in_float64


def with_feedback(units: Units, gain: Float[AnyArray, "units m n"] | None) -> Units:
    """The units with A + B1 K for A and C + D1 K for C."""
    if gain is None:
        return units
    n, m, _ = units.padded
    gain = jnp.asarray(as_floats(gain))
    if gain.shape != (units.count, m, n):
        raise InputError(f"the gains must have shape {(units.count, m, n)}; got {gain.shape}")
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
) -> Recording:
    """The closed loop's signals from the state `initial`, which broadcasts to (units, n).

    With `noise` or `coupling_noise`, and a key, noise is drawn as in `record`.
    """
    require_single(network)
    units, levels = network.units, None
    if steps < 1:
        raise InputError(f"a simulation needs at least one step; got {steps}")
    if noise is not None or coupling_noise is not None:
        if key is None:
            raise InputError("a simulation with noise needs a random key")
        levels = noise_levels(units, 0.0 if noise is None else noise, coupling_noise)
    shape = (units.count, units.padded.n)
    try:
        initial = jnp.broadcast_to(as_floats(initial), shape)
    except ValueError:
        raise InputError(f"the initial state must broadcast to shape {shape}") from None
    return _simulate(
        network, None if gain is None else as_floats(gain), initial, key, levels, steps
    )


@functools.partial(jax.jit, static_argnums=5)
def _simulate(
    network: Network,
    gain: Array | None,
    initial: Array,
    key: PRNGKeyArray,
    levels: tuple[Array, Array] | None,
    steps: int,
) -> Recording:
    units = with_feedback(network.units, gain)
    drive = Drive()
    if levels is not None:
        drive = Drive(None, *draw_noise(key, units, levels, steps, boundary=False))
    signals = run(Network(units, network.coupling), (initial * units.used("n")).T, drive, steps)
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
def closed_loop_matrix(network: Network, gain: Any = None) -> Float[AnyArray, "states states"]:
    """The dense A of x⁺ = A x, unit after unit. Padded states have zero rows and columns."""
    require_single(network)
    units = with_feedback(network.units, gain)
    M, outputs = network.coupling.matrix(), block_diagonal(units.C)
    if units.D2 is not None:
        outputs = jnp.linalg.solve(jnp.eye(len(M)) - block_diagonal(units.D2) @ M, outputs)
    return block_diagonal(units.A) + block_diagonal(units.B2) @ (M @ outputs)


@in_float64
def spectral_radius(network: Network, gain: Any = None) -> Float[AnyArray, ""]:
    """By dense eigenvalues, at a cost cubic in the number of states. NaN for a gain with NaN."""
    matrix = closed_loop_matrix(network, gain)
    finite = jnp.isfinite(matrix).all()
    radius = jnp.abs(jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0))).max()
    return jnp.where(finite, radius, jnp.nan)


def block_diagonal(blocks: Float[AnyArray, "units i j"]) -> Float[Array, "units*i units*j"]:
    count, rows, columns = blocks.shape
    dense = jnp.where(jnp.eye(count, dtype=bool)[:, None, :, None], blocks[:, :, None, :], 0.0)
    return dense.reshape(count * rows, count * columns)
