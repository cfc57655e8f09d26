"""The constraints of one program as a single linear map, and the algebra of its values.

A value has one array for each cone: a symmetric matrix for each block, then a vector for the scalar
inequalities, which behaves as a diagonal matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.numerics import linalg
from ddjax.sdp.program import Program, homogeneous

_DENSE_ENTRIES = 8192


class Value(NamedTuple):
    """An element of the product of cones."""

    blocks: tuple[Float[Array, "_ _"], ...]
    scalars: Float[Array, " rows"]

    def _pairwise(self, other: "Value", on_blocks: Callable, on_scalars: Callable) -> "Value":
        blocks = tuple(on_blocks(*pair) for pair in zip(self.blocks, other.blocks, strict=True))
        return Value(blocks, on_scalars(self.scalars, other.scalars))

    def __add__(self, other: "Value") -> "Value":  # type: ignore[override]
        return self._pairwise(other, jnp.add, jnp.add)

    def __sub__(self, other: "Value") -> "Value":
        return self._pairwise(other, jnp.subtract, jnp.subtract)

    def __matmul__(self, other: "Value") -> "Value":
        return self._pairwise(other, jnp.matmul, jnp.multiply)

    def scaled(self, factor: Float[Array, ""] | float) -> "Value":
        return Value(tuple(factor * block for block in self.blocks), factor * self.scalars)

    def shifted(self, shift: Float[Array, ""]) -> "Value":
        """self + shift·I"""
        blocks = tuple(block + shift * jnp.eye(len(block)) for block in self.blocks)
        return Value(blocks, self.scalars + shift)

    def transposed(self) -> "Value":
        return Value(tuple(block.T for block in self.blocks), self.scalars)

    def symmetric(self) -> "Value":
        return Value(tuple(map(linalg.symmetric_part, self.blocks)), self.scalars)

    def inverse(self) -> "Value":
        return Value(tuple(map(linalg.inverse, self.blocks)), 1 / self.scalars)

    def inner(self, other: "Value") -> Float[Array, ""]:
        blocks, scalars = self._pairwise(other, jnp.multiply, jnp.multiply)
        return sum((block.sum() for block in blocks), scalars.sum())

    def is_interior(self, *, unroll: bool = True) -> Bool[Array, ""]:
        inside = (self.scalars > 0).all()
        for block in self.blocks:
            inside &= linalg.is_positive_definite(block, unroll=unroll)
        return inside


def relative_gap(
    S: Value, Z: Value, c: Float[Array, " variables"], x: Float[Array, " variables"]
) -> Float[Array, ""]:
    return jnp.abs(S.inner(Z)) / (1 + jnp.abs(c @ x))


class Constraints:
    """F(x) = F_0 + Σ x_k F_k"""

    def __init__(self, program: Program, *, reused: bool = False) -> None:
        """A map that will be `reused` many times is worth making dense if it is small."""
        small = reused and program.layout.variables * program.layout.order**2 <= _DENSE_ENTRIES
        self._blocks = [block.dense() if small else block for block in program.blocks()]
        self._scalars = program.scalars()

    def __call__(self, x: Float[Array, " variables"], constant: float = 1.0) -> Value:
        """F(x), or with constant = 0 its change along the direction x."""
        point = homogeneous(x, constant)
        return Value(tuple(block(point) for block in self._blocks), self._scalars @ point)

    def adjoint(self, X: Value) -> Float[Array, " variables"]:
        """tr(F_k X) for each variable."""
        parts = (block.adjoint(part) for block, part in zip(self._blocks, X.blocks, strict=True))
        return sum(parts, X.scalars @ self._scalars)[:-1]

    def dual_infeasibility(self, Z: Value, c: Float[Array, " variables"]) -> Float[Array, ""]:
        return jnp.abs(self.adjoint(Z) - c).max() / (1 + jnp.abs(c).max())

    def schur_root(
        self, X: Value, Y: Value, regularisation: float = 1e-15
    ) -> Float[Array, "variables variables"]:
        """A matrix W such that W'W is the inverse of the Schur complement tr(F_k X F_l Y)."""
        A = self._scalars[:, :-1]
        H = (A.T * X.scalars * Y.scalars) @ A
        for block, *pair in zip(self._blocks, X.blocks, Y.blocks, strict=True):
            H += block.schur(*pair)
        floor = regularisation * jnp.diagonal(H) + jnp.finfo(float).tiny
        return linalg.inverse_root(H + jnp.diag(floor))
