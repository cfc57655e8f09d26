"""Theorem 1: the unit is dissipative for every system that fits its data.

The inequality is a quadratic form in the signals of the transposed unit: a for x⁺, z for y, and
ρ = Θ'(a, z) for the regressors (x, u, v). Eliminating the last block of the paper's M̂ gives it.
"""

from typing import NamedTuple

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.exact import Rational, identity, is_definite, require, zeros
from ddjax.proof.sets import Evidence


class Inequality(NamedTuple):
    """The matrix of the form, and the columns that pick the response and ρ from its argument."""

    matrix: Rational
    response: Rational
    regressor: Rational


def prove_dissipative(claim: Claim, found: Evidence) -> None:
    """M̂ − a N̂ − Σ a_t N̂_t > 0, for the stored K."""
    require(is_definite(claim.P()), "P is not positive definite")
    form = inequality(claim, found)
    both = np.hstack([form.response, form.regressor])
    weighted_J = claim.rules.noise_model.weighted_J(claim, found)
    lmi = form.matrix - both @ weighted_J @ both.T
    require(is_definite(lmi), "the LMI of Theorem 1 does not hold")


def inequality(claim: Claim, found: Evidence) -> Inequality:
    """Only the `kept` regressors have a ρ. A unit without a port has no z: nobody reads its y."""
    (n, m, p), P, K, kept = claim.sizes, claim.P(), claim.gain(), found.kept
    ends = np.cumsum([n, p * found.has_port, kept.sum()])
    a, z, regressor = np.split(identity(ends[-1]), ends[:-1], axis=1)
    z = z if found.has_port else zeros(ends[-1], p)
    rho = regressor @ np.eye(len(kept), dtype=int)[kept]
    closed, w = rho[:, :n] + rho[:, n : n + m] @ K, rho[:, n + m : n + m + p]

    rate = 1 if claim.specification.rate is None else claim.number(claim.specification.rate)
    require(0 < rate <= 1, "the rate is not between 0 and 1")
    matrix = a @ P @ a.T - closed @ P @ closed.T / rate**2
    if found.has_port:
        F, G, H = claim.supply()
        matrix = matrix - w @ H @ w.T + z @ G @ w.T + w @ G.T @ z.T - z @ F @ z.T
    return Inequality(matrix, np.hstack([a, z]), regressor)
