"""A unit's equation for each transition, exactly, and weighted sums of these equations.

Any weights will do, as long as they do not depend on the noise. They are computed in floating point
and then taken as exact. So are the sums of their squares, with room for the rounding.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ddjax.proof.exact import Rational, Scaled, exact, require
from ddjax.proof.log import Columns, Data, blocks

ROOM = 1 + 1e-9
# The error of the trapezoid rule is assumed to be at most this many times its estimate.
_SAFETY = 2


class Equations(NamedTuple):
    """Row i of [Z; R] for a transition is h·levels[i] + changes[i], with its length h.

    Attributes:
        terms: the levels of the transitions at some indices, and any changes of the first rows.
        h: is 1 in discrete time, and 0 for a transition that is incomplete.
        quadrature: the estimated error of each entry, for consecutive indices.
        kinds: for each row, how a sensor's errors enter: by their change over the step, by h times
            their mean at both ends, and by h times their value at the start.
        disturbances: how many rows are measured disturbances, which have no sensor's errors.
    """

    terms: Callable[[np.ndarray], tuple[Scaled, Scaled | None]]
    h: np.ndarray
    quadrature: Callable[[np.ndarray], np.ndarray] | None
    kinds: np.ndarray
    disturbances: int = 0

    def weighted(self, weights: np.ndarray) -> Columns:
        """The sums over the windows, each of which is a row of the weights."""

        def summed(rows: Scaled, factors: Scaled) -> Scaled:
            by_window = rows.integers.reshape(-1, *factors.integers.shape)
            return Scaled((by_window * factors.integers).sum(axis=-1), rows.unit * factors.unit)

        def part(index: np.ndarray) -> Scaled:
            levels, changes = self.terms(index.ravel())
            w, h = Scaled.of(weights.ravel()[index]), Scaled.of(self.h[index])
            sums = summed(levels, Scaled(w.integers * h.integers, w.unit * h.unit))
            return sums if changes is None else sums.plus(summed(changes, w))

        def at(windows: np.ndarray) -> Scaled:
            return functools.reduce(Scaled.plus, map(part, _parts(windows, weights.shape[1])))

        return Columns(at, *weights.shape)

    def quadrature_bound(self, weights: np.ndarray, states: np.ndarray) -> Rational:
        """With the same error for an output and the state that it is."""
        assert self.quadrature is not None
        (count, span), (p, n), rows = weights.shape, states.shape, self.kinds.shape[1]
        squares = np.zeros(rows)
        for windows in blocks(count, span):
            errors = np.zeros((rows, len(windows)))
            for index in _parts(windows, span):
                each = self.quadrature(index.ravel()).reshape(rows, *index.shape)
                errors += (each * weights.ravel()[index]).sum(axis=-1)
            squares += (errors**2).sum(axis=1)
        tied = np.eye(rows, dtype=int)
        for output, state in zip(*np.nonzero(states), strict=True):
            tied[n + output] = tied[n + p + state]
        inexact = n + 2 * p + self.disturbances - int(states.sum())
        energy = exact(squares * ROOM) * _SAFETY**2 * inexact
        return (tied * energy) @ tied.T


def local_equations(
    data: Data, sizes: tuple[int, int, int], steps: np.ndarray | None, mean: np.ndarray | None
) -> Equations:
    """The sensors are those of (x, u, v, y). With a `mean`, continuous time has further regressors:
    the products of the states about it, and the steps of u and of the measured disturbances.
    """
    (n, m, p), r = sizes, sum(sizes)
    x, u, v, y = np.split(np.eye(r + p, dtype=int), [n, n + m, r])

    def kinds(rows: int, *each: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.pad(k, ((0, rows - len(k)), (0, 0))) for k in map(np.vstack, each)])

    if steps is None:
        held = kinds(len(data.Z) + len(data.R), [x], [0 * x], [x, y, x, u, v])
        return Equations(lambda at: (Scaled.of(data.at(at)), None), 1.0 * data.complete, None, held)

    h, (i, j) = _usable_steps(data, steps), np.triu_indices(n)
    measured = p + r + np.arange(data.disturbances)
    inputs = np.append(p + n + np.arange(m), measured)

    def terms(index: np.ndarray) -> tuple[Scaled, Scaled]:
        start, end = (signals[n:] for signals in _ends(data, h, index))
        further = start[:0]
        if mean is not None:
            first, last = (s[p : p + n] - mean[:n, None] for s in (start, end))
            further = (first[i] * first[j] + last[i] * last[j]) / 2 * (h[index] > 0)
        integers, unit = Scaled.of(np.vstack([start, end, further]))
        first, last, products = np.split(integers, [len(start), 2 * len(start)])
        middle = first + last
        middle[p + n : p + n + m] = 2 * first[p + n : p + n + m]
        jumps = 2 * (last[inputs] - first[inputs]) if mean is not None else products
        levels = np.vstack([0 * first[p : p + n], middle, 2 * products, jumps])
        return Scaled(levels, unit / 2), Scaled(last[p : p + n] - first[p : p + n], unit)

    rows = len(terms(np.arange(1))[0].integers)
    averaged = kinds(rows, [x], [0 * x, y, x, 0 * u, v], [0 * x, 0 * y, 0 * x, u])

    def quadrature(index: np.ndarray) -> np.ndarray:
        around = np.r_[index[0] - 1, index, index[-1] + 1] % len(h)
        start, end = _ends(data, h, around)
        errors = _trapezoid_error(h[around], (end - start)[n:])
        by_row = averaged[1] @ np.vstack([errors[p : p + r], errors[:p]])
        by_row[n + measured] = errors[measured]
        return by_row

    return Equations(terms, h, quadrature, averaged, len(measured))


def coupling_equations(data: Data, outputs: int, steps: np.ndarray | None) -> Equations:
    """The sensors are those of v and then of the outputs.

    In continuous time the rates of the outputs are further regressors.
    """
    h = 1.0 * data.complete if steps is None else _usable_steps(data, steps)
    sensors = len(data.Z) + outputs

    def terms(index: np.ndarray) -> tuple[Scaled, None]:
        if steps is None:
            return Scaled.of(data.at(index)), None
        start, end = _ends(data, h, index)
        rates = (end - start)[len(data.Z) : sensors] / np.where(h[index] > 0, h[index], 1.0)
        return Scaled.of(np.vstack([start, rates])), None

    held = np.eye(len(terms(np.arange(1))[0].integers), sensors, dtype=int)
    return Equations(terms, h, None, np.stack([0 * held, 0 * held, held]))


def parabolas(h: np.ndarray, span: int) -> np.ndarray:
    """A row of weights for each window. The last is zero, so that no two windows share a sample."""
    require(span in [2**k for k in range(1, 17)] and span <= len(h), "the log has no such windows")
    h = h[: len(h) // span * span].reshape(-1, span) * (np.arange(span) < span - 1)
    middle = np.cumsum(h, axis=1) - h / 2
    weights = (h > 0) * middle * (h.sum(axis=1, keepdims=True) - middle)
    size = np.linalg.norm(np.diff(weights, prepend=0.0), axis=1, keepdims=True)
    return weights / np.where(size > 0, size, 1.0)


def moments(equations: Equations, weights: np.ndarray) -> Rational:
    """A 3×3 matrix that bounds, for every window, the Gram matrix of the kinds' coefficients.

    In continuous time u alone is held and has a sensor of its own, so that kind meets no other.
    """
    held = weights * equations.h[: weights.size].reshape(weights.shape)
    change, mean = -np.diff(weights, prepend=0.0), held - np.diff(held, prepend=0.0) / 2
    other, usual = (mean, 0.0) if equations.kinds[1].any() else (held, -0.5)
    usual *= equations.kinds[0].any()
    sizes = [(part**2).sum(axis=1).max() * ROOM for part in (change, other, held)]
    cross = np.abs((change * other).sum(axis=1) - usual * weights.any(axis=1)).max()
    leaning = ROOM + equations.kinds[0].any() * cross / np.sqrt(sizes[0] * sizes[1] + 1e-300)
    first, second, hold = leaning * sizes[0], leaning * sizes[1], sizes[2]
    if equations.kinds[1].any():
        return exact(np.diag([first, second, hold]))
    return exact([[first, 0, usual], [0, 0, 0], [usual, 0, second]])


def _parts(windows: np.ndarray, span: int) -> Iterator[np.ndarray]:
    """The windows' transitions, a row for each. A window wider than a block comes in parts."""
    return (span * windows[:, None] + offsets for offsets in blocks(span))


def _usable_steps(data: Data, steps: np.ndarray) -> np.ndarray:
    """The length of each transition whose two ends are complete, and zero for any other."""
    usable = data.complete & np.append(data.complete[1:], False) & (steps > 0) & np.isfinite(steps)
    return np.where(usable, steps, 0.0)


def _ends(data: Data, h: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[Z; R] at both ends of these transitions. The last of a log has no end, and no length."""
    usable = h[index] > 0
    return data.at(index) * usable, data.at((index + 1) % len(h)) * usable


def _trapezoid_error(h: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Of all these transitions but the first and the last."""
    around = h[1:] + h[:-1]
    slope = (change[:, 1:] + change[:, :-1]) / np.where(around > 0, around, 1.0)
    return h[1:-1] ** 2 / 12 * np.diff(slope)
