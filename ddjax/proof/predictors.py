"""The set of predictors that a unit's log allows, to compare with the set in its certificate.

This is statistics, and the one step of `verify` in floating point: exact filters would gain digits
with every sample. It goes by QR factors and exact quantiles, where the design has neither.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.samples import LARGEST
from ddjax.proof.claim import Claim
from ddjax.proof.exact import require
from ddjax.proof.log import Log, blocks

# The risk of the finite-sample set is split over this many models, and scales of each signal.
MODELS, SCALES = 64, 256
_PRIOR_SHARE = 1 / 8
_DEPENDENT, _SPANNED = 1e-7, 1e-8
# The memories of a smooth disturbance depend on each other. This share of their size parts them.
_RIDGE = 1e-6
_TOO_LITTLE = "the data have too little excitation"


class Predictors(NamedTuple):
    """centre + spread U whitener, for every U of norm at most 1."""

    centre: np.ndarray
    spread: np.ndarray
    whitener: np.ndarray

    def holds(self, other: "Predictors") -> bool:
        """A sufficient test. Where this set is the unit ball, the other lies within these radii."""
        left, right = np.linalg.inv(self.spread), np.linalg.inv(self.whitener)
        parts = (left @ (other.centre - self.centre) @ right, left @ other.spread)
        offset, rows, columns = (np.linalg.norm(M, 2) for M in (*parts, other.whitener @ right))
        return bool(offset + rows * columns <= 1)

    def is_apart_from(self, other: "Predictors") -> bool:
        """Whether some a'Θ b tells them apart, for a and b along the axes of their distance."""
        apart = self.centre - other.centre
        rows, columns = (
            _factor(*both)
            for both in ([self.spread.T, other.spread.T], [self.whitener, other.whitener])
        )
        U, _, V = np.linalg.svd(np.linalg.solve(rows.T, apart) @ np.linalg.inv(columns))
        a, b = np.linalg.solve(rows, U[:, 0]), np.linalg.solve(columns, V[0])
        radii = (
            np.linalg.norm(a @ s.spread) * np.linalg.norm(s.whitener @ b) for s in (self, other)
        )
        return bool(abs(a @ apart @ b) > sum(radii))


class Logged(NamedTuple):
    """One row for each transition: (x, u, w, d), and the next x."""

    signals: np.ndarray
    following: np.ndarray
    complete: np.ndarray
    disturbances: int

    @staticmethod
    def of(claim: Claim, log: Log) -> "Logged":
        recording, i, (n, m, _) = log.recording, log.index[claim.name], claim.sizes
        ends = zip(claim.neighbours, claim.neighbour_ports, strict=True)
        w = [recording.y[:, log.index[name], :ports] for name, ports in ends]
        x, u = recording.x[:, i, :n], recording.u[:, i, :m]
        d = u[:, :0] if recording.d is None else recording.d[:, i]
        signals = np.hstack([x[:-1], u, *w, d])
        complete = (np.abs(np.hstack([signals, x[1:]])) <= LARGEST).all(axis=1)
        d = d[:, np.ptp(d[complete], axis=0) > 0] if complete.any() else d[:, :0]
        return Logged(np.hstack([x[:-1], u, *w, d]), x[1:], complete, d.shape[1])


def allowed(logged: Logged, pole: float, stages: int, risk: float, finite: bool) -> Predictors:
    """The truth lies outside with at most twice this risk. The columns are stage by stage."""
    from scipy.special import chdtri

    count, (n, width) = int(logged.complete.sum()), (s.shape[1] for s in logged[1::-1])
    signal = np.append(-1, np.tile(np.arange(width), stages + 1))
    is_kept = (signal >= 0) & (signal < width - logged.disturbances)
    k = len(signal)
    require(count > k + n, _TOO_LITTLE)
    whole, projected, transients = _factors(logged, pole, stages)
    sizes = np.linalg.norm(whole[:, :k], axis=0)
    ridge = _RIDGE * sizes[:, None] * np.eye(k, k + n)
    projected = _factor(projected, ridge[~is_kept])
    R, freedom = projected[:k, :k], count - k - transients
    independent = np.abs(np.diagonal(R)) > _DEPENDENT * sizes
    require(independent.all() and freedom > n, _TOO_LITTLE)
    inverse = np.linalg.inv(R)
    if finite:
        multiple = _finite_multiple(inverse, whole[:, :k], signal, transients, count, n, risk)
    else:
        multiple = chdtri(n * is_kept.sum(), risk) / chdtri(freedom - n + 1, 1 - risk)
    steps = (inverse @ projected[:k, k:])[is_kept].T
    whitener = _factor(inverse[is_kept].T)
    return Predictors(steps + np.eye(*steps.shape), multiple**0.5 * projected[k:, k:].T, whitener)


def _finite_multiple(
    inverse: np.ndarray,
    whole: np.ndarray,
    signal: np.ndarray,
    transients: int,
    count: int,
    n: int,
    risk: float,
) -> float:
    """The self-normalised bound, over the least that the residual can be of the noise's covariance.

    The prior V has a power of two for each signal and one for the transients, with V ≤ G / 8 for
    the products G of all regressors.
    """
    k, kinds = len(signal), np.unique(signal)
    variances = [(inverse[signal == kind] ** 2).sum(axis=1).mean() for kind in kinds]
    overlap = ((whole @ inverse) ** 2).sum() - k
    variances.append(1 + overlap / max(transients, 1))
    powers = np.floor(np.log2(_PRIOR_SHARE / (k + transients) / np.array(variances)))
    counts = np.append([(signal == kind).sum() for kind in kinds], transients)
    volume = _PRIOR_SHARE - 2 * np.log(np.abs(np.diagonal(inverse))).sum()
    volume -= math.log(2) * counts @ powers
    choices = len(powers) * math.log(SCALES) + math.log(MODELS)
    bound = (1 + _PRIOR_SHARE) * (n * volume + 2 * (choices - math.log(risk)))
    least = max(count**0.5 - n**0.5 - (2 * math.log(MODELS / risk)) ** 0.5, 0.0) ** 2
    applies = least > bound and np.abs(powers).max() < SCALES / 2
    require(applies, "the log is too short for the finite-sample set that it claims")
    return bound / (least - bound)


def _factors(logged: Logged, pole: float, stages: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The triangular factor of (1, regressors, step of x), with and without the runs' transients.

    The filters count each signal from its first complete sample, and take it as zero in a gap.
    """
    signals, following, complete, _ = logged
    n, width = following.shape[1], signals.shape[1]
    filters, start = _Filters(pole, stages, width), signals[complete.argmax()]
    size = 1 + (stages + 1) * width + n
    whole, projected, transients = np.zeros((size, size)), np.zeros((size, size)), 0
    ends = [0, *(np.flatnonzero(np.diff(complete)) + 1), len(complete)]
    for first, last in itertools.pairwise(ends):
        impulse, run = _Filters(pole, stages, 1), np.zeros((stages + size, stages + size))
        impulse.stages(np.ones((1, 1)))
        for index in blocks(last - first):
            now = np.nan_to_num(signals[first + index] - start) * complete[first]
            rows = [np.ones((len(index), 1)), now, *filters.stages(now)]
            if complete[first]:
                rows.append(following[first + index] - signals[first + index, :n])
                rows = [*impulse.stages(np.zeros((len(index), 1))), *rows]
                run = _factor(run, np.hstack(rows))
        if complete[first]:
            spanned = min(last - first, int((np.abs(np.diagonal(run)[:stages]) > _SPANNED).sum()))
            whole = _factor(whole, run[:, stages:])
            projected = _factor(projected, run[spanned:, stages:])
            transients += spanned
    return whole, projected, transients


def _factor(*blocks: np.ndarray) -> Any:
    """The R of QR, for these rows together."""
    return np.linalg.qr(np.vstack(blocks), "r")


class _Filters:
    """A Laguerre chain as transfer functions, which goes on from one block to the next."""

    def __init__(self, pole: float, stages: int, width: int) -> None:
        self.pole, self.states = pole, np.zeros((stages, 1, width))

    def stages(self, signals: np.ndarray) -> list[np.ndarray]:
        return list(self._in_turn(signals))

    def _in_turn(self, signals: np.ndarray) -> Iterator[np.ndarray]:
        from scipy.signal import lfilter

        a = self.pole
        for k, state in enumerate(self.states):
            above = [-a, 1.0] if k else [0.0, math.sqrt(1 - a**2)]
            signals, state[:] = lfilter(above, [1.0, -a], signals, axis=0, zi=state)
            yield signals
