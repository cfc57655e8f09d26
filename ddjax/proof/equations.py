"""A unit's equation for each transition, exactly, and weighted sums of these equations.

Any weights will do, as long as they do not depend on the noise. They are computed in floating point
and then taken as exact. So are the sums of their squares, with room for the rounding.
"""

from typing import NamedTuple

import numpy as np

from ddjax.proof.exact import Rational, Scaled, exact, require
from ddjax.proof.log import Data

ROOM = 1 + 1e-9
# The error of the trapezoid rule is assumed to be at most this many times its estimate.
_SAFETY = 2


class Equations(NamedTuple):
    """Row i of [Z; R] for a transition is h·levels[i] + changes[i], with its length h.

    Attributes:
        h: is 1 in discrete time, and 0 for a transition that is incomplete.
        quadrature: the estimated error of each entry.
        kinds: for each row, how a sensor's errors enter: by their change over the step, by h times
            their mean at both ends, and by h times their value at the start.
        disturbances: how many rows are measured disturbances, which have no sensor's errors.
    """

    levels: Scaled
    changes: Scaled | None
    h: np.ndarray
    quadrature: np.ndarray | None
    kinds: np.ndarray
    disturbances: int = 0

    def weighted(self, weights: np.ndarray) -> Rational:
        """The sums over the windows, each of which is a row of the weights."""
        count, span = weights.shape

        def summed(rows: Scaled, factors: Scaled) -> Rational:
            by_window = rows.integers[:, : count * span].reshape(len(rows.integers), count, span)
            return (by_window * factors.integers).sum(axis=-1) * (rows.unit * factors.unit)

        w, h = Scaled.of(weights), Scaled.of(self.h[: count * span].reshape(count, span))
        sums = summed(self.levels, Scaled(w.integers * h.integers, w.unit * h.unit))
        if self.changes is not None:
            sums[: len(self.changes.integers)] += summed(self.changes, w)
        return sums

    def quadrature_bound(self, weights: np.ndarray, states: np.ndarray) -> Rational:
        """With the same error for an output and the state that it is."""
        assert self.quadrature is not None
        (count, span), (p, n) = weights.shape, states.shape
        errors = (self.quadrature[:, : count * span].reshape(-1, count, span) * weights).sum(
            axis=-1
        )
        tied = np.eye(len(errors), dtype=int)
        for output, state in zip(*np.nonzero(states), strict=True):
            tied[n + output] = tied[n + p + state]
        inexact = n + 2 * p + self.disturbances - int(states.sum())
        energy = exact((errors**2).sum(axis=1) * ROOM) * _SAFETY**2 * inexact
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
        rows = np.vstack([data.Z, data.R])
        held = kinds(len(rows), [x], [0 * x], [x, y, x, u, v])
        return Equations(Scaled.of(rows), None, 1.0 * data.complete, None, held)

    h, start, end = _ends(data, steps, np.vstack([data.Z[n:], data.R]))
    further, inputs = start[:0], np.r_[n : n + m, r : r + data.disturbances] + p
    if mean is not None:
        (i, j), first, last = (
            np.triu_indices(n),
            *(s[p : p + n] - mean[:n, None] for s in (start, end)),
        )
        further = (first[i] * first[j] + last[i] * last[j]) / 2 * (h > 0)
    integers, unit = Scaled.of(np.vstack([start, end, further]))
    first, last, products = np.split(integers, [len(start), 2 * len(start)])
    middle = first + last
    middle[p + n : p + n + m] = 2 * first[p + n : p + n + m]
    jumps = 2 * (last[inputs] - first[inputs]) if mean is not None else products
    levels = np.vstack([0 * first[p : p + n], middle, 2 * products, jumps])
    changes = Scaled((last - first)[p : p + n], unit)
    averaged = kinds(len(levels), [x], [0 * x, y, x, 0 * u, v], [0 * x, 0 * y, 0 * x, u])
    errors = _trapezoid_error(h, end - start)
    quadrature = averaged[1] @ np.vstack([errors[p : p + r], errors[:p]])
    measured = p + r + np.arange(data.disturbances)
    quadrature[n + measured] = errors[measured]
    return Equations(Scaled(levels, unit / 2), changes, h, quadrature, averaged, len(measured))


def coupling_equations(data: Data, outputs: int, steps: np.ndarray | None) -> Equations:
    """The sensors are those of v and then of the outputs.

    In continuous time the rates of the outputs are further regressors.
    """
    rows, h, sensors = np.vstack([data.Z, data.R]), 1.0 * data.complete, len(data.Z) + outputs
    if steps is not None:
        h, rows, end = _ends(data, steps, rows)
        rates = (end - rows)[len(data.Z) : sensors] / np.where(h > 0, h, 1.0)
        rows = np.vstack([rows, rates])
    held = np.eye(len(rows), sensors, dtype=int)
    return Equations(Scaled.of(rows), None, h, None, np.stack([0 * held, 0 * held, held]))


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


def _ends(data: Data, steps: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each transition's length, and its signals at both ends, where both are complete."""
    usable = data.complete & np.append(data.complete[1:], False) & (steps > 0) & np.isfinite(steps)
    return np.where(usable, steps, 0.0), signals * usable, np.roll(signals, -1, axis=1) * usable


def _trapezoid_error(h: np.ndarray, change: np.ndarray) -> np.ndarray:
    around = h + np.roll(h, 1)
    slope = (change + np.roll(change, 1, axis=1)) / np.where(around > 0, around, 1.0)
    return h**2 / 12 * np.diff(slope, append=0.0)
