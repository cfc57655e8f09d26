"""Theorem 1 as printed, and the gain limit."""

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.exact import (
    Rational,
    exact,
    identity,
    is_definite,
    is_semidefinite,
    require,
    zeros,
)
from ddjax.proof.sets import DataSet, Evidence


def prove_dissipative(claim: Claim, found: Evidence) -> None:
    """M̂ − a N̂ − Σ a_t N̂_t > 0, for the stored K.

    A unit without a port has v = 0 and nobody reads its y, so the rows of y are left out.
    """
    (n, _, p), (systems, kept, ported, _, _) = claim.sizes, found
    require(is_definite(claim.P()), "P is not positive definite")
    M = _M_hat(claim, ported)
    rows = np.concatenate([np.ones(n + p, bool), kept, np.ones(n, bool)])
    M = M[np.ix_(rows, rows)]
    M[:-n, :-n] -= _weighted_J(claim, systems, kept)
    if not ported:
        M = np.delete(np.delete(M, np.s_[n : n + p], axis=0), np.s_[n : n + p], axis=1)
    require(is_definite(M), "the LMI of Theorem 1 does not hold")


def prove_gain_limit(claim: Claim) -> None:
    if claim.specification.max_gain is not None:
        K, limit = claim.gain(), claim.number(claim.specification.max_gain)
        holds = limit >= 0 and is_semidefinite(limit**2 * identity(len(K)) - K @ K.T)
        require(holds, "|K| exceeds the limit")


def _M_hat(claim: Claim, ported: bool) -> Rational:
    """With P/ρ² and L/ρ² behind the first block, and zeros for a row of ones."""
    n, m, p = claim.sizes
    rate = 1 if claim.specification.rate is None else claim.number(claim.specification.rate)
    require(0 < rate <= 1, "the rate is not between 0 and 1")
    F, G, H = claim.supply() if ported else (zeros(p, p),) * 3
    first = claim.P()
    P, L = first / rate**2, claim.gain() @ first / rate**2
    blocks = [
        [first, 0, 0, 0, 0, 0, 0],
        [0, -F, 0, 0, G, 0, 0],
        [0, 0, -P, -L.T, 0, 0, 0],
        [0, 0, -L, 0, 0, 0, L],
        [0, G.T, 0, 0, -H, 0, 0],
        [0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, L.T, 0, 0, P],
    ]
    sizes = (n, p, n, m, p, int(claim.has_offset), n)
    return np.block(
        [
            [zeros(height, width) + block for block, width in zip(row, sizes, strict=True)]
            for row, height in zip(blocks, sizes, strict=True)
        ]
    )


def _weighted_J(claim: Claim, systems: DataSet, kept: np.ndarray) -> Rational:
    """a J + Σ a_t J_t, once the set that it stands for is known to have a member."""
    multiplier = claim.number(claim.certificate.multiplier)
    require(multiplier >= 0, "a multiplier is negative")
    systems.require_nonempty()
    if claim.specification.noise_model == "energy":
        return multiplier * systems.J
    stored = claim.per_sample()
    index, multipliers = stored.index[claim.index], exact(stored.multipliers[claim.index])
    require((multipliers >= 0).all(), "a multiplier is negative")
    in_log = (index >= 0) & (index < len(systems.complete))
    require(in_log.all(), "a multiplier belongs to a sample that the log lacks")
    systems.require_member(exact(claim.system(stored.witness[claim.index])[:, kept]))
    return multiplier * systems.J + systems.samples_J(index, multipliers)
