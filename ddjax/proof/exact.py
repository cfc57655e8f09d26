"""Matrices of rational numbers. A float is a rational number, so nothing here is rounded."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import gmpy2
import numpy as np

Rational: TypeAlias = Any
"""A gmpy2.mpq, or a NumPy array of them."""

LACKS_A_NUMBER = "the certificate lacks a number"
_MANTISSA_BITS = 53


class Unproved(Exception):
    """A step of the proof fails. The message says which, for the user."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unproved(otherwise)


def exact(values: Any) -> Rational:
    values = np.asarray(values, dtype=float)
    require(np.isfinite(values).all(), LACKS_A_NUMBER)
    return np.frompyfunc(gmpy2.mpq, 1, 1)(values)


def zeros(rows: int, columns: int) -> Rational:
    return exact(np.zeros((rows, columns)))


def identity(size: int) -> Rational:
    return exact(np.eye(size))


def symmetric(values: Any) -> Rational:
    matrix = exact(values)
    return (matrix + matrix.T) / 2


class Scaled(NamedTuple):
    """integers·unit. Long sums of integers are far cheaper than those of fractions."""

    integers: np.ndarray
    unit: Rational

    @staticmethod
    def of(matrix: np.ndarray) -> "Scaled":
        """From finite floats, or from rational numbers."""
        if matrix.dtype == object:
            common = functools.reduce(gmpy2.lcm, (entry.denominator for entry in matrix.flat), 1)
            return Scaled(np.frompyfunc(gmpy2.mpz, 1, 1)(matrix * common), gmpy2.mpq(1, common))
        fractions, exponents = np.frexp(matrix)
        lowest = int(exponents.min(initial=0))
        mantissas = np.ldexp(fractions, _MANTISSA_BITS).astype(np.int64).astype(object)
        shifts = (exponents - lowest).astype(object)
        return Scaled(mantissas << shifts, gmpy2.mpq(1, 2 ** (_MANTISSA_BITS - lowest)))

    @staticmethod
    def stacked(*parts: "Scaled") -> "Scaled":
        """One below the other."""
        integers, unit = _in_one_unit(parts)
        return Scaled(np.vstack(integers), unit)

    @property
    def T(self) -> "Scaled":
        return Scaled(self.integers.T, self.unit)

    def __matmul__(self, other: "Scaled") -> "Scaled":
        return Scaled(self.integers @ other.integers, self.unit * other.unit)

    def plus(self, other: "Scaled") -> "Scaled":
        """`other` may have fewer rows, and is then added to the first."""
        (total, added), unit = _in_one_unit((self, other))
        return Scaled(np.vstack([total[: len(added)] + added, total[len(added) :]]), unit)

    def rational(self) -> Rational:
        return self.integers * self.unit

    def gram(self) -> Rational:
        """self self', at half the cost of the product."""
        rows = self.integers
        gram = np.empty((len(rows), len(rows)), object)
        for i, row in enumerate(rows):
            gram[i, i:] = gram[i:, i] = rows[i:] @ row
        return gram * self.unit**2


def _in_one_unit(parts: Sequence[Scaled]) -> tuple[list[np.ndarray], Rational]:
    factors, unit = Scaled.of(np.array([part.unit for part in parts], object))
    pairs = zip(parts, map(int, factors), strict=True)
    return [part.integers if k == 1 else part.integers * k for part, k in pairs], unit


def is_definite(matrix: Rational) -> bool:
    """Whether a symmetric matrix is positive definite."""
    return _rank_if_semidefinite(matrix) == len(matrix)


def is_semidefinite(matrix: Rational) -> bool:
    return _rank_if_semidefinite(matrix) is not None


def _rank_if_semidefinite(matrix: Rational) -> int | None:
    """Bareiss's elimination, whose pivots are principal minors and whose divisions are exact."""
    assert (matrix == matrix.T).all()
    rest, previous, rank = Scaled.of(matrix).integers, 1, 0
    while len(rest):
        pivot, row, rest = rest[0, 0], rest[0, 1:], rest[1:, 1:]
        if pivot > 0:
            rest = (pivot * rest - np.outer(row, row)) // previous
            previous, rank = pivot, rank + 1
        elif pivot < 0 or row.any():
            return None
    return rank


def independent_rows(gram: Rational) -> list[int]:
    """The first rows that span all those of a matrix D, from gram = D D'."""
    rest, previous, rows = Scaled.of(gram).integers, 1, []
    for k in range(len(gram)):
        pivot, row, rest = rest[0, 0], rest[0, 1:], rest[1:, 1:]
        if pivot > 0:
            rest, previous = (pivot * rest - np.outer(row, row)) // previous, pivot
            rows.append(k)
    return rows


def inverse(matrix: Rational) -> Rational:
    """Of a matrix whose leading minors are not zero, by fraction-free Gauss-Jordan elimination."""
    size, (integers, unit) = len(matrix), Scaled.of(matrix)
    rows, previous = np.hstack([integers, np.eye(size, dtype=object)]), 1
    for k in range(size):
        row = rows[k]
        rows = (row[k] * rows - np.outer(rows[:, k], row)) // previous
        rows[k], previous = row, row[k]
    return rows[:, size:] / (previous * unit)


def determinant(matrix: Rational) -> Rational:
    """Of a positive definite matrix: the last pivot of Bareiss's elimination."""
    (rest, unit), previous = Scaled.of(matrix), 1
    while len(rest):
        pivot, row, rest = rest[0, 0], rest[0, 1:], rest[1:, 1:]
        rest, previous = (pivot * rest - np.outer(row, row)) // previous, pivot
    return previous * unit ** len(matrix)


def exp_below(value: Rational) -> Rational:
    """A number that is at most exp(value), and nearly that."""
    with gmpy2.context(precision=100, round=gmpy2.RoundDown):
        return gmpy2.mpq(gmpy2.exp(gmpy2.mpfr(value)))


def exceeds_roots(value: Rational, a: Rational, b: Rational = 0) -> bool:
    """Whether value ≥ √a + √b, for a, b ≥ 0."""
    rest = value**2 - a - b
    return bool(value >= 0 and rest >= 0 and rest**2 >= 4 * a * b)
