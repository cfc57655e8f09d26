"""Symmetric positive definite matrices, mostly tiny and in large batches.

No batch ever reaches LAPACK: in jaxlib 0.10 two batched LAPACK calls that run at once can occupy
all threads of XLA's CPU pool and wait for each other forever. Small matrices are eliminated in
array operations. Large ones go to LAPACK one by one, and to another device's library all at once.
An indefinite matrix gives False or NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, product

UNROLLED = 11
LARGE = 64


def symmetric_part(matrix: Float[AnyArray, "*b n n"]) -> Float[AnyArray, "*b n n"]:
    return (matrix + matrix.mT) / 2


def is_positive_definite(
    matrix: Float[AnyArray, "n n"], *, unroll: bool = False
) -> Bool[AnyArray, ""]:
    """Whether every Cholesky pivot is positive. Unrolled, that runs faster but traces slower."""
    if len(matrix) == 1:
        return matrix[0, 0] > 0
    if unroll and len(matrix) <= UNROLLED:
        return _pivots_are_positive(matrix)
    root = _cholesky(xp.stop_gradient(matrix)) if _is_large(matrix) else _eliminate(matrix)
    return (xp.diagonal(root) > 0).all()


def inverse_root(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """The lower triangular W with W matrix W' = I, so that matrix⁻¹ = W'W."""
    n = len(matrix)
    if n == 1:
        return xp.rsqrt(matrix)
    if _is_large(matrix):
        return _large_inverse_root(matrix)
    return _eliminate(xp.concatenate([matrix, xp.eye(n)], axis=1))[:, n:]


def root(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """The lower triangular L with L L' = matrix."""
    return _eliminate(matrix).T * np.tri(len(matrix))


def _is_large(matrix: Float[AnyArray, "n n"]) -> bool:
    return len(matrix) > LARGE and not xp.is_on_host()


def inverse(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    W = inverse_root(matrix)
    return product(W.T, W)


@jax.custom_jvp
def general_inverse(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """Of a matrix that need not be symmetric or definite."""
    return _singly_on_cpu(jnp.linalg.inv)(matrix)


@general_inverse.defjvp
def _general_inverse_jvp(
    primals: tuple[AnyArray], tangents: tuple[AnyArray]
) -> tuple[AnyArray, AnyArray]:
    result = general_inverse(*primals)
    return result, -result @ tangents[0] @ result


def spectral_radius(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, ""]:
    """As the limit of |matrix^k|^(1/k). Not differentiable."""
    squarings = 40

    def square(power: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        norm = xp.abs(power).max() + 1e-150
        return product(power / norm, power / norm), xp.log(norm)

    _, logarithms = xp.scan(square, xp.stop_gradient(matrix), length=squarings)
    return xp.where(matrix.any(), xp.exp(logarithms @ 0.5 ** xp.arange(squarings)), 0.0)


def largest_eigenvalue(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, ""]:
    """Of a positive semidefinite matrix, as the limit of tr(matrix^k)^(1/k). Not differentiable."""
    squarings = 40

    def square(power: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        trace = xp.trace(power) + xp.finfo(float).tiny
        return product(power / trace, power / trace), xp.log(trace)

    _, logarithms = xp.scan(square, xp.stop_gradient(matrix), length=squarings)
    return xp.where(xp.trace(matrix) > 0, xp.exp(logarithms @ 0.5 ** xp.arange(squarings)), 0.0)


@xp.jit
def _eliminate(rows: Float[AnyArray, "n width"]) -> Float[AnyArray, "n width"]:
    """L⁻¹ rows, where L L' is the leading square of the rows."""

    def next_row(done: AnyArray, k: AnyArray) -> tuple[AnyArray, None]:
        row = rows[k] - done[:, k] @ done
        return xp.assign(done, k, row * xp.rsqrt(row[k])), None

    return xp.scan(next_row, xp.zeros_like(rows), xp.arange(len(rows), dtype=xp.uint32))[0]


@jax.jit
def _pivots_are_positive(matrix: Float[AnyArray, "n n"]) -> Bool[AnyArray, ""]:
    lower = [[matrix[i, j] for j in range(i + 1)] for i in range(len(matrix))]
    for k, pivot_row in enumerate(lower[:-1]):
        reciprocal = 1 / pivot_row[k]
        for i in range(k + 1, len(lower)):
            multiplier = lax.mul(lower[i][k], reciprocal)
            for j in range(k + 1, i + 1):
                lower[i][j] = lax.sub(lower[i][j], lax.mul(multiplier, lower[j][k]))
    return functools.reduce(lax.bitwise_and, [row[-1] > 0 for row in lower])


def _singly_on_cpu(function: Callable[[AnyArray], AnyArray]) -> Callable[[AnyArray], AnyArray]:
    """A function of one matrix, for which vmap is a loop if the device that runs it is a CPU."""

    @custom_vmap
    def mapped(matrices: AnyArray) -> AnyArray:
        if matrices.ndim == 2:
            return function(matrices)
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        loop = functools.partial(lax.map, function)
        results = lax.platform_dependent(flat, cpu=loop, default=jax.vmap(function))
        return results.reshape(matrices.shape)

    mapped.def_vmap(lambda _size, _batched, matrices: (mapped(matrices), True))
    return mapped


@_singly_on_cpu
def _cholesky(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
@_singly_on_cpu
def _large_inverse_root(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, jnp.eye(len(root)), left_side=True, lower=True)


@_large_inverse_root.defjvp
def _inverse_root_jvp(
    primals: tuple[AnyArray], tangents: tuple[AnyArray]
) -> tuple[AnyArray, AnyArray]:
    W = _large_inverse_root(*primals)
    lower = jnp.tri(len(W)) - jnp.eye(len(W)) / 2
    return W, -(W @ symmetric_part(*tangents) @ W.T * lower) @ W
