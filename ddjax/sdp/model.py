"""Write a linear matrix inequality once, block by block, and get a program for every solver.

model = Model()
P = model.symmetric(n)
lyapunov = model.inequality()
rows = lyapunov.rows(n)
lyapunov.add(rows, P)
lyapunov.add(lyapunov.directions(A), -P)  # P − A P A' ≥ 0
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, pick
from ddjax.sdp.affine import CONSTANT, Affine, concatenate, triangle_index
from ddjax.sdp.program import BlockLayout, Layout, Pattern, Program

Frame = Int[np.ndarray, " columns"]
"""Some columns of a block's basis. Unit vectors count up from 0, dense directions down from −1."""


class _Term(NamedTuple):
    left: Frame
    right: Frame
    variables: Int[np.ndarray, " entries"]
    weights: Float[AnyArray, " entries"]


class Inequality:
    """One block, a sum of terms V X V' and V X W' + W X' V', that must be positive semidefinite."""

    def __init__(self) -> None:
        self.size = 0
        self._directions: list[Array] = []
        self._terms: list[_Term] = []

    def rows(self, count: int) -> Frame:
        """Append rows to the block, and return their unit vectors."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def directions(self, matrix: Float[AnyArray, "size count"]) -> Frame:
        """The columns of a dense matrix. Its missing rows, and later ones, are zero."""
        before = sum(known.shape[1] for known in self._directions)
        self._directions.append(matrix)
        return -1 - before - np.arange(matrix.shape[1])

    def add(self, V: Frame, X: Any) -> None:
        """Add V X V' for a symmetric X."""
        X = Affine.constant(X)
        X = X.where(X.rows <= X.columns)
        halved = X.weights * np.where(X.rows == X.columns, 0.5, 1.0)
        assert X.shape == (len(V), len(V)), X.shape
        self._terms.append(_Term(V[X.rows], V[X.columns], X.variables, halved))

    def add_pair(self, V: Frame, X: Any, W: Frame) -> None:
        """Add V X W' and its transpose."""
        X = Affine.constant(X)
        assert X.shape == (len(V), len(W)), X.shape
        self._terms.append(_Term(V[X.rows], W[X.columns], X.variables, X.weights))

    def compile(self, count: int) -> tuple[BlockLayout, Array, Array]:
        left, right, variables, weights = (
            concatenate(part) for part in zip(*self._terms, strict=True)
        )
        variables = np.where(variables == CONSTANT, count, variables)
        order = np.argsort(variables, kind="stable")
        ends = np.stack([left, right])[:, order]
        ends = np.sort(np.where(ends < 0, self.size - 1 - ends, ends), axis=0)
        atoms: dict[tuple[int, int], int] = {}
        used = [atoms.setdefault((i, j), len(atoms)) for i, j in ends.T.tolist()]
        pattern = Pattern((len(atoms), count + 1), tuple(used), tuple(variables[order].tolist()))
        layout = BlockLayout(
            self.size, tuple(i for i, _ in atoms), tuple(j for _, j in atoms), pattern
        )
        columns = [xp.pad(U, ((0, self.size - len(U)), (0, 0))) for U in self._directions]
        U = xp.concatenate([xp.zeros((self.size, 0)), *columns], axis=1)
        return layout, U, xp.asarray(pick(weights, order))


class Model:
    """The variables and constraints of one program."""

    def __init__(self) -> None:
        self.variables = 0
        self._blocks: list[Inequality] = []
        self._scalars: list[Affine] = []

    def matrix(self, rows: int, columns: int) -> Affine:
        return Affine.of(self._fresh(rows * columns).reshape(rows, columns))

    def scalar(self) -> Affine:
        return self.matrix(1, 1)

    def symmetric(self, size: int) -> Affine:
        return Affine.of(self._fresh(size * (size + 1) // 2)[triangle_index(size)])

    def inequality(self) -> Inequality:
        """A new, empty block."""
        self._blocks.append(Inequality())
        return self._blocks[-1]

    def nonnegative(self, column: Affine) -> None:
        """Require every entry of a column to be at least zero."""
        assert column.shape[1] == 1, column.shape
        self._scalars.append(column)

    def semidefinite(self, X: Affine) -> None:
        """Require X ≥ 0."""
        if X.shape == (1, 1):
            self.nonnegative(X)
        else:
            block = self.inequality()
            block.add(block.rows(X.shape[0]), X)

    def minimise(self, objective: Affine) -> Program:
        count = self.variables
        blocks = [block.compile(count) for block in self._blocks]
        layouts, directions, entries = zip(*blocks, strict=True) if blocks else ((), (), ())
        pattern, scalar_entries = self._compile_scalars()
        c = self.coefficients(objective)
        return Program(c, directions, entries, scalar_entries, Layout(count, layouts, pattern))

    def coefficients(self, scalar: Affine) -> Float[Array, " variables"]:
        return xp.asarray(scalar.weights @ (scalar.variables[:, None] == np.arange(self.variables)))

    def _compile_scalars(self) -> tuple[Pattern, Array]:
        columns = [Affine.of(np.zeros((0, 1), dtype=int)), *self._scalars]
        starts = np.cumsum([0] + [column.shape[0] for column in columns])
        rows = concatenate(
            [column.rows + start for column, start in zip(columns, starts, strict=False)]
        )
        variables = concatenate([column.variables for column in columns])
        variables = np.where(variables == CONSTANT, self.variables, variables)
        order = np.lexsort((variables, rows))
        shape = (int(starts[-1]), self.variables + 1)
        pattern = Pattern(shape, tuple(rows[order].tolist()), tuple(variables[order].tolist()))
        return pattern, xp.asarray(pick(concatenate([column.weights for column in columns]), order))

    def _fresh(self, count: int) -> Int[np.ndarray, " count"]:
        self.variables += count
        return np.arange(self.variables - count, self.variables)
