"""The experiment on a circuit: dither around 48 V, read through noisy sensors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.numerics.arrays import AnyArray, as_floats, product
from ddjax.numerics.linalg import inverse_root
from ddjax.numerics.precision import in_float64
from ddjax.plants.circuit import VOLTAGE, Circuit
from ddjax.plants.dense import block_diagonal, sample
from ddjax.plants.draws import standard_normal, symmetric_uniform
from ddjax.plants.equations import radius
from ddjax.plants.experiment import Sensors, deviation
from ddjax.plants.network import law_for, require_single

PERIOD = 5e-5

# Gains on (V, I), mildest first. Each but the first makes a converter look like 2 S at its port.
_FEEDBACKS = -np.outer([0, 1, 2, 4, 8], [2.5, 1.25])
_CALM = 20.0  # 1/s


@in_float64
def record_circuit(
    key: PRNGKeyArray,
    circuit: Circuit,
    samples: int = 20_000,
    *,
    period: ArrayLike = PERIOD,
    sensor_std: ArrayLike | None = 0.02,
    sensor_noise: ArrayLike | None = None,
    boundary: bool = False,
    noise_std: ArrayLike | None = None,
    dither: ArrayLike = 2.0,
    hold: int = 40,
    feedback: ArrayLike | None = None,
) -> Recording:
    """Run the linearised circuit from its operating point, with u held between the rows.

    Args:
        key: draws the dither and the noise.
        circuit: one circuit. `jax.vmap` makes a batch.
        samples, period: the number of transitions, and the seconds that each takes.
        sensor_std: the deviation of the Gaussian errors on V, I and v. y is the measured V.
        sensor_noise: further errors of those sensors, uniform in the ball |e|² ≤ sensor_noise.
        boundary: put those further errors on the boundary of their ball.
        noise_std: white noise of intensity noise_std² is added to V̇ and İ.
        dither, hold: ±dither volts are added to u, with a sign that is drawn every `hold` samples.
        feedback: gains of shape (units, 1, 2) on the measured deviations of (V, I). By default
            they are the mildest of a few that give a decay of 20/s, and zero if that is enough.

    Returns:
        The `Recording` in volts and amperes, with its `dt` and the lines' conductances.

    Raises:
        InputError: for a batch, a shape that does not fit, or a number out of its range.

    Example:
        >>> import jax, ddjax
        >>> recording = ddjax.record_circuit(jax.random.key(1), ddjax.circuit(jax.random.key(0)))
        >>> round(float(recording.y.mean()))
        48
    """
    require_single(circuit)
    if samples < 1 or hold < 1:
        raise InputError(f"samples and hold must be at least 1; got {samples} and {hold}")
    units = circuit.units
    gain = calming_gain(circuit, period) if feedback is None else feedback
    law = law_for(units, Law(gain, period=period))
    sensors = Sensors.of(units, sensor_std, sensor_noise) or Sensors(None, None)
    noise_std = deviation("noise_std", noise_std, units)
    if noise_std is not None and np.ndim(noise_std):
        raise InputError("a circuit takes one noise_std for all its units")
    return _record(
        key, circuit, law, sensors, noise_std, as_floats(dither), samples, hold, boundary
    )


@in_float64
@jax.jit
def calming_gain(circuit: Circuit, period: Any = PERIOD) -> Float[AnyArray, "units 1 2"]:
    """The mildest of a few gains, alike at all units, that gives a decay of 20/s; else the best."""
    dynamics, count = sample(circuit, period).dynamics, circuit.topology.units
    n = len(dynamics)
    gains = jnp.tile(_FEEDBACKS[:, None, None], (1, count, 1, 1))

    def radius_under(gain: Array) -> Array:
        feedback = dynamics[:, n : n + count] @ block_diagonal(gain)
        return radius(dynamics[:, :n].at[:, : 2 * count].add(feedback))

    return gains[jnp.maximum(jax.lax.map(radius_under, gains), jnp.exp(-_CALM * period)).argmin()]


@functools.partial(jax.jit, static_argnums=(6, 7, 8))
def _record(
    key: PRNGKeyArray,
    circuit: Circuit,
    law: Law,
    sensors: Sensors,
    noise_std: Array | None,
    dither: Array,
    samples: int,
    hold: int,
    boundary: bool,
) -> Recording:
    plant, count, rows = sample(circuit, law.period), circuit.topology.units, samples + 1
    n = len(plant.dynamics)
    dither_key, sensor_key, noise_key = jax.random.split(key, 3)
    signs = jnp.sign(symmetric_uniform(dither_key, (-(-rows // hold), count)))
    steps = dither * jnp.repeat(signs, hold, axis=0)[:rows].astype(float)
    errors = sensors.errors(sensor_key, np.ones((count, 3), bool), rows, boundary)
    state_errors = errors[:, :2].mT
    noise = None
    if noise_std is not None:
        # Currents around a loop of lines can be all but unreachable, and the covariance singular.
        covariance = plant.noise + 1e-10 * jnp.diag(jnp.diagonal(plant.noise))
        noise = standard_normal(noise_key, (rows, n)) @ (
            noise_std * inverse_root(covariance) @ covariance
        )
    dynamics = plant.dynamics[:, : n + count].T

    def advance(state: Array, now: tuple[Array, Array, Array | None]) -> tuple[Array, Any]:
        step, error, push = now
        measured = state[: 2 * count].reshape(count, 2) + error
        u = step + product(law.gain, measured[..., None])[:, 0, 0]
        following = jnp.append(state, u) @ dynamics
        return following if push is None else following + push, (measured, u, state[2 * count :])

    _, (x, u, currents) = jax.lax.scan(advance, jnp.zeros(n), (steps, state_errors, noise))
    v = currents @ circuit.incidence().T + errors[:, 2]
    current, supply = circuit.operating_point
    x += jnp.stack([jnp.full(count, VOLTAGE), current], axis=-1)
    return Recording(
        x,
        (u + supply)[..., None],
        v[..., None],
        x[..., :1],
        circuit.topology,
        weight_bounds=circuit.weights(),
        dt=law.period,
    )
