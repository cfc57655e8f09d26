"""Whether a certificate was made for this very gain and from these very data.

A certificate has slack, so its inequalities survive a small edit of either. These comparisons show
the edit. They are no part of the proof, and they allow for the rounding of the stored numbers.
"""

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.coupling import differences, known_rows
from ddjax.proof.exact import Rational, Unproved
from ddjax.proof.log import Log
from ddjax.proof.sets import DataSet, Evidence

_ROUNDING = 1e-13
_TWICE_FORMED = 2e-15
# The stored estimate of a diffusive coupling has zero row sums only up to this share.
_ROW_SUM = 1e-11
# Where the regressors have errors, the centre moves by less than this share of the radius.
_SET_SHARE = 1e-4


def is_same_gain(claim: Claim) -> bool:
    """L = K P ties the gain to the certificate.

    A compiler may form K twice from P⁻¹, once for L, and round the two differently.
    """
    try:
        K, P = claim.law().astype(float), claim.P().astype(float)
        L = claim.unpadded(claim.certificate.L, "mN")
        roots = np.sqrt(np.abs(np.diagonal(np.linalg.inv(P))))
    except (Unproved, np.linalg.LinAlgError):
        return False
    rounding = _ROUNDING * np.abs(K) + _TWICE_FORMED * np.outer(np.abs(L) @ roots, roots)
    return bool((np.abs(K @ P - L) <= rounding @ np.abs(P)).all())


def is_same_point(claim: Claim, log: Log) -> bool:
    """The law's x0 and u0 are the means of the log, or zero where there is no operating point."""
    stored, data = claim.unpadded(claim.design.fit.mean, "r"), log.local(claim)
    R = data.R[: len(stored), data.complete] * claim.has_offset
    return bool((np.abs(stored - R.mean(axis=1)) <= 1e-10 * np.abs(R).mean(axis=1)).all())


def is_same_data(claim: Claim, evidence: Evidence) -> bool:
    """The stored least-squares fits tie the data to the certificate."""
    try:
        return _is_same_local_data(claim, evidence.systems, evidence.kept) and (
            not (claim.neighbours or evidence.couplings)
            or _is_same_coupling(claim, evidence.couplings, evidence.weights)
        )
    except OverflowError:
        return False


def _is_same_local_data(claim: Claim, systems: DataSet, kept: np.ndarray) -> bool:
    fit, i = claim.design.fit, claim.index
    with_offset = np.column_stack([fit.model[i], fit.offset[i]])
    stored = claim.system(with_offset, fit.disturbance, systems.data.disturbances)
    stored = stored[:, kept[: stored.shape[1]]]
    return fit.samples[i] == systems.complete.sum() and _is_estimate(stored, systems)


def _is_same_coupling(claim: Claim, couplings: DataSet | None, weights: Rational) -> bool:
    stored = claim.coupling_rows(claim.design.fit.coupling)
    if couplings is None:
        known = known_rows(claim, weights).astype(float)
        return bool((np.abs(stored - known) <= _ROUNDING * np.abs(known).sum()).all())
    if claim.design.fit.coupling_samples[claim.index] != couplings.complete.sum():
        return False
    if couplings.columns is None:
        centre, radius = (part[:, : stored.shape[1]] for part in couplings.intervals())
        return bool((np.abs(stored - centre) <= radius * (1 + _SET_SHARE)).all())
    if not claim.rules.method.is_diffusive or claim.sizes.p > 1:
        return _is_estimate(stored, couplings)
    weights = stored[:, 1:]
    return _is_estimate(weights, couplings.combined(differences(claim)), couplings)


def allows_weights(claim: Claim, weights: Rational) -> bool:
    """Whether known weights lie within what the design took the coupling to be."""
    fit, known = claim.design.fit, known_rows(claim, weights).astype(float)
    centre, radius = claim.coupling_rows(fit.coupling), claim.coupling_rows(fit.coupling_radius)
    return bool((np.abs(centre - known) <= radius + _ROUNDING * np.abs(known).sum()).all())


def _is_estimate(stored: np.ndarray, fitted: DataSet, computed_from: DataSet | None = None) -> bool:
    """Whether these are the first columns of the least-squares fit, up to its rounding."""
    columns = stored.shape[1]
    sensitivity = np.sqrt(np.diagonal(fitted.covariance)[:columns].astype(float))
    tolerance = np.outer(_data_error(computed_from or fitted), sensitivity)
    if fitted.columns is None:
        tolerance += _SET_SHARE * fitted.intervals()[1][:, :columns]
    if computed_from is not None:
        # Removing a row sum moves each weight by this multiple of it, which has no bound.
        moved = computed_from.covariance[: columns + 1, : columns + 1].sum(axis=1)
        effect = 1 + np.abs((moved[1:] / moved.sum()).astype(float))
        tolerance += _ROW_SUM * effect * np.abs(computed_from.estimate.astype(float)).sum()
    return bool((np.abs(stored - fitted.estimate[:, :columns].astype(float)) <= tolerance).all())


def _data_error(dataset: DataSet) -> np.ndarray:
    """How far each row of Z must move to explain the error of a backward stable fit."""
    q, norms = dataset.q, np.sqrt(np.diagonal(dataset.gram).astype(float))
    condition = np.sqrt(float(np.diagonal(dataset.gram)[q:] @ np.diagonal(dataset.covariance)))
    residual = np.diagonal(int(dataset.complete.sum()) * dataset.bound - dataset.spread).astype(
        float
    )
    fitted = np.abs(dataset.estimate.astype(float)) @ norms[q:]
    return _ROUNDING * (norms[:q] + fitted + condition * np.sqrt(np.abs(residual)))
