"""The excitation experiment: one run of the coupled network, which gives both data sets."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.noise_bound import Noise, as_noise
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.plants.draws import draws_for_ball, in_ball, standard_normal, symmetric_uniform
from ddjax.plants.dynamics import Drive, apply, run, units_last
from ddjax.plants.equations import discrete_riccati
from ddjax.plants.network import Network, Units, law_for, require_single

HOLD = 5


@in_float64
def record(
    key: PRNGKeyArray,
    network: Network,
    samples: int = 50,
    noise: ArrayLike | Noise = 1e-3,
    *,
    coupling_noise: ArrayLike | Noise | None = None,
    inputs: ArrayLike | None = None,
    boundary: bool = False,
    noise_std: ArrayLike | None = None,
    sensor_std: ArrayLike | None = None,
    sensor_noise: ArrayLike | None = None,
    feedback: ArrayLike | Law | None = None,
) -> Recording:
    """Run the network once. x(0) and the inputs are uniform in [−1, 1]; an input lasts 5 steps.

    Args:
        key: draws the initial state, the inputs and the noise.
        network: one network in discrete time. `jax.vmap` makes a batch.
        samples: the number of transitions.
        noise: each sample of (w1, w2) is uniform in the ball |w|² ≤ noise. One number, or one for
            each unit.
        coupling_noise: the same for ξ; by default equal to `noise`.
        inputs: a signal of your own, indexed (time, unit, channel), which then sets the number of
            samples. The initial state and the noise stay those of the key.
        boundary: put every noise sample on the boundary of its ball.
        noise_std: the deviation of Gaussian noise on each state. It is added to the bounded noise,
            so pass `noise=0` to have it alone. One number, or one for each unit.
        sensor_std: the same for Gaussian errors on the recorded x, v and y. An output that is a
            state shares that state's sensor, and u is exact.
        sensor_noise: further errors of those sensors, uniform in the ball |e|² ≤ sensor_noise.
        feedback: gains K or a `Law`, which act on the measured signals. The inputs are then a
            dither that is added to the commands.

    Returns:
        The `Recording`, with one more row of x than of u, v and y.

    Raises:
        InputError: for a batch, a shape that does not fit, or a `Noise` that is no ball.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> recording.x.shape, recording.u.shape
        ((51, 6, 2), (50, 6, 1))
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
    noise_std = deviation("noise_std", noise_std, network.units)
    sensors = Sensors.of(network.units, sensor_std, sensor_noise)
    law = None if feedback is None else law_for(network.units, feedback)
    return _record(key, network, levels, inputs, noise_std, sensors, law, samples, boundary)


@functools.partial(jax.jit, static_argnums=(7, 8))
def _record(
    key: PRNGKeyArray,
    network: Network,
    levels: tuple[Array, Array],
    inputs: Float[Array, "samples units m"] | None,
    noise_std: Array | None,
    sensors: "Sensors | None",
    law: Law | None,
    samples: int,
    boundary: bool,
) -> Recording:
    units = network.units
    n, m, _ = units.padded
    signal_key, noise_key = jax.random.split(key)
    # With JAX's default keys, folding in 0 or 1 would repeat those two.
    process_key, sensor_key = jax.random.split(jax.random.fold_in(key, 2))
    holds = -(-samples // HOLD)
    draws = symmetric_uniform(signal_key, (n + holds * m, units.count)).astype(float)
    if inputs is None:
        inputs = jnp.repeat(draws[n:].reshape(holds, m, -1), HOLD, axis=0)[:samples].mT
    noise, coupling_noise = draw_noise(noise_key, units, levels, samples, boundary)
    if noise_std is not None:
        gaussian = standard_normal(process_key, (samples, n, units.count))
        noise = noise.at[:, :n].add(noise_std * gaussian * units.used("n").T)
    drive = Drive(inputs.mT * units.used("m").T, noise, coupling_noise)
    initial = draws[:n] * units.used("n").T
    if sensors is None:
        return run(network, initial, drive, samples, law)
    x, v, y = _sensor_errors(sensor_key, units, sensors, samples, boundary)
    true = run(network, initial, drive._replace(state_errors=x[:-1], output_errors=y), samples, law)
    measured = (true.x + x.mT, true.v + v.mT, true.y + y.mT)
    return eqx.tree_at(lambda old: (old.x, old.v, old.y), true, measured)


class Sensors(NamedTuple):
    """The deviation of their Gaussian errors, and the bound on the others. None is zero."""

    std: AnyArray | None
    bound: AnyArray | None

    @staticmethod
    def of(units: Units, std: ArrayLike | None, bound: ArrayLike | None) -> "Sensors | None":
        if std is None and bound is None:
            return None
        return Sensors(deviation("sensor_std", std, units), deviation("sensor_noise", bound, units))

    def errors(
        self,
        key: PRNGKeyArray,
        sensed: Bool[AnyArray, "units channels"],
        steps: int,
        boundary: bool,
    ) -> Float[Array, "steps channels units"]:
        """Only a channel that is `sensed` by itself has errors."""
        units, channels = sensed.shape
        errors = jnp.zeros((steps, channels, units))
        if self.std is not None:
            errors += self.std * standard_normal(key, errors.shape) * sensed.T
        if self.bound is not None:
            shape = (draws_for_ball(channels), steps, units)
            draws = symmetric_uniform(jax.random.fold_in(key, 1), shape)
            errors += in_ball(draws, sensed, self.bound, boundary)
        return errors


def _sensor_errors(
    key: PRNGKeyArray, units: Units, sensors: Sensors, steps: int, boundary: bool
) -> tuple[Array, Array, Array]:
    """The errors of x, v and y, indexed (time, channel, unit)."""
    row = jnp.concatenate([part for part in (units.C, units.D1, units.D2) if part is not None], -1)
    is_state = ((row != 0).sum(axis=-1) == 1) & (units.C == 1).any(axis=-1)
    used = np.hstack([units.used("n"), units.used("p")]) | np.zeros((units.count, 1), bool)
    sensed = jnp.hstack([used, units.used("p") & ~is_state])
    errors, n = sensors.errors(key, sensed, steps + 1, boundary), units.padded.n
    x, (v, y) = errors[:, :n], jnp.split(errors[:-1, n:], 2, axis=1)
    shared = apply(units_last(units.C), x[:-1].swapaxes(0, 1)).swapaxes(0, 1)
    return x, v, jnp.where(is_state.T, shared, y)


@in_float64
def calming_feedback(network: Network) -> Float[Array, "units m n"]:
    """Each unit's LQR gain for Q = I and R = I, with its neighbours' outputs held at zero."""

    def gain(A: Array, B: Array) -> Array:
        X = discrete_riccati(A, B @ B.T, jnp.eye(len(A)))
        return -general_inverse(jnp.eye(B.shape[1]) + B.T @ X @ B) @ B.T @ X @ A

    units = network.units
    return jax.vmap(gain)(units.A + units.B2 @ network.coupling.own @ units.C, units.B1)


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


def noise_levels(
    units: Units, noise: ArrayLike | Noise, coupling_noise: ArrayLike | Noise | None
) -> tuple[Array, Array]:
    local = as_noise(noise)
    coupling = local if coupling_noise is None else as_noise(coupling_noise)
    for bound in (local, coupling):
        if bound.shape is not None or bound.weighting is not None:
            raise InputError("simulated noise is drawn from a ball: give a bound without a shape")
        if (shape := bound.level.shape) not in ((), (1,), (units.count,)):
            raise InputError(
                f"give one noise bound, or one for each unit ({units.count}); got shape {shape}"
            )
    return local.level, coupling.level


def deviation(name: str, values: ArrayLike | None, units: Units) -> AnyArray | None:
    """A checked standard deviation: one number, or one for each unit."""
    if values is None:
        return None
    std = as_floats(values)
    if std.shape not in ((), (units.count,)):
        raise InputError(
            f"give one {name}, or one for each unit ({units.count}); got shape {std.shape}"
        )
    if not is_traced(std) and not (np.isfinite(std) & (np.asarray(std) >= 0)).all():
        raise InputError(f"{name} must be finite and not negative; got {std}")
    return std
