"""One unit's own equation in the log, and the regressions that the tests of it share."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.evidence.samples import LARGEST
from ddjax.refutation.patches import Log
from ddjax.refutation.predictor import filtered

Rows = Float[np.ndarray, "_ rows"]

# These tests have all the power that they need long before a log is this long.
MOST_ROWS = 2**17
# The filters that stand for a signal's past, from one row back to a few dozen.
PAST = (0.0, 0.5, 0.85, 0.95)


class Equations(NamedTuple):
    """The signals at the start of each transition, less their means, and 0 where it is unusable.

    Attributes:
        change: of x over the transition.
        steps: its length over the usual one.
    """

    x: Rows
    u: Rows
    v: Rows
    d: Rows
    change: Rows
    steps: Float[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]
    first: int

    @staticmethod
    def of(log: Log, i: int, most: int = MOST_ROWS) -> "Equations":
        first = int((log.complete[:, i] & log.timed).argmax())
        rows = slice(first, min(first + most, len(log.u)))
        x, u, v, d = (log.channels(signal, i)[:, rows] for signal in "xuvd")
        usable = log.complete[rows, i] & log.timed[rows]
        usable &= (np.abs(np.vstack([v, d])) < LARGEST).all(axis=0)
        change = np.where(
            usable, log.channels("x", i)[:, 1:][:, rows] - np.where(usable, x, 0.0), 0.0
        )
        steps = 1.0 if log.steps is None else log.steps[rows] / (log.step or 1.0)
        x, u, v, d = (centred(signal, usable) for signal in (x, u, v, d))
        return Equations(x, u, v, d, change, np.where(usable, steps, 0.0), usable, first)

    def beside(self, signals: Rows) -> Rows:
        """Other signals of the log in the same rows, with their means where they are missing."""
        signals = signals[:, self.first : self.first + len(self.usable)]
        return centred(signals, self.usable & (np.abs(signals) < LARGEST).all(axis=0))

    @property
    def paired(self) -> Bool[np.ndarray, " rows"]:
        """The usable rows that another follows, so that each signal has a change."""
        return self.usable & np.append(self.usable[1:], False)

    def rates(self) -> tuple[Rows, Rows]:
        """h·(x, u, v, d), by the trapezoid rule but for the held u. Then what takes up its errors.

        Those are the changes of u, v and d, the curvature of loads, and the operating point.
        """
        u, v, d = map(changes, (self.u, self.v, self.d))
        x = self.x + self.change / 2
        i, j = np.triu_indices(len(x))
        levels = np.vstack([x, self.u, self.v + v / 2, self.d + d / 2])
        return self.steps * levels, np.vstack([u, v, d, self.steps * x[i] * x[j], self.steps])


def centred(signals: Rows, usable: Bool[np.ndarray, " rows"]) -> Rows:
    signals = np.where(usable, signals, 0.0)
    return (signals - signals.sum(axis=1, keepdims=True) / max(usable.sum(), 1)) * usable


def changes(signals: Rows) -> Rows:
    return np.diff(signals, append=signals[:, -1:])


def past(signals: Rows) -> list[Rows]:
    return list(filtered(signals, PAST))


def windows(
    rows: Rows, usable: Bool[np.ndarray, " rows"], span: int
) -> tuple[Rows, Float[np.ndarray, " span"]]:
    """Sums under a parabola, over each `span` rows that are all usable; and its weights."""
    weights = np.arange(1.0, span + 1) * np.arange(span - 1, -1, -1)
    count = len(usable) // span
    whole = usable[: count * span].reshape(count, span).all(axis=1)
    return (rows[:, : count * span].reshape(len(rows), count, span) @ weights)[:, whole], weights


class Regression(NamedTuple):
    """Attributes:
    spread: the variance of each coefficient under noise of unit variance.
    freedom: the number of columns less that of the independent regressors.
    """

    coefficients: Float[np.ndarray, "responses regressors"]
    residual: Rows
    spread: Float[np.ndarray, " regressors"]
    freedom: int

    @property
    def energy(self) -> Float[np.ndarray, " responses"]:
        return (self.residual**2).sum(axis=1)

    @property
    def variance(self) -> Float[np.ndarray, " responses"]:
        return self.energy / max(self.freedom, 1)


def regress(responses: Rows, regressors: Rows) -> Regression:
    """Least squares, without the directions in which the regressors hardly move."""
    sizes = np.linalg.norm(regressors, axis=1, keepdims=True)
    sizes[sizes < 1e-140] = np.inf
    scaled = regressors / sizes
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    kept = values > 1e-13 * len(values)
    root = vectors[:, kept] / np.sqrt(values[kept])
    coefficients, residual = 0.0, responses
    for _ in range(2):  # the second round wins back the digits that the normal equations lose
        coefficients += residual @ scaled.T @ root @ root.T
        residual = responses - coefficients @ scaled
    spread = (root**2).sum(axis=1) / sizes[:, 0] ** 2
    return Regression(coefficients / sizes.T, residual, spread, scaled.shape[1] - int(kept.sum()))


def chi_squared(freedom: float, risk: float) -> float:
    """What a sum of that many squared standard normals exceeds with at most this probability."""
    rarity = -math.log(risk)
    return freedom + 2 * math.sqrt(freedom * rarity) + 2 * rarity


def spans(usable: Bool[np.ndarray, " rows"], least: int, regressors: int) -> Iterator[int]:
    """The powers of two from `least` on that may leave enough windows for a fit."""
    while usable.sum() >= 3 * regressors * least:
        yield least
        least *= 2
