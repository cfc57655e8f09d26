"""A unit's predictor with memory, and the sets of predictors that its log allows.

    x⁺ = Θ r + e,    r = (x, u, w) and then each stage of their Laguerre filters.

A set is Θ̂ + S^½ U W with ‖U‖ ≤ 1. W whitens the regressors, and S is a multiple of the residuals'
products. docs/measured.md derives both multiples.
"""

import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.evidence.signals import Moments, Signals
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray, safe_sqrt, select

# A set is this much wider than it must be, so that it holds the one that `verify` computes.
WIDENING = 1e-3
# The share of the variance of x that counts as noise even in a log without any.
NOISE_FLOOR = 1e-10
# The share by which the products of the constant and the disturbances with themselves are raised.
RIDGE = 1e-12
# The others must leave this share of a regressor's energy unexplained; more for a finite sample.
EXCITED, WELL_EXCITED = 1e-11, 1e-8
# The samples that must be left beside twice the regressors.
SPARE_SAMPLES = 10
# The finite-sample set holds for this many models at once, and for this many scales of each signal.
MODELS, SCALES = 64, 256
_PRIOR_SHARE = 1 / 8


class Predictor(NamedTuple):
    """All that is kept of a unit's samples, in physical units.

    Attributes:
        centre, whitener: Θ̂ and W. Both are zero for a channel that is not present.
        asymptotic, finite: the S of either set. Without `has_finite`, the second is the first.
        noise: the covariance of e.
        pace: the steps in which y moves by its own deviation, as far as that can be predicted.
        criterion: the Bayesian information criterion.
        mean, deviation, excitation: of (x, u, w). The last is the least share of the norm of a
            signal or of one of its stages that the other regressors do not explain.
        valid, excited: whether the signals are usable numbers, and whether they tell Θ.
        present, cyclic, outputs: as in `Signals`.
    """

    centre: Float[AnyArray, "n regressors"]
    whitener: Float[AnyArray, "regressors regressors"]
    asymptotic: Float[AnyArray, "n n"]
    finite: Float[AnyArray, "n n"]
    has_finite: Bool[AnyArray, ""]
    noise: Float[AnyArray, "n n"]
    pole: Float[AnyArray, ""]
    pace: Float[AnyArray, ""]
    criterion: Float[AnyArray, ""]
    samples: Int[AnyArray, ""]
    mean: Float[AnyArray, " signals"]
    deviation: Float[AnyArray, " signals"]
    excitation: Float[AnyArray, " signals"]
    valid: Bool[AnyArray, ""]
    excited: Bool[AnyArray, ""]
    present: Bool[AnyArray, " channels"]
    cyclic: Bool[AnyArray, " slots"]
    outputs: Float[AnyArray, "p n"]

    @property
    def stages(self) -> int:
        return self.centre.shape[-1] // self.mean.shape[-1] - 1

    @property
    def inputs(self) -> int:
        return self.mean.shape[-1] - self.centre.shape[-2] - self.present.shape[-1]


def fit(signals: Signals, sums: Moments, stages: int, risk: Float[AnyArray, ""]) -> Predictor:
    """Least squares for one unit, with at most as many stages as the sums have."""
    n, d, width = len(signals.x), len(signals.d), len(sums.mean)
    by_stage = 1 + np.arange((stages + 1) * width).reshape(stages + 1, width)
    further, kept = np.append(0, by_stage[:, width - d :]), by_stage[:, : width - d].ravel()
    order, f = np.concatenate([further, kept, np.arange(-n, 0)]), len(further)
    products, whole = (sums.products[k][order][:, order] for k in (stages, 0))
    present = xp.concatenate([np.ones(n + len(signals.u), bool), signals.present])
    present = xp.tile(present, stages + 1)
    exists = xp.concatenate([xp.diagonal(whole)[:f] > 0, present])
    energy = xp.diagonal(whole)[:-n]
    raised = xp.where(exists, RIDGE * energy * (np.arange(len(energy)) < f), 1.0)
    gram = products[:-n, :-n] + xp.diag(raised)

    shares = 1 / ((linalg.inverse_root(xp.stop_gradient(gram)) ** 2).sum(axis=0) * energy)
    shares = xp.where(exists, xp.nan_to_num(xp.stop_gradient(shares), posinf=0.0), 1.0)
    transients, regressors = sums.transients[stages], present.sum()
    freedom = sums.samples - transients - exists.sum()
    excited = (shares[f:] > EXCITED).all() & (freedom >= 2 * regressors + SPARE_SAMPLES)
    harmless = (xp.eye(len(gram)), xp.zeros((len(gram), n)), xp.eye(n))
    gram, cross, steps = select(excited, (gram, products[:-n, -n:], products[-n:, -n:]), harmless)
    freedom = xp.where(excited, freedom, 1000)

    W = linalg.inverse_root(gram)
    explained, deviation = W @ cross, sums.deviation[: width - d]
    floor = NOISE_FLOOR * (sums.samples * deviation[:n] ** 2 + xp.diagonal(steps))
    residual = linalg.symmetric_part(steps - explained.T @ explained) + xp.diag(floor)
    whitener = W[f:, f:] * present
    asymptotic = chi_squared(n * regressors, risk / 2) / chi_squared(freedom - n + 1, 1 - risk / 2)

    signal = np.append(0, 1 + (order[1:-n] - 1) % width)
    finite = _finite_multiple(W, whole[:-n, :-n], signal, exists, transients, sums.samples, n, risk)
    has_finite = excited & (finite > 0) & (shares > WELL_EXCITED).all()
    watched = signals.outputs.sum(axis=0) + 1e-9
    speed = watched @ ((explained[f:] ** 2).sum(axis=0) / deviation[:n] ** 2) / watched.sum()
    count = xp.maximum(sums.samples, 2)
    coefficients = n * (sums.samples - freedom)
    return Predictor(
        centre=explained[f:].T @ whitener + np.eye(n, len(kept)),
        whitener=whitener,
        asymptotic=(1 + WIDENING) * asymptotic * residual,
        finite=(1 + WIDENING) * xp.where(has_finite, finite, asymptotic) * residual,
        has_finite=has_finite,
        noise=residual / freedom,
        pole=sums.pole,
        pace=xp.rsqrt(speed / count + 1 / count**2),
        criterion=count * _log_determinant(residual) + coefficients * xp.log(count),
        samples=sums.samples,
        mean=sums.mean[: width - d],
        deviation=deviation,
        excitation=safe_sqrt(shares[f:].reshape(stages + 1, -1).min(axis=0)),
        valid=sums.in_range & signals.is_plain.all(),
        excited=excited,
        present=signals.present,
        cyclic=signals.cyclic,
        outputs=signals.outputs,
    )


def chi_squared(freedom: AnyArray, above: AnyArray) -> Float[AnyArray, ""]:
    """Wilson and Hilferty's value that is exceeded with this probability. Tails err outwards."""
    if xp.is_on_host():
        normal: AnyArray = -statistics.NormalDist().inv_cdf(float(above))
    else:
        from jax.scipy.special import ndtri

        normal = -ndtri(above)
    variance = 2 / (9 * freedom)
    return freedom * xp.maximum(1 - variance + normal * xp.sqrt(variance), 1e-3) ** 3


def _finite_multiple(
    W: Float[AnyArray, "k k"],
    whole: Float[AnyArray, "k k"],
    signal: Int[np.ndarray, " k"],
    exists: Bool[AnyArray, " k"],
    transients: Int[AnyArray, ""],
    samples: Int[AnyArray, ""],
    n: int,
    risk: Float[AnyArray, ""],
) -> Float[AnyArray, ""]:
    """The self-normalised bound, or −1 if the log is too short for it.

    W whitens all regressors but the transients, and `whole` has their products with those left in.
    """
    same = 1.0 * (signal[:, None] == signal)
    share = _PRIOR_SHARE / (exists.sum() + transients)
    of_signals = share * same.sum(axis=1) / (same @ (W**2).sum(axis=0))
    overlap = xp.trace(W @ whole @ W.T) - exists.sum()
    of_transients = share * xp.maximum(transients, 1) / xp.maximum(transients + overlap, 1.0)
    priors = xp.log2(xp.append(of_signals, of_transients) / 2)
    counted = xp.append(1.0 * exists, transients)
    volume = -2 * exists @ xp.log(xp.diagonal(W)) - np.log(2) * counted @ priors + _PRIOR_SHARE
    choices = (1 + (exists / same.sum(axis=1)).sum()) * np.log(SCALES) + np.log(MODELS)
    bound = (1 + _PRIOR_SHARE) * (n * volume + 2 * (choices + xp.log(2 / risk)))
    least = safe_sqrt(1.0 * samples) - n**0.5 - xp.sqrt(2 * xp.log(2 * MODELS / risk))
    left = xp.maximum(least, 0.0) ** 2 - bound
    applies = (left > 0) & (xp.abs(priors) < SCALES / 2 - 1).all()
    return xp.where(applies, bound / xp.where(applies, left, 1.0), -1.0)


def _log_determinant(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, ""]:
    return -2 * xp.log(xp.diagonal(linalg.inverse_root(matrix))).sum()
