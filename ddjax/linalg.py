"""Symmetric positive definite matrices, mostly tiny and in large batches.

Small matrices are eliminated in plain array operations. These fuse, they are faster in a batch than
a LAPACK call for each matrix, and they cannot starve XLA's CPU thread pool as two concurrent batched
LAPACK calls can. No function raises: an indefinite matrix gives False or NaN.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.arrays import product

ELIMINATED = 20


def symmetric_part(matrix: Float[Array, "*b n n"]) -> Float[Array, "*b n n"]:
    return (matrix + matrix.mT) / 2


@jax.jit
def is_positive_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every pivot of the Cholesky factorisation is positive."""
    if len(matrix) > ELIMINATED:
        return (jnp.diagonal(jax.lax.linalg.cholesky(matrix, symmetrize_input=False)) > 0).all()
    positive = matrix[0, 0] > 0
    while len(matrix) > 1:
        matrix = matrix[1:, 1:] - (matrix[1:, :1] / matrix[0, 0]) * matrix[:1, 1:]
        positive &= matrix[0, 0] > 0
    return positive


@jax.jit
def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular W with W matrix W' = I, so that matrix⁻¹ = W'W."""
    n = len(matrix)
    if n > ELIMINATED:
        root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(root, jnp.eye(n), lower=True)
    rest, rows = jnp.concatenate([matrix, jnp.eye(n)], axis=1), []
    for _ in range(n):
        pivot, row = rest[0, 0], rest[0, 1:]
        rows.append(row[-n:] / jnp.sqrt(pivot))
        rest = rest[1:, 1:] - (rest[1:, :1] / pivot) * row
    return jnp.stack(rows)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    W = inverse_root(matrix)
    return product(W.T, W)


def largest_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of a positive semidefinite matrix, as the limit of tr(matrix^k)^(1/k). Not differentiable."""
    squarings = 40

    def square(power: Array, _: None) -> tuple[Array, Array]:
        trace = jnp.trace(power) + jnp.finfo(float).tiny
        return product(power / trace, power / trace), jnp.log(trace)

    _, logarithms = jax.lax.scan(square, jax.lax.stop_gradient(matrix), length=squarings)
    return jnp.where(jnp.trace(matrix) > 0, jnp.exp(logarithms @ 0.5 ** jnp.arange(squarings)), 0.0)
