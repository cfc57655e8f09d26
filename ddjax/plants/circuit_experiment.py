"""The experiment on a circuit: dither around 48 V, read through noisy sensors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law, as_law
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.linalg import inverse_root
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.plants.circuit import VOLTAGE, Circuit
from ddjax.plants.dense import Dense, sample, under_law
from ddjax.plants.draws import standard_normal, symmetric_uniform
from ddjax.plants.dynamics import Drive, linear_scan, march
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
    feedback: ArrayLike | Law | None = None,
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
        feedback: gains of shape (units, 1, 2) on the measured deviations of (V, I), or a `Law` with
            this period. By default the gains are the mildest of a few that give a decay of 20/s,
            and zero if that is enough.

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
    law = as_law(calming_gain(circuit, period) if feedback is None else feedback)
    is_known = law.period is not None and not is_traced((law.period, period))
    if is_known and not np.allclose(law.step, period, atol=0):
        raise InputError(f"the law has a period of {law.period} s, so pass that as `period`")
    law = law_for(units, dataclasses.replace(law, period=period))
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
    plant, units = sample(circuit, period), circuit.units
    gains = jnp.tile(_FEEDBACKS[:, None, None], (1, units.count, 1, 1))

    def radius_under(gain: Array) -> Array:
        return radius(under_law(plant, units, Law(gain)).dynamics[:, : len(plant.dynamics)])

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
    noise = None
    if noise_std is not None:
        # Currents around a loop of lines can be all but unreachable, and the covariance singular.
        covariance = plant.noise + 1e-10 * jnp.diag(jnp.diagonal(plant.noise))
        noise = standard_normal(noise_key, (rows, n)) @ (
            noise_std * inverse_root(covariance) @ covariance
        )
    integrated = None if law.integral_gain is None else errors[:, :1]
    drive = Drive(steps[:, None], noise, state_errors=errors[:, :2], output_errors=integrated)
    true = run_circuit(circuit, plant, jnp.zeros((2, count)), drive, rows, law)
    x, v = true.x[:-1] + errors[:, :2].mT, true.v + errors[:, 2:].mT
    current, supply = circuit.operating_point
    x += jnp.stack([jnp.full(count, VOLTAGE), current], axis=-1)
    u, weights = true.u + supply[:, None], circuit.weights()
    return Recording(x, u, v, x[..., :1], circuit.topology, weight_bounds=weights, dt=law.period)


def run_circuit(
    circuit: Circuit,
    sampled: Dense,
    initial: Float[Array, "2 units"],
    drive: Drive,
    steps: int,
    law: Law,
) -> Recording:
    """The true deviations from the operating point, with lines that start idle.

    The drive's noise is added to the whole state after each period, and its coupling noise is a
    current into each port that is held over the period.
    """
    count, states = circuit.topology.units, len(sampled.dynamics)
    dynamics = sampled.dynamics.T

    def x_of(state: Array) -> Array:
        return jnp.stack([state[: 2 * count : 2], state[1 : 2 * count : 2]])

    def step(state: Array, u: Any, now: Drive) -> tuple[Array, None, Array]:
        ports = [] if now.coupling_noise is None else [now.coupling_noise[0]]
        signals = jnp.concatenate([state, u[0], *ports])
        following = signals @ dynamics[: len(signals)]
        return following if now.noise is None else following + now.noise, None, x_of(state)[:1]

    start = jnp.pad(initial.T.ravel(), (0, states - 2 * count))
    scan: Any = linear_scan if law.input_range is None else jax.lax.scan
    later, u, _, _ = march(step, x_of, circuit.units, start, drive, steps, law, scan)
    whole = jnp.concatenate([start[None], later])
    x = whole[:, : 2 * count].reshape(-1, count, 2)
    v = (whole[:-1, 2 * count :] @ circuit.incidence().T)[..., None]
    v = v if drive.coupling_noise is None else v + drive.coupling_noise.mT
    return Recording(x, u.mT, v, x[:-1, :, :1], circuit.topology, dt=law.period)
