"""A semidefinite program in factored form.

    minimise c'x   subject to   B M(x) B' ≥ 0 for each block,   and   g + A x ≥ 0.

M(x) is sparse and affine in x, and the basis B = [I U] holds the few dense directions that the data
contribute. With b_i the columns of B, a block is a sum of *atoms* b_i b_j' + b_j b_i', each with a
coefficient that is affine in x. The solvers work on atoms, so a coefficient matrix of low rank costs
little however large the block is.

Which atoms and variables meet is the static `Layout`, shared by a batch. The numbers are arrays.
Variable number `layout.variables` stands for the constant 1.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.linalg import is_positive_definite
from ddjax.precision import EPSILON


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The positions of the entries of a sparse matrix. Entries at one position add up."""

    shape: tuple[int, int]
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def dense(self, entries: Float[Array, " entries"]) -> Float[Array, "rows columns"]:
        where = np.array(self.rows, dtype=int), np.array(self.columns, dtype=int)
        return jnp.zeros(self.shape).at[where].add(entries)


@dataclasses.dataclass(frozen=True)
class BlockLayout:
    """Atom a joins the columns left[a] ≤ right[a] of B. `coefficients` maps (x, 1) to the atoms.

    Entries are sorted by variable, and atoms by the first variable that uses them.
    """

    size: int
    left: tuple[int, ...]
    right: tuple[int, ...]
    coefficients: Pattern


@dataclasses.dataclass(frozen=True)
class Layout:
    """`scalars` is the pattern of [A g], sorted by row and then by variable."""

    variables: int
    blocks: tuple[BlockLayout, ...]
    scalars: Pattern

    @property
    def order(self) -> int:
        """The number of eigenvalues that must not be negative."""
        return sum(block.size for block in self.blocks) + self.scalars.shape[0]


class Block(NamedTuple):
    """One block of one program as a linear map of (x, 1), with its adjoint."""

    layout: BlockLayout
    basis: Float[Array, "size directions"]
    coefficients: Float[Array, "atoms variables+1"]

    def sides(self) -> tuple[Float[Array, "size atoms"], Float[Array, "size atoms"]]:
        """The two columns of each atom."""
        return tuple(self.basis @ pick for pick in self._picks())  # type: ignore[return-value]

    def __call__(self, x: Float[Array, " variables+1"]) -> Float[Array, "size size"]:
        left, right = self.sides()
        half = (left * (self.coefficients @ x)) @ right.T
        return half + half.T

    def adjoint(self, X: Float[Array, "size size"]) -> Float[Array, " variables+1"]:
        """tr(X F_k) for the coefficient F_k of each variable, and for the constant."""
        left, right = self.sides()
        return (left * ((X + X.T) @ right)).sum(axis=0) @ self.coefficients

    def schur(
        self, X: Float[Array, "size size"], Y: Float[Array, "size size"]
    ) -> Float[Array, "variables variables"]:
        """tr(F_k X F_l Y) for all pairs of variables, with X and Y symmetric."""
        i, j = self.sides()
        iX, jX, iY, jY = i.T @ X, j.T @ X, i.T @ Y, j.T @ Y
        mixed = (jX @ i) * (iY @ j)
        atoms = mixed + mixed.T + (iX @ i) * (jY @ j) + (jX @ j) * (iY @ i)
        T = self.coefficients[:, :-1]
        return T.T @ atoms @ T

    def _picks(self) -> list[Int[np.ndarray, "directions atoms"]]:
        identity = np.eye(self.basis.shape[1])
        return [identity[:, list(side)] for side in (self.layout.left, self.layout.right)]


class Program(eqx.Module):
    """The numbers of one program, or of a batch along leading axes. Methods take one program."""

    objective: Float[Array, "*batch variables"]
    directions: tuple[Float[Array, "*batch _ _"], ...]
    entries: tuple[Float[Array, "*batch _"], ...]
    scalar_entries: Float[Array, "*batch _"]
    layout: Layout = eqx.field(static=True)

    def blocks(self) -> list[Block]:
        return [
            Block(
                layout,
                jnp.concatenate([jnp.eye(layout.size), U], axis=1),
                layout.coefficients.dense(entries),
            )
            for layout, U, entries in zip(
                self.layout.blocks, self.directions, self.entries, strict=True
            )
        ]

    def scalars(self) -> Float[Array, "rows variables+1"]:
        """[A g]"""
        return self.layout.scalars.dense(self.scalar_entries)

    def holds_strictly(self, x: Float[Array, " variables"]) -> Bool[Array, ""]:
        """Whether every constraint is positive definite at x by more than rounding can explain.

        Evaluating a block errs, entry by entry, by at most a multiple of the machine epsilon times
        the same sum in absolute values. By Gershgorin's theorem the row sums of that matrix bound
        the error in the semidefinite order. They bound the error of the factorisation too.
        """
        point = homogeneous(x)
        holds = jnp.isfinite(x).all()
        for block, entries in zip(self.blocks(), self.entries, strict=True):
            left, right = (jnp.abs(side) for side in block.sides())
            weight = block.layout.coefficients.dense(jnp.abs(entries)) @ jnp.abs(point)
            row_sums = left @ (weight * right.sum(axis=0)) + right @ (weight * left.sum(axis=0))
            error = _rounding(entries.size + block.layout.size**2) * row_sums
            holds &= is_positive_definite(block(point) - jnp.diag(error))
        magnitude = self.layout.scalars.dense(jnp.abs(self.scalar_entries)) @ jnp.abs(point)
        return holds & (self.scalars() @ point > _rounding(point.size) * magnitude).all()

    def depth(self, x: Float[Array, " variables"]) -> Float[Array, ""]:
        """A number d ≥ 1 such that every block at x is well above −d·I (Gershgorin's theorem)."""
        point, deepest = homogeneous(x), jnp.zeros(())
        for block in self.blocks():
            value = block(point)
            deepest = jnp.maximum(
                deepest,
                (jnp.abs(value).sum(axis=1) - 2 * jnp.maximum(jnp.diagonal(value), 0)).max(),
            )
        return 1 + 1.2 * deepest


def _rounding(operations: int) -> float:
    """The worst relative error of so many operations, with room for rescaling the certificate."""
    return 4 * (operations + 16) * EPSILON


def homogeneous(x: Float[Array, " variables"], last: float = 1.0) -> Float[Array, " variables+1"]:
    """(x, 1) for a point, and (x, 0) for a direction."""
    return jnp.concatenate([x, jnp.full(1, last)])


class Start(NamedTuple):
    """The first iterate: the slack S = F(x) + shift·I, which must be definite, and Z = μ S⁻¹."""

    x: Float[Array, "*batch variables"]
    shift: Float[Array, "*batch"]
    mu: Float[Array, "*batch"]

    @staticmethod
    def cold(program: Program) -> "Start":
        """For one program of which nothing is known: far inside both cones, at x = 0."""
        x = jnp.zeros(program.layout.variables)
        shift = 100 * (program.depth(x) + jnp.abs(program.scalars()[:, -1]).max(initial=0.0))
        return Start(x, shift, 100 * shift * (1 + jnp.abs(program.objective).max()))


class Solution(NamedTuple):
    """A solver's last iterate.

    `error` is the largest of the relative duality gap and the two infeasibilities; for a point on
    the central path the distance to it replaces the gap. It is NaN or large after a failure.
    """

    x: Float[Array, "*batch variables"]
    duals: tuple[Float[Array, "*batch _ _"], ...]
    scalar_duals: Float[Array, "*batch rows"]
    error: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
