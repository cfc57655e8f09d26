"""Dense matrix equations for one network. Under vmap, LAPACK still sees one matrix at a time."""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ddjax.numerics.linalg import general_inverse

Square = Float[Array, "n n"]

# Each doubling squares the dynamics, so these cover 10¹² steps.
_DOUBLINGS = 40
_DECAYED = 1e-9


def _largest_modulus(matrix: Square) -> Float[Array, ""]:
    finite = jnp.isfinite(matrix).all()
    largest = jnp.abs(jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0))).max()
    return jnp.where(finite, largest, jnp.nan)


@jax.custom_jvp
def radius(matrix: Square) -> Float[Array, ""]:
    """The spectral radius, and NaN for a matrix that is not finite."""
    return _radius(matrix)


_radius = sequential_vmap(_largest_modulus)
radius.defjvp(lambda primals, tangents: jax.jvp(_largest_modulus, primals, tangents))


def stationary_covariance(A: Square, noise: Square) -> Square:
    """The X = A X A' + noise, or NaN unless A is stable."""

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, X = state
        return power @ power, X + power @ X @ power.T

    power, X = jax.lax.fori_loop(0, _DOUBLINGS, double, (A, noise))
    return jnp.where(jnp.abs(power).max() < _DECAYED, X, jnp.nan)


def discrete_riccati(A: Square, G: Square, Q: Square) -> Square:
    """The stabilising X = Q + A'X (I + G X)⁻¹ A, with G = B R⁻¹ B', or NaN if none is found.

    Each step doubles the horizon of x⁺ = A x − G λ⁺ and λ = Q x + A'λ⁺.
    """

    def unsettled(state: tuple[Array, ...]) -> Array:
        return (state[0] < _DOUBLINGS) & (jnp.abs(state[1]).max() >= _DECAYED)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, A, G, Q = state
        W = general_inverse(jnp.eye(len(A)) + G @ Q)
        return count + 1, A @ W @ A, G + A @ W @ G @ A.T, Q + A.T @ Q @ W @ A

    start: tuple[Array, ...] = (jnp.int32(0), A, G, Q)
    _, A, _, X = jax.lax.while_loop(unsettled, double, start)
    return jnp.where(jnp.abs(A).max() < _DECAYED, X, jnp.nan)


def continuous_riccati(A: Square, G: Square, Q: Square) -> Square:
    """The stabilising X with A'X + X A − X G X + Q = 0.

    A trapezoid step of any length keeps the Hamiltonian's stable subspace λ = X x. Solved for
    (x⁺, λ), it is a discrete problem with the same X.
    """
    n, identity = len(A), jnp.eye(len(A))
    A, G, Q = (matrix / (2 * jnp.linalg.norm(A) + 1) for matrix in (A, G, Q))
    left = jnp.block([[identity - A, G], [-Q, identity - A.T]])
    step = 2 * general_inverse(left) - jnp.eye(2 * n)
    return discrete_riccati(step[:n, :n], -step[:n, n:], step[n:, :n])
