"""Matrices that are affine in the variables of a program."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, pick

CONSTANT = -1


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Affine:
    """The sum over e of weights[e]·x[variables[e]] at position (rows[e], columns[e]).

    Indices are static. Weights stay NumPy arrays until data multiply them, so traces are short.
    """

    shape: tuple[int, int]
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    variables: Int[np.ndarray, " entries"]
    weights: Float[AnyArray, " entries"]

    __array_ufunc__ = None  # so that array * Affine comes here

    def tree_flatten(self) -> tuple[tuple[AnyArray], tuple]:
        indices = (self.rows, self.columns, self.variables)
        return (self.weights,), (self.shape, *(tuple(index.tolist()) for index in indices))

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple[AnyArray]) -> "Affine":
        rows, columns, variables = (np.array(index, dtype=int) for index in static[1:])
        return cls(static[0], rows, columns, variables, leaves[0])

    @classmethod
    def of(cls, variables: Int[np.ndarray, "rows columns"]) -> "Affine":
        """The matrix with one variable in each position."""
        rows, columns = np.indices(variables.shape).reshape(2, -1)
        shape = (variables.shape[0], variables.shape[1])
        return cls(shape, rows, columns, variables.ravel(), np.ones(variables.size))

    @classmethod
    def constant(cls, value: Any) -> "Affine":
        """A number, or a matrix of numbers. An Affine is returned as it is."""
        if isinstance(value, Affine):
            return value
        shape = np.shape(value) or (1, 1)
        return cls.of(np.full(shape, CONSTANT)) * value

    @property
    def T(self) -> "Affine":
        return Affine(self.shape[::-1], self.columns, self.rows, self.variables, self.weights)

    def __add__(self, other: Any) -> "Affine":
        other = Affine.constant(other)
        assert self.shape == other.shape, (self.shape, other.shape)
        return Affine(
            self.shape,
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.variables, other.variables]),
            concatenate([self.weights, other.weights]),
        )

    def __mul__(self, factor: Any) -> "Affine":
        """The product with a number, or entry by entry with a matrix."""
        if np.ndim(factor) > 0:
            assert factor.shape == self.shape, (self.shape, factor.shape)
            factor = pick(factor.reshape(-1), self.rows * self.shape[1] + self.columns)
        return dataclasses.replace(self, weights=self.weights * factor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def times(self, matrix: Float[AnyArray, "rows columns"]) -> "Affine":
        """This scalar times a matrix."""
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return self._spread(matrix.shape, rows, columns, matrix.reshape(-1))

    def times_diagonal(self, diagonal: Float[AnyArray, " size"]) -> "Affine":
        """This scalar times a diagonal matrix."""
        index = np.arange(len(diagonal))
        return self._spread((len(index), len(index)), index, index, diagonal)

    def times_identity(self, size: int) -> "Affine":
        return self.times_diagonal(np.ones(size))

    def premultiplied(self, matrix: Float[AnyArray, "rows size"]) -> "Affine":
        """matrix @ self"""
        count = len(matrix)
        return Affine(
            (count, self.shape[1]),
            np.repeat(np.arange(count), len(self.rows)),
            np.tile(self.columns, count),
            np.tile(self.variables, count),
            (pick(matrix, self.rows) * self.weights).reshape(-1),
        )

    def diagonal_matrix(self) -> "Affine":
        """The matrix with this column on its diagonal."""
        size = self.shape[0]
        return Affine((size, size), self.rows, self.rows, self.variables, self.weights)

    def sum(self) -> "Affine":
        origin = np.zeros_like(self.rows)
        return Affine((1, 1), origin, origin, self.variables, self.weights)

    def trace(self) -> "Affine":
        return self.where(self.rows == self.columns).sum()

    def where(self, keep: np.ndarray) -> "Affine":
        """Only some of the entries."""
        (index,) = np.nonzero(keep)
        rows, columns, variables = self.rows[index], self.columns[index], self.variables[index]
        return Affine(self.shape, rows, columns, variables, pick(self.weights, index))

    def at(self, x: Float[Array, " variables"]) -> Float[Array, "rows columns"]:
        """The value at a point."""
        terms = self.weights * pick(xp.append(x, 1.0), self.variables % (len(x) + 1))
        position = self.rows * self.shape[1] + self.columns
        if np.array_equal(position, np.arange(self.shape[0] * self.shape[1])):
            return terms.reshape(self.shape)
        return xp.add_at(xp.zeros(self.shape), (self.rows, self.columns), terms)

    def replace(self, x: Float[Array, " variables"], value: Any) -> Float[Array, " variables"]:
        """The point x with this matrix of plain variables set to a value."""
        variables, first = np.unique(self.variables, return_index=True)
        flat = xp.broadcast_to(value, self.shape).reshape(-1)
        values = pick(flat, (self.rows * self.shape[1] + self.columns)[first])
        return xp.concatenate([x[: variables[0]], values, x[variables[-1] + 1 :]])

    def _spread(self, shape: Any, rows: np.ndarray, columns: np.ndarray, values: Any) -> "Affine":
        assert self.shape == (1, 1), self.shape
        terms = len(self.variables)
        return Affine(
            shape,
            np.tile(rows, terms),
            np.tile(columns, terms),
            np.repeat(self.variables, len(rows)),
            (self.weights[:, None] * values).reshape(-1),
        )


def triangle_index(size: int) -> Int[np.ndarray, "size size"]:
    """For each entry of a symmetric matrix, its place in the lower triangle read row by row."""
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def concatenate(parts: Sequence[AnyArray]) -> AnyArray:
    static = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(parts) if static else xp.concatenate(parts)
