"""The L2 gain of a stable system x⁺ = A x + B w, y = C x + D w, by Bruinsma and Steinbuch's method.

Every value is the gain at some frequency, so none is above the true peak.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from ddjax.laws.system import System

_TOLERANCE = 1e-7
# Generous, since an eigenvalue that is wrongly taken for imaginary only adds a frequency to try.
_NEAR_AXIS = 1e-2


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
