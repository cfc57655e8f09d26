"""The sets of systems and couplings under several sources of errors, the sensors' among them.

Each source has a Φ with T E E' T' ≤ T Φ T', for its errors E in [Z; R] and T = [I, −Θ] at the true
Θ. For positive shares that sum to at most 1, their sum then has Σ Φ / share.

In the bounds on Gaussian noise, logarithms have 200 bits, and each bound has far more room.
"""

from collections.abc import Sequence

import gmpy2
import numpy as np

from ddjax.proof.claim import Bound, Claim
from ddjax.proof.coupling import known_rows
from ddjax.proof.equations import (
    ROOM,
    Equations,
    coupling_equations,
    local_equations,
    moments,
    parabolas,
)
from ddjax.proof.exact import (
    LACKS_A_NUMBER,
    Rational,
    Scaled,
    determinant,
    exact,
    inverse,
    is_definite,
    require,
    zeros,
)
from ddjax.proof.log import Columns, Data, Log
from ddjax.proof.sets import DataSet

# The spans that a window may have, over which the risk is split.
_SPANS = 16
_BITS = 200
_ROOM = 1 + 1e-9
_PRIORS = 512


def sensor_systems(claim: Claim, log: Log, data: Data, bound: Bound, idle: np.ndarray) -> DataSet:
    """`idle` marks the regressors that are zero by assumption, whose sensors do not matter."""
    n, states, stored = claim.sizes.n, log.states(claim.name), claim.certificate
    equations = local_equations(
        data, claim.sizes, log.steps(claim), claim.unpadded(claim.design.fit.mean, "r")
    )
    weights, noisy = parabolas(equations.h, claim.count(stored.window)), _noisy(states)
    covariances = [_local_covariance(claim, log, independent) for independent in (True, False)]
    white = claim.number(claim.specification.noise_std, 0) ** 2 * np.diag(np.arange(len(noisy)) < n)
    sources = _in_windows(claim, equations, weights, covariances, white, bound, noisy)
    if equations.quadrature is not None:
        sources[3] = equations.quadrature_bound(weights, states)
    errors = _combined(sources, claim.unpadded(stored.shares, "4"))
    unused = len(noisy) + np.flatnonzero(idle[: sum(claim.sizes)])
    errors[unused] = errors[:, unused] = 0
    gram = _gram(equations.weighted(weights), len(noisy))
    return DataSet.with_errors(gram, data, bound, errors, "local")


def sensor_couplings(claim: Claim, log: Log, data: Data, bound: Bound) -> DataSet:
    p, stored = claim.sizes.p, claim.certificate
    equations = coupling_equations(
        data, p + sum(claim.neighbour_ports), log.steps(claim, coupling=True)
    )
    weights = parabolas(equations.h, claim.count(stored.coupling_window))
    covariances = []
    for independent in (True, False):
        ends = [
            log.variances(claim, name, independent)["y"] for name in (claim.name, *claim.neighbours)
        ]
        ports = np.concatenate([log.variances(claim, claim.name, independent)["v"], *ends])
        covariances.append(np.diag(ports) * (1 if independent else len(ends)))
    sources = _in_windows(
        claim, equations, weights, covariances, zeros(p, p), bound, np.ones(p, bool)
    )
    errors = _combined(sources, claim.unpadded(stored.coupling_shares, "4"))
    gram = _gram(equations.weighted(weights), p)
    return DataSet.with_errors(gram, data, bound, errors, "coupling")


def gaussian_systems(claim: Claim, log: Log, data: Data, bound: Bound, idle: np.ndarray) -> DataSet:
    states = log.states(claim.name)
    equations, noisy = local_equations(data, claim.sizes, log.steps(claim), None), _noisy(states)
    white, shares = (
        np.arange(len(noisy)) < claim.sizes.n,
        claim.unpadded(claim.certificate.shares, "4"),
    )
    return _projected(claim, data, equations, bound, (white, noisy), shares, states, "local")


def gaussian_couplings(claim: Claim, log: Log, data: Data, bound: Bound) -> DataSet:
    """v may have Gaussian noise only where that cannot reach the unit's y within the step."""
    if claim.specification.continuous:
        return sensor_couplings(claim, log, data, bound)
    p, states = claim.sizes.p, log.states(claim.name)
    equations = coupling_equations(data, p + sum(claim.neighbour_ports), None)
    rows = np.full(p, states.any(axis=1).all()), np.ones(p, bool)
    shares = claim.unpadded(claim.certificate.coupling_shares, "4")
    return _projected(claim, data, equations, bound, rows, shares, states, "coupling")


def _projected(
    claim: Claim,
    data: Data,
    equations: Equations,
    bound: Bound,
    rows: tuple[np.ndarray, np.ndarray],
    shares: np.ndarray,
    states: np.ndarray,
    what: str,
) -> DataSet:
    """The data are projected on the regressors at the start of each step, which precede its noise.

    `rows` marks the responses with Gaussian noise, and those with bounded noise.
    """
    h, (white, noisy), q = equations.h, rows, len(data.Z)
    weights = ((h > 0) / np.sqrt(np.where(h > 0, h, 1.0)))[:, None]
    sums, r, size = equations.weighted(weights), int(data.kept.sum()), equations.kinds.shape[1]

    def with_instruments(index: np.ndarray) -> Scaled:
        instruments = data.R[:, index][data.kept] * h[index] * weights[index, 0]
        require(np.isfinite(instruments).all(), LACKS_A_NUMBER)
        return Scaled.stacked(Scaled.of(instruments), sums.at(index))

    gram = _gram(sums._replace(at=with_instruments), r + q)
    require(is_definite(gram[:r, :r]), f"the {what} data have too little excitation")

    variance = _on_responses(
        np.diag(white) * claim.number(claim.specification.noise_std) ** 2, size
    )
    bounded = _on_responses(bound.stated * np.outer(noisy, noisy) * exact(h.sum() * ROOM), size)
    others = [0 * bounded, bounded, 0 * bounded]
    if equations.quadrature is not None:
        others[2] = equations.quadrature_bound(weights, states)
    count, risk = max(int(white.sum()), 1), claim.risk()
    along = projected_energy(gram[:r, :r], len(data.R), count, risk) * exact(ROOM)
    whole = largest_energy(count, int(data.complete.sum()), risk)
    active = sum(bool(part.any()) for part in (variance, *others))
    loose = (whole * variance + sum(others)) * active
    unprojected = DataSet.with_errors(gram[r:, r:], data, bound, loose, what)
    projected = gram[r:, :r] @ inverse(gram[:r, :r]) @ gram[:r, r:]
    fitted = DataSet.with_errors(
        projected, data, bound, _combined([along * variance, *others], shares), what
    )
    fitted.is_plausible = not unprojected.is_empty
    return fitted


def _in_windows(
    claim: Claim,
    equations: Equations,
    weights: np.ndarray,
    covariances: Sequence[Rational],
    white: Rational,
    bound: Bound,
    noisy: np.ndarray,
) -> list[Rational]:
    """The sources: Gaussian errors, bounded errors of the sensors, bounded noise, and nothing."""
    kinds, products = equations.kinds, moments(equations, weights)
    random, limited = (
        sum(products[a, b] * kinds[a] @ one @ kinds[b].T for a, b in np.argwhere(products))
        + zeros(kinds.shape[1], kinds.shape[1])
        for one in covariances
    )
    count, size = int(weights.any(axis=1).sum()), kinds.shape[1]
    gain = exact(
        (weights**2 * equations.h[: weights.size].reshape(weights.shape)).sum(1).max() * ROOM
    )
    random = random + gain * _on_responses(white, size)
    if random.any():
        random *= largest_energy(int(noisy.sum()), count, claim.risk() / _SPANS)
    noise = bound.stated * np.outer(noisy, noisy) * gain * exact(equations.h.sum() * ROOM)
    return [random, limited * count * weights.shape[1], _on_responses(noise, size), 0 * random]


def _local_covariance(claim: Claim, log: Log, independent: bool) -> Rational:
    """Of one sample's errors in (x, u, v, y), or a bound on e e' where they are only bounded."""
    (n, m, p), states = claim.sizes, log.states(claim.name)
    of_unit = log.variances(claim, claim.name, independent)
    x, u, v, y = np.split(np.eye(n + m + 2 * p, dtype=int), [n, n + m, n + m + p])
    y = np.where(states.any(axis=1, keepdims=True), states @ x, y)
    variances, sensors = [of_unit[signal] for signal in "xuvy"], exact(np.vstack([x, u, v, y]))
    factor, weights = 1, log.weights(claim)
    if weights is not None and log.has_computed_v(claim):
        M = known_rows(claim, exact(weights))
        variances += [log.variances(claim, name, independent)["y"] for name in claim.neighbours]
        sensors = np.hstack([sensors, v.T @ M[:, p:]])
        sensors[n + m : n + m + p, : len(x.T)] = M[:, :p] @ y
        factor = 1 if independent else 1 + len(claim.neighbours)
    return factor * (sensors * np.concatenate(variances)) @ sensors.T


def _noisy(states: np.ndarray) -> np.ndarray:
    """Which of the responses have noise of their own."""
    return np.append(np.ones(states.shape[1], bool), ~states.any(axis=1))


def _on_responses(matrix: Rational, size: int) -> Rational:
    padded = zeros(size, size)
    padded[: len(matrix), : len(matrix)] += matrix
    return padded


def _combined(sources: Sequence[Rational], shares: np.ndarray) -> Rational:
    parts = exact(shares)
    require((parts > 0).all() and parts.sum() <= 1, "the shares of the noise sum to more than 1")
    return sum(source / share for source, share in zip(sources, parts, strict=True))


def _gram(columns: Columns, q: int) -> Rational:
    """With the sign changed of all rows but the first q, as in [Z; −R]."""
    gram = columns.gram()
    sign = np.where(np.arange(len(gram)) < q, 1, -1)
    return gram * np.outer(sign, sign)


def largest_energy(rows: int, columns: int, risk: Rational) -> Rational:
    """An x with G G' ≤ x I but for that risk, where G has independent standard normal entries.

    By Edelman's bound the largest eigenvalue exceeds 2y with a probability of at most
    √π y^a exp(−y) / ((y − a + 1) Γ(rows/2) Γ(columns/2)), with a = (rows + columns − 1)/2.
    """
    with gmpy2.context(precision=_BITS):
        q, count = gmpy2.mpfr(rows), gmpy2.mpfr(max(columns, 2))
        a, gammas = (q + count - 1) / 2, gmpy2.lngamma(q / 2) + gmpy2.lngamma(count / 2)
        constant = gmpy2.log(gmpy2.const_pi()) / 2 - gammas - gmpy2.log(gmpy2.mpfr(risk))

        def is_enough(y: float) -> bool:
            return bool(constant + a * gmpy2.log(y) - y - gmpy2.log(y - a + 1) < 0)

        low, high = float(a), 2 * float(a)
        while not is_enough(high):
            low, high = high, 2 * high
        while high > low * _ROOM:
            middle = (low + high) / 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
    return exact(2 * high * _ROOM)


def projected_energy(gram: Rational, regressors: int, rows: int, risk: Rational) -> Rational:
    """An x with G Π G' ≤ x I but for that risk, for the projection Π on the rows of an R.

    `gram` is R R' without the rows of R that are zero. Some diagonal V of powers of four has
    entries between 1/32 and 1/8 of 1 / (regressors·(R R')⁻¹_jj). Then V ≤ R R'/8, and the
    self-normalised bound for that V, at its share of the risk, gives x.
    """
    variances = np.diagonal(inverse(gram))
    in_grid = all(exact(1e-140) < variance < exact(1e140) for variance in variances)
    require(in_grid, "the signals are too large or too small for the bound on Gaussian noise")
    with gmpy2.context(precision=_BITS):
        ratio = determinant(gram) * np.prod(32 * regressors * variances)
        volume = gmpy2.log(gmpy2.mpfr(ratio)) + 1 / 8
        split = regressors * gmpy2.log(_PRIORS) - gmpy2.log(gmpy2.mpfr(risk))
        return exact(float(9 / 8 * (rows * volume + 2 * split)) * _ROOM)
