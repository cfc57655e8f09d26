"""Whether a later log refutes a certificate that rests on an earlier one.

No log can confirm that a unit and its lines are what they were, so these are necessary conditions
only. They serve to refuse, and may therefore use floating point.
"""

import numpy as np

from ddjax.proof.claim import Bound, Claim
from ddjax.proof.exact import require
from ddjax.proof.local import inequality
from ddjax.proof.log import Data, Log
from ddjax.proof.sets import DataSet, Evidence, evidence

NO_EVIDENCE = "`design` would refuse the first log, so it cannot show that the unit is unchanged"
_ROUNDING = 1e-9
_REWEIGHTINGS = 60


def require_unrefuted(claim: Claim, log: Log, strict: bool) -> None:
    """If `strict`, data that could not have refuted it are no evidence for it either."""
    local_bound, coupling_bound = claim.later_bounds()
    shown = evidence(claim, log, local_bound, coupling_bound)
    each_sample = claim.rules.noise_model.each_sample
    _require_fit(shown.systems, shown.systems.data, local_bound, each_sample)
    if shown.couplings is not None:
        each_sample &= claim.rules.method.is_diffusive
        _require_fit(shown.couplings, shown.couplings.data, coupling_bound, each_sample)
        changed = shown.couplings.excited and _has_other_coupling(claim, shown.couplings)
        require(not changed, "the first log shows that its coupling has changed")
    elif claim.neighbours:
        require(not _exceeds_weights(claim, log), "the first log contradicts its known weights")
    changed = shown.systems.excited and _breaks_inequality(claim, shown)
    require(not changed, "no system that fits the first log obeys its certificate")
    is_excited = all(sets.excited for sets in filter(None, (shown.systems, shown.couplings)))
    require(is_excited or not strict, NO_EVIDENCE)


def _require_fit(fitted: DataSet, data: Data, bound: Bound, each_sample: bool) -> None:
    fits = not fitted.is_empty and not (each_sample and _some_sample_exceeds(data, bound))
    require(fits, f"the {fitted.what} data of the first log contradict the noise bound")


def _some_sample_exceeds(data: Data, bound: Bound) -> bool:
    """Lawson's iteration: any weighted mean of the squared residuals is below their maximum."""
    Z, R = data.Z[:, data.complete], data.R[:, data.complete]
    Z = np.linalg.solve(np.linalg.cholesky(bound.matrix.astype(float)), Z)
    R = R / (np.linalg.norm(R, axis=1, keepdims=True) + 1e-300)
    weights = np.ones(Z.shape[1])
    for _ in range(_REWEIGHTINGS * (Z.shape[1] > len(R))):
        weights /= weights.sum()
        root = np.sqrt(weights)
        misfit = ((Z - np.linalg.lstsq((R * root).T, (Z * root).T)[0].T @ R) ** 2).sum(axis=0)
        if weights @ misfit > 1.001:
            return True
        weights = weights * np.sqrt(misfit) + 1e-300
    return False


def _has_other_coupling(claim: Claim, couplings: DataSet) -> bool:
    """Whether the old and the new interval of some entry of M are disjoint."""
    fit = claim.design.fit
    centre, radius = claim.coupling_rows(fit.coupling), claim.coupling_rows(fit.coupling_radius)
    estimate, new_radius = (part[:, : centre.shape[1]] for part in couplings.intervals())
    return bool((np.abs(centre - estimate) > (radius + new_radius) * (1 + _ROUNDING)).any())


def _exceeds_weights(claim: Claim, log: Log) -> bool:
    """Whether v is larger than lines with the known weights, and noise, could make it."""
    data, p, weights = log.coupling(claim), claim.sizes.p, log.weights(claim)
    if not data.complete.any() or weights is None or set(claim.neighbour_ports) != {p}:
        return False
    outputs = p * (1 + len(weights))
    v, y = (part[:, data.complete] for part in (data.Z, data.R[:outputs]))
    y = y.reshape(-1, p, y.shape[1])
    v, apart = (s - claim.has_offset * s.mean(axis=-1, keepdims=True) for s in (v, y[1:] - y[0]))
    variances = [log.variances(claim, claim.name, kind)["v"] for kind in (True, False)]
    noise = np.diagonal(claim.later_bounds()[1].matrix) + sum(variances)
    noise += claim.number(claim.specification.noise_std, 0) ** 2
    # Each line's current lies within half its greatest value of that half, whatever its lag.
    off_centre = np.linalg.norm(v - np.tensordot(weights, apart, 1) / 2, axis=-1)
    reach = np.abs(weights) @ np.linalg.norm(apart, axis=-1) / 2
    return bool((off_centre > 1.1 * reach + 3 * np.sqrt(noise.astype(float) * v.shape[1])).any())


def _breaks_inequality(claim: Claim, evidence: Evidence) -> bool:
    """Whether the certified form is negative, at one argument, for every system of the set."""
    systems = evidence.systems
    Q, response, regressor = (part.astype(float) for part in inequality(claim, evidence))
    estimate, spread, covariance = (
        part.astype(float) for part in (systems.estimate, systems.spread, systems.covariance)
    )
    free = np.eye(len(Q))[:, ~regressor.any(axis=1)]
    at_centre = free + regressor @ estimate.T @ response.T @ free
    size = np.sqrt(np.diagonal(np.abs(at_centre).T @ np.abs(Q) @ np.abs(at_centre)))
    at_centre /= np.where(size > 0, size, 1.0)
    if not np.isfinite(at_centre).all():
        return True
    values, vectors = np.linalg.eigh(at_centre.T @ Q @ at_centre)
    curvature = max(np.linalg.eigvals(regressor.T @ Q @ regressor @ covariance).real.max(), 0.0)
    for value, point in zip(values, (at_centre @ vectors).T, strict=True):
        reach, slope = point @ response @ spread @ response.T @ point, regressor.T @ Q @ point
        gain = 2 * np.sqrt(abs(reach * (slope @ covariance @ slope))) + curvature * reach
        if value + gain < -_ROUNDING:
            return True
    return False
