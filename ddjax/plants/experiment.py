"""The excitation experiment: one run of the coupled network, which gives both data sets."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ddjax.arrays import as_floats
from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.plants.draws import draws_for_ball, in_ball, symmetric_uniform
from ddjax.plants.dynamics import Drive, run
from ddjax.plants.network import Network, Units, require_single
from ddjax.precision import in_float64

HOLD = 5


@in_float64
def record(
    key: PRNGKeyArray,
    network: Network,
    samples: int = 50,
    noise: Any = 1e-3,
    *,
    coupling_noise: Any = None,
    inputs: Any = None,
    boundary: bool = False,
) -> Recording:
    """Run the network once. x(0) and the inputs are uniform in [−1, 1]; an input lasts 5 steps.

    Args:
        noise: each sample of (w1, w2) is uniform in the ball |w|² ≤ noise. One number, or one for
            each unit.
        coupling_noise: the same for ξ; by default equal to `noise`.
        inputs: a signal of your own, indexed (time, unit, channel), which then sets the number of
            samples. The initial state and the noise stay those of the key.
        boundary: put every noise sample on the boundary of its ball.
    """
    require_single(network)
    if inputs is not None:
        inputs = as_floats(inputs)
        expected = (network.units.count, network.units.padded.m)
        if inputs.shape[1:] != expected:
            raise InputError(f"inputs must have shape (time, *{expected}); got {inputs.shape}")
        samples = len(inputs)
    if samples < 1:
        raise InputError(f"an experiment needs at least one sample; got {samples}")
    levels = noise_levels(network.units, noise, coupling_noise)
    return _record(key, network, levels, inputs, samples, boundary)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _record(
    key: PRNGKeyArray,
    network: Network,
    levels: tuple[Array, Array],
    inputs: Float[Array, "samples units m"] | None,
    samples: int,
    boundary: bool,
) -> Recording:
    units = network.units
    n, m, _ = units.padded
    signal_key, noise_key = jax.random.split(key)
    holds = -(-samples // HOLD)
    draws = symmetric_uniform(signal_key, (n + holds * m, units.count)).astype(float)
    if inputs is None:
        inputs = jnp.repeat(draws[n:].reshape(holds, m, -1), HOLD, axis=0)[:samples].mT
    noise = draw_noise(noise_key, units, levels, samples, boundary)
    drive = Drive(inputs.mT * units.used("m").T, *noise)
    return run(network, draws[:n] * units.used("n").T, drive, samples)


def draw_noise(
    key: PRNGKeyArray, units: Units, levels: tuple[Array, Array], steps: int, boundary: bool
) -> tuple[Float[Array, "steps n+p units"], Float[Array, "steps p units"]]:
    """The local noise (w1, w2) and the coupling noise ξ."""
    n, _, p = units.padded
    local, coupling = draws_for_ball(n + p), draws_for_ball(p)
    draws = symmetric_uniform(key, (local + coupling, steps, units.count))
    return (
        in_ball(draws[:local], np.hstack([units.used("n"), units.used("p")]), levels[0], boundary),
        in_ball(draws[local:], units.used("p"), levels[1], boundary),
    )


def noise_levels(units: Units, noise: Any, coupling_noise: Any) -> tuple[Array, Array]:
    local = Noise(noise).level
    coupling = local if coupling_noise is None else Noise(coupling_noise).level
    for level in (local, coupling):
        if level.shape not in ((), (1,), (units.count,)):
            raise InputError(f"give one noise bound or {units.count}; got shape {level.shape}")
    return local, coupling
