"""A semidefinite program in factored form.

    minimise c'x   subject to   B M(x) B' ≥ 0 for each block,   and   g + A x ≥ 0.

M(x) is sparse and affine in x, and the basis B = [I U] holds the few dense directions that the data
contribute. With b_i the columns of B, a block is a sum of *atoms* b_i b_j' + b_j b_i', each with a
coefficient that is affine in x. The solvers work on atoms, so a coefficient matrix of low rank
costs little however large the block is.

Which atoms and variables meet is the static `Layout`, shared by a batch. The numbers are arrays.
Variable number `layout.variables` stands for the constant 1.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import pick, product
from ddjax.numerics.linalg import is_positive_definite
from ddjax.numerics.precision import EPSILON

# Up to this size, a product with a matrix of zeros and ones adds terms faster than a scatter.
_DENSE_SUM = 4096


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The positions of the entries of a sparse matrix. Entries at one position add up."""

    shape: tuple[int, int]
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def dense(self, entries: Float[Array, " entries"]) -> Float[Array, "rows columns"]:
        where = np.array(self.rows, dtype=int), np.array(self.columns, dtype=int)
        return jnp.zeros(self.shape).at[where].add(entries, mode="promise_in_bounds")

    def times(
        self, entries: Float[Array, " entries"], vector: Float[Array, " columns"]
    ) -> Float[Array, " rows"]:
        terms = entries * pick(vector, np.array(self.columns, dtype=int))
        rows = np.array(self.rows, dtype=int)
        if self.shape[0] * len(rows) <= _DENSE_SUM:
            return terms @ np.eye(self.shape[0])[rows]
        return jnp.zeros(self.shape[0]).at[rows].add(terms, mode="promise_in_bounds")

    @property
    def T(self) -> "Pattern":
        return Pattern(self.shape[::-1], self.columns, self.rows)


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

    @property
    def rounding(self) -> list[float]:
        """The worst relative error of each block and then of the scalars, with room to rescale."""
        counts = [len(block.coefficients.rows) + block.size**2 for block in self.blocks]
        return [4 * (operations + 16) * EPSILON for operations in (*counts, self.variables + 1)]


class Block(NamedTuple):
    """One block of one program as a linear map of (x, 1), with its adjoint."""

    layout: BlockLayout
    U: Float[Array, "size directions"]
    entries: Float[Array, " entries"]

    def __call__(self, point: Float[Array, " variables+1"]) -> Float[Array, "size size"]:
        n, left, right = self.layout.size, np.array(self.layout.left), np.array(self.layout.right)
        weights = self.layout.coefficients.times(self.entries, point)
        # Atoms on a unit vector fill the top rows of M. The others are outer products.
        (top,), (dense,) = np.nonzero(left < n), np.nonzero(left >= n)
        table = np.full((n, right[top].max(initial=n - 1) + 1), len(left))
        table[left[top], right[top]] = top
        M = pick(jnp.append(weights, 0.0), table)
        outer = pick(self.U, left[dense] - n) * pick(weights, dense)
        half = M[:, :n] + product(M[:, n:], self.U[:, : M.shape[1] - n].T)
        half += product(outer, pick(self.U, right[dense] - n).T)
        return half + half.T

    def adjoint(self, X: Float[Array, "size size"]) -> Float[Array, " variables+1"]:
        """tr(X F_k) for the coefficient F_k of each variable, and for the constant."""
        atoms = self._gram(X + X.T, self.layout.left, self.layout.right)
        return self.layout.coefficients.T.times(self.entries, atoms)

    def schur(
        self, X: Float[Array, "size size"], Y: Float[Array, "size size"]
    ) -> Float[Array, "variables variables"]:
        """tr(F_k X F_l Y) for all pairs of variables, with X and Y symmetric."""
        i, j = np.array(self.layout.left), np.array(self.layout.right)
        pairs = [(i[:, None], i), (j[:, None], j), (i[:, None], j), (j[:, None], i)]
        (Xii, Xjj, Xij, Xji), (Yii, Yjj, Yij, Yji) = (
            [self._gram(matrix, *pair) for pair in pairs] for matrix in (X, Y)
        )
        T = self.layout.coefficients.dense(self.entries)[:, :-1]
        return T.T @ (Xii * Yjj + Xjj * Yii + Xij * Yji + Xji * Yij) @ T

    def dense(self) -> "DenseBlock":
        return DenseBlock(jax.vmap(self.__call__)(jnp.eye(self.layout.coefficients.shape[1])))

    def _gram(self, X: Float[Array, "size size"], rows: Any, columns: Any) -> Array:
        """Some entries of B' X B."""
        XU = X @ self.U
        gram = jnp.block([[X, XU], [XU.T, self.U.T @ XU]])
        return pick(gram.reshape(-1), np.asarray(rows) * len(gram) + np.asarray(columns))


class DenseBlock(NamedTuple):
    """The same map by its coefficient matrices. That is faster for a tiny block."""

    F: Float[Array, "variables+1 size size"]

    def __call__(self, point: Float[Array, " variables+1"]) -> Float[Array, "size size"]:
        return jnp.tensordot(point, self.F, 1)

    def adjoint(self, X: Float[Array, "size size"]) -> Float[Array, " variables+1"]:
        return jnp.tensordot(self.F, X, 2)

    def schur(
        self, X: Float[Array, "size size"], Y: Float[Array, "size size"]
    ) -> Float[Array, "variables variables"]:
        rows = self.F.reshape(-1, len(X))
        FX, FY = ((rows @ matrix).reshape(self.F.shape) for matrix in (X, Y))
        return jnp.einsum("kij,lji->kl", FX, FY)[:-1, :-1]


class Program(eqx.Module):
    """The numbers of one program, or of a batch along leading axes. Methods take one program."""

    objective: Float[Array, "*batch variables"]
    directions: tuple[Float[Array, "..."], ...]
    entries: tuple[Float[Array, "..."], ...]
    scalar_entries: Float[Array, "*batch _"]
    layout: Layout = eqx.field(static=True)

    def blocks(self) -> list[Block]:
        parts = zip(self.layout.blocks, self.directions, self.entries, strict=True)
        return [Block(*part) for part in parts]

    def scalars(self) -> Float[Array, "rows variables+1"]:
        """[A g]"""
        return self.layout.scalars.dense(self.scalar_entries)

    def holds_strictly(self, x: Float[Array, " variables"]) -> Bool[Array, ""]:
        """Whether every constraint is positive definite at x by more than rounding can explain.

        Evaluating a block errs, entry by entry, by at most a multiple of the machine epsilon times
        the same sum in absolute values. By Gershgorin's theorem the row sums of that matrix bound
        the error in the semidefinite order. They bound the error of the factorisation too.

        A TPU only emulates float64, and may round worse than that, so nothing holds there.
        """
        point = homogeneous(x)
        holds = jnp.isfinite(x).all()
        *of_blocks, of_scalars = self.layout.rounding
        for block, rounding in zip(self.blocks(), of_blocks, strict=True):
            magnitude = Block(block.layout, jnp.abs(block.U), jnp.abs(block.entries))(
                jnp.abs(point)
            )
            error = rounding * magnitude.sum(axis=1)
            holds &= is_positive_definite(block(point) - error * np.eye(block.layout.size))
        rows, entries = self.layout.scalars, self.scalar_entries
        error = of_scalars * rows.times(jnp.abs(entries), jnp.abs(point))
        holds &= (rows.times(entries, point) > error).all()
        return jax.lax.platform_dependent(holds, tpu=jnp.zeros_like, default=lambda same: same)


def homogeneous(x: Float[Array, " variables"], last: float = 1.0) -> Float[Array, " variables+1"]:
    """(x, 1) for a point, and (x, 0) for a direction."""
    return jnp.concatenate([x, jnp.full(1, last)])


class Start(NamedTuple):
    """The first iterate: the slack S = F(x) + shift·I, and Z = μ S⁻¹.

    On the way to an optimum, the solver raises the shift if S is not well inside the cone. For a
    point on the central path S must be definite already.

    With an `early_stop` (a, b) a solver may stop once its absolute error is below a + b·c'x. That
    serves a caller who only needs to know on which side of a threshold the optimal value lies.
    """

    x: Float[Array, "*batch variables"]
    shift: Float[Array, "*batch"]
    mu: Float[Array, "*batch"]
    early_stop: Float[Array, "*batch 2"] | None = None

    def roughly(self, share: float) -> "Start":
        """For a batch: stop once the value is negative, and known to that share of itself."""
        return self._replace(early_stop=xp.tile(np.array([0.0, -share]), (len(self.x), 1)))

    @staticmethod
    def cold(program: Program) -> "Start":
        """For one program of which nothing is known: far inside both cones, at x = 0."""
        x = jnp.zeros(program.layout.variables)
        constants = [block(homogeneous(x)) for block in program.blocks()]
        constants.append(program.scalars()[:, -1:])
        norms = [jnp.abs(part).sum(axis=1).max(initial=0.0) for part in constants]
        shift = 100 * sum(norms, jnp.ones(()))
        return Start(x, shift, 100 * shift * (1 + jnp.abs(program.objective).max()))


class Solution(NamedTuple):
    """A solver's last iterate.

    `error` is the largest of the relative duality gap and the two infeasibilities; for a point on
    the central path the distance to it replaces the gap. It is NaN or large after a failure.
    A solve that can be taken up again also has its `shift`.
    """

    x: Float[Array, "*batch variables"]
    duals: tuple[Float[Array, "*batch _ _"], ...]
    scalar_duals: Float[Array, "*batch rows"]
    error: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    shift: Float[Array, "*batch"] | None = None
