"""How well a law does on the true plant, which is a discrete `Network` or a `Circuit`.

A weight is a number, a matrix, or a matrix for each unit. Noise is white and acts on each state of
each unit, with unit variance in discrete time and unit intensity in continuous time.

The L2 gain comes from Bruinsma and Steinbuch's method. Every value of it is the gain at some
frequency, so none is above the true peak.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from ddjax.laws.law import Law
from ddjax.laws.system import System
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.precision import in_float64
from ddjax.plants.circuit import Circuit
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.dense import Dense, Plant, assemble, sample, under_law
from ddjax.plants.equations import (
    continuous_riccati,
    discrete_riccati,
    radius,
    stationary_covariance,
)
from ddjax.plants.network import law_for

_TOLERANCE = 1e-7
# Generous, since an eigenvalue that is wrongly taken for imaginary only adds a frequency to try.
_NEAR_AXIS = 1e-2


@in_float64
def decay_rate(plant: Plant, law: Law) -> Float[AnyArray, ""]:
    """The σ in 1/s of the slowest mode exp(−σt). It is negative for an unstable loop."""
    return -jnp.log(spectral_radius(plant, law)) / law_for(plant.units, law).step


@in_float64
def mean_cost(
    plant: Plant, law: Any, state_weight: Any = 1.0, input_weight: Any = 1.0
) -> Float[AnyArray, ""]:
    """The mean of x'Qx + u'Ru over time and units; infinite unless the loop is stable.

    In a circuit the time between the samples counts too.
    """
    return _mean_cost(
        plant, law_for(plant.units, law), *map(as_floats, (state_weight, input_weight))
    )


@jax.jit
def _mean_cost(plant: Plant, law: Law, *weights: Array) -> Float[Array, ""]:
    loop = under_law(sample(plant, law.period, *weights), plant.units, law)
    return total_cost(loop) / plant.units.count


@in_float64
def lqr_cost(plant: Plant, state_weight: Any = 1.0, input_weight: Any = 1.0) -> Float[AnyArray, ""]:
    """The least `mean_cost`: that of one controller which knows the model and sees every state.

    It has no delay, and in a circuit it acts continuously. NaN where no optimum is stable.
    """
    return _lqr_cost(plant, as_floats(state_weight), as_floats(input_weight))


@jax.jit
def _lqr_cost(plant: Plant, *weights: Array) -> Float[Array, ""]:
    whole, units = assemble(plant, *weights), plant.units
    x = slice(len(whole.dynamics))
    u = slice(x.stop, x.stop + units.count * units.padded.m)
    A, B, R = whole.dynamics[:, x], whole.dynamics[:, u], whole.weight[u, u]
    padding = jnp.diag(~jnp.broadcast_to(units.used("m"), (units.count, units.padded.m)).ravel())
    riccati = continuous_riccati if isinstance(plant, Circuit) else discrete_riccati
    X = riccati(A, B @ general_inverse(R + padding) @ B.T, whole.weight[x, x])
    return (X * whole.noise).sum() / units.count


@in_float64
def disturbance_gain(plant: Plant, law: Any) -> Float[AnyArray, ""]:
    """The L2 gain from extra inputs at all ports to all outputs; infinite for an unstable loop.

    For a circuit it is a lower bound, from inputs that are held over each period and outputs that
    are averaged over it. That is close when the peak lies well below the sampling frequency.
    """
    return _disturbance_gain(plant, law_for(plant.units, law))


@jax.jit
def _disturbance_gain(plant: Plant, law: Law) -> Float[Array, ""]:
    system = port_system(under_law(sample(plant, law.period), plant.units, law))
    return jnp.where(radius(system.A) < 1, peak_gain(system), jnp.inf)


def total_cost(loop: Dense) -> Float[Array, ""]:
    n = len(loop.dynamics)
    covariance = stationary_covariance(loop.dynamics[:, :n], loop.noise)
    cost = (loop.weight[:n, :n] * covariance).sum() + loop.noise_cost
    return jnp.where(jnp.isnan(cost), jnp.inf, cost)


def port_system(loop: Dense) -> System:
    return System.from_rows(loop.dynamics, loop.output)


@sequential_vmap
def peak_gain(system: System) -> Float[Array, ""]:
    def climb(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        best = levels[1]
        return best, jnp.maximum(best, _best_between_crossings(system, best * (1 + _TOLERANCE)))

    first = jax.lax.map(lambda angle: _gain_at(system, angle), jnp.array([0, 0.1, 1, jnp.pi])).max()
    return jax.lax.while_loop(
        lambda levels: levels[1] > levels[0] * (1 + _TOLERANCE), climb, (jnp.zeros(()), first)
    )[1]


@sequential_vmap
def gain_is_within(system: System, level: Float[Array, ""]) -> Bool[Array, ""]:
    """As `peak_gain(system) <= level`, at the price of one of its steps."""
    return _best_between_crossings(system, level) <= level


def _best_between_crossings(system: System, level: Array) -> Float[Array, ""]:
    """The largest gain midway between the angles where it crosses `level`, or 0 or π.

    If the gain is above the level anywhere, it is above it at one of these midpoints.
    """
    eigenvalues = jnp.linalg.eigvals(_hamiltonian(system, level))
    crossing = jnp.abs(eigenvalues.real) < _NEAR_AXIS * eigenvalues.imag
    angles = jnp.sort(jnp.where(crossing, 2 * jnp.arctan(eigenvalues.imag), jnp.pi))
    middles = (angles + jnp.append(0.0, angles[:-1])) / 2

    def visit(k: Array, best: Array) -> Array:
        return jnp.maximum(best, _gain_at(system, middles[k]))

    return jax.lax.fori_loop(0, crossing.sum() + 1, visit, jnp.zeros(()))


def _hamiltonian(system: System, level: Array) -> Float[Array, "2*n 2*n"]:
    """It has the eigenvalue i·tan(θ/2) where a singular value at the angle θ equals the level."""
    A, B, C, D = system
    inverse = jnp.linalg.inv(A + jnp.eye(len(A)))
    A, B, C, D = jnp.eye(len(A)) - 2 * inverse, inverse @ B, 2 * C @ inverse, D - C @ inverse @ B
    C, D = C / level, D / level
    R = jnp.linalg.inv(jnp.eye(len(D)) - D.T @ D)
    A = A + B @ R @ D.T @ C
    matrix = jnp.block([[A, B @ R @ B.T], [-C.T @ (C + D @ R @ D.T @ C), -A.T]])
    return jnp.where(jnp.isfinite(matrix).all(), matrix, 0.0)


def _gain_at(system: System, angle: Array) -> Float[Array, ""]:
    A, B, C, D = system
    response = D + C @ jnp.linalg.solve(jnp.exp(1j * angle) * jnp.eye(len(A)) - A, B + 0j)
    finite = jnp.isfinite(response).all()
    return jnp.where(finite, jnp.linalg.norm(jnp.where(finite, response, 0.0), ord=2), jnp.inf)
