"""A unit's share of the condition under which dissipative units form a stable network."""

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.exact import (
    LACKS_A_NUMBER,
    Rational,
    Scaled,
    exact,
    exceeds_roots,
    identity,
    inverse,
    is_definite,
    require,
    zeros,
)
from ddjax.proof.sets import DataSet

_NO_BOUND = "the degree bound is not an upper bound"
# In continuous time, lines that are learnt may conduct this many times as well as they show.
_HIDDEN_CONDUCTANCE = 1.2


def prove_diffusive(claim: Claim, couplings: DataSet | None, weights: Rational) -> None:
    """Proposition 5, for a bound d on the weighted degree."""
    require(claim.design.padded.p == 1, "the method diffusive needs ports of one channel")
    d = claim.number(claim.design.degree_bound)
    if couplings is None:
        require((weights >= 0).all(), "a known weight is negative")
        require(weights.sum() <= d, _NO_BOUND)
    elif claim.rules.noise_model.each_sample:
        _prove_sample_degree(d, claim, couplings)
    elif claim.specification.continuous:
        _prove_energy_degree(d / exact(_HIDDEN_CONDUCTANCE), couplings)
    else:
        _prove_energy_degree(d, couplings)
    # Lines that must decay count as stronger, and extra loads above the lowest as one more line.
    (low, high), lag = claim.load_range(), 0
    if claim.specification.continuous and claim.decay() > 0:
        line_time = claim.specification.line_time_constant
        require(line_time is not None, "its decay needs a bound on the lines' time constant")
        lag = claim.decay() * claim.number(line_time)
        require(0 <= lag < 1, "the lines' time constant is too long for the decay")
    d = d / (1 - lag) + (high - low) / 2
    alpha = claim.number(claim.specification.alpha)
    F, G, H = (matrix[0, 0] for matrix in claim.supply())
    holds = alpha == 2 * G and F < 0 < 1 + 2 * d * F and 2 * d * max(1 - alpha, 0) < H
    require(holds, "the supply rate does not satisfy Proposition 5")


def _prove_energy_degree(d: Rational, couplings: DataSet) -> None:
    """Theorem 3: the largest −M_ii of the set is −Θ̂_1 + √(Δ (R R')⁻¹_11)."""
    couplings.require_nonempty()
    square = couplings.spread[0, 0] * couplings.covariance[0, 0]
    require(exceeds_roots(d + couplings.estimate[0, 0], square), _NO_BOUND)


def differences(claim: Claim) -> np.ndarray:
    """The matrix that takes (y_i, each y_j, any 1) to (each y_j − y_i, any 1)."""
    degree = len(claim.neighbours)
    matrix = np.eye(1 + degree + claim.has_offset, dtype=int)[1:]
    matrix[:degree, 0] = -1
    return matrix


def _prove_sample_degree(d: Rational, claim: Claim, couplings: DataSet) -> None:
    """Weak duality, with θ the weights a ≥ 0 and any offset, and v = θ D + ξ.

    For any λ and any μ ≥ 0, Σ a ≤ (1 + μ)'a = λ'v − λ'ξ + c'θ, where c = (1 + μ, 0) − D λ. The
    second term is at most √ε |λ|₁, and the third is bounded over the energy set.
    """
    stored, diffusive = claim.per_sample(), couplings.combined(differences(claim))
    diffusive.require_nonempty()
    duals, signs, witness = (
        np.asarray(np.nan if part is None else part[claim.index], float)
        for part in (stored.degree_dual, stored.sign_dual, stored.weight_witness)
    )
    require(np.isfinite(duals).all(), LACKS_A_NUMBER)
    signs, witness = exact(signs), exact(witness)
    weights, mu = witness[claim.slots], signs[claim.slots]
    require((weights >= 0).all() and (mu >= 0).all(), "a weight or its multiplier is negative")
    diffusive.require_member(np.append(weights, witness[-1:] if claim.has_offset else [])[None])

    length = len(diffusive.complete)
    assert diffusive.columns is not None
    duals = np.append(duals, np.zeros(length))[:length] * diffusive.complete
    products, norm = exact(np.zeros(len(diffusive.gram))), 0
    for index, columns in diffusive.columns.in_blocks():
        lam = Scaled.of(duals[index])
        products += (columns @ lam).rational()
        norm += np.abs(lam.integers).sum() * lam.unit
    c = np.append(1 + mu, zeros(1, int(claim.has_offset))) + products[1:]
    rest = d - products[0] - c @ diffusive.estimate[0]
    noise = diffusive.bound[0, 0] * norm**2
    ellipsoid = diffusive.spread[0, 0] * (c @ diffusive.covariance @ c)
    require(exceeds_roots(rest, noise, ellipsoid), _NO_BOUND)


def prove_general(claim: Claim, couplings: DataSet | None, weights: Rational) -> None:
    """Theorem 2, repaired, with b = 1: for every consistent M̃ and w = M̃ z̃,

    z_i' H z_i − 2 w' G z_i + w' F w + Σ_j (|z_j|² − |z_i|²) > 0.
    """
    p, (F, G, H) = claim.sizes.p, claim.supply()
    require(is_definite(H) and is_definite(-F), "the supply rate has the wrong inertia")
    others = sum(claim.neighbour_ports)
    Lambda = np.block(
        [
            [H - len(claim.neighbours) * identity(p), zeros(p, others), -G.T],
            [zeros(others, p), identity(others), zeros(others, p)],
            [-G, zeros(p, others), F],
        ]
    )
    if couplings is None:
        graph, uncertain = np.vstack([identity(p + others), known_rows(claim, weights)]), 0
    else:
        tau = claim.number(claim.certificate.coupling_multiplier)
        require(tau >= 0, "a multiplier is negative")
        couplings.require_nonempty()
        graph, uncertain = identity(len(Lambda)), tau * _Theta_hat(couplings, p + others)
    # The form is concave in w, so the ends of a range of extra loads stand for all of it.
    for load in set(claim.load_range()):
        loaded = graph.copy()
        loaded[-p:, :p] -= load * identity(p)
        lmi = loaded.T @ Lambda @ loaded - uncertain
        require(is_definite(lmi), "the LMI of Theorem 2 does not hold")


def known_rows(claim: Claim, weights: Rational) -> Rational:
    """The unit's rows of M for v = Σ weight·(y_j − y_i)."""
    p, ends = claim.sizes.p, zip(weights, claim.neighbour_ports, strict=True)
    blocks = [weight * exact(np.eye(p, ports)) for weight, ports in ends]
    return np.hstack([-weights.sum() * identity(p), *blocks])


def _Theta_hat(couplings: DataSet, outputs: int) -> Rational:
    """[[0, −I], [I, 0]] Θ⁻¹ [[0, −I], [I, 0]], without the row and column of an offset.

    Θ is inverted with its regressors first: Δ > 0 then keeps every leading minor from zero.
    """
    p = couplings.q
    flipped = inverse(np.roll(couplings.J, (-p, -p), axis=(0, 1)))
    z, w = np.s_[:outputs], np.s_[-p:]
    return np.block([[-flipped[z, z], flipped[z, w]], [flipped[w, z], -flipped[w, w]]])
