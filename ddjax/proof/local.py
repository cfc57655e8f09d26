"""The unit is dissipative for every system that fits its data.

The inequality is a quadratic form in the signals of the transposed unit: a for the loop's next
state or its derivative, z for y, and ρ = Θ'(response) for the regressors (x, u, v). In discrete
time it is Theorem 1, with the last block of the paper's M̂ eliminated.
"""

from typing import NamedTuple

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.exact import (
    Rational,
    exact,
    exp_below,
    identity,
    is_definite,
    is_semidefinite,
    require,
    zeros,
)
from ddjax.proof.sets import Evidence


class QuadraticForm(NamedTuple):
    """The matrix of the form, and the columns that pick the response and ρ from its argument."""

    matrix: Rational
    response: Rational
    regressor: Rational


class Signals(NamedTuple):
    """Each picks a signal from the form's argument.

    Attributes:
        state, command: ρ for the loop's state, and for the command.
        hold, sampling: the outputs of the digital controller's two operators, in continuous time.
    """

    a: Rational
    state: Rational
    command: Rational
    hold: Rational
    sampling: Rational


def prove_dissipative(claim: Claim, evidence: Evidence) -> None:
    """M̂ − a N̂ − Σ a_t N̂_t > 0, for the stored K."""
    require(is_definite(claim.P()), "P is not positive definite")
    form = inequality(claim, evidence)
    both = np.hstack([form.response, form.regressor])
    weighted_J = claim.rules.noise_model.weighted_J(claim, evidence)
    lmi = form.matrix - both @ weighted_J @ both.T
    require(is_definite(lmi), "the LMI of Theorem 1 does not hold")


def inequality(claim: Claim, evidence: Evidence) -> QuadraticForm:
    """Only the kept regressors have a ρ. A unit without a port has no z: nobody reads its y."""
    (n, m, p), specification, kept = claim.sizes, claim.specification, evidence.kept
    continuous, disturbed = specification.continuous, specification.disturbance_gain is not None
    widths = [len(claim.P()), p * evidence.has_port, kept.sum(), p * disturbed]
    ends = np.cumsum([*widths, m * continuous, p * (continuous and specification.integral)])
    a, z, regressor, e, hold, sampling = np.split(identity(ends[-1]), ends[:-1], axis=1)
    z = z if evidence.has_port else zeros(ends[-1], p)
    rho = regressor @ np.eye(len(kept), dtype=int)[kept]

    # The integrator reads y, and each pending command moves up by one place.
    a_x, a_z, a_pending = np.split(a, [n, n + p * specification.integral], axis=1)
    queue, reads = np.hstack([rho[:, n : n + m], a_pending]), z
    if specification.integral:
        reads = z - a_z * (1 if continuous else claim.period())
    state = np.hstack([rho[:, :n], a_z * (not continuous), queue[:, :-m]])
    matrix = claim.rules.loop(claim, evidence, Signals(a, state, queue[:, -m:], hold, sampling))
    if evidence.has_port:
        matrix = matrix - _supply(claim, rho[:, n + m : n + m + p], z, e)
    if specification.state_weight is not None:
        scale = claim.number(specification.cost_scale)
        require(scale > 0, "the scale of the cost is not positive")
        matrix = matrix - a_x @ a_x.T / scale
    return QuadraticForm(matrix, np.hstack([a_x, reads]), regressor)


def _supply(claim: Claim, w: Rational, z: Rational, e: Rational) -> Rational:
    """What the unit takes from the coupling, whose sum over the network is not negative."""
    (F, G, H), method, taken = claim.supply(), claim.rules.method, 0
    if claim.specification.disturbance_gain is not None:
        limit = claim.number(claim.specification.disturbance_gain)
        require(limit > 0, "the disturbance gain is not positive")
        z, taken = z - e, method.disturbance_weight(limit) * (w @ w.T / limit - limit * e @ e.T)
    if method.is_diffusive:
        z = z + claim.load_range()[0] * w
    return taken + w @ H @ w.T - z @ G @ w.T - w @ G.T @ z.T + z @ F @ z.T


def certified_rate(claim: Claim) -> Rational:
    rate = claim.number(claim.specification.rate, 1)
    require(0 < rate <= 1, "the rate is not between 0 and 1")
    if claim.specification.decay is None:
        return rate
    return min(rate, exp_below(-claim.decay() * claim.period()))


def discrete(claim: Claim, evidence: Evidence, signals: Signals) -> Rational:
    """The fall of a'P a in one step, at the rate."""
    P, rate = claim.P(), certified_rate(claim)
    closed = signals.state + signals.command @ gain_on_state(claim, evidence)
    return signals.a @ P @ signals.a.T - closed @ P @ closed.T / rate**2


def squared_gains(h: Rational, D: int, decay: Rational) -> tuple[Rational, Rational]:
    """τ² of the hold and κ² of the trapezoid integrator, for the period h and D periods of delay.

    τ² ≤ h² (D² + D + 1/2), τ ≤ 2h/π for D = 0, and κ² ≤ h²/12. Weighting the signals by
    exp(decay·t) raises each by at most 1 / (1 − decay·t), for the longest t that it looks back.
    """
    require(decay * h * (1 + D) < 1, "the decay is too fast for the period and the delay")
    hold = h**2 * (2 * D * (D + 1) + 1) / 2 if D else (h * 63662 / 100000) ** 2
    return hold / (1 - decay * h * (1 + D)) ** 2, (h / (1 - decay * h)) ** 2 / 12


def continuous(claim: Claim, evidence: Evidence, signals: Signals) -> Rational:
    """The rate at which η'P η falls, less what the controller's two operators can give back."""
    specification, stored, (a, state, command, t, s) = (
        claim.specification,
        claim.certificate,
        signals,
    )
    require(claim.rules.method.is_diffusive and specification.rate is None, _NO_CONTINUOUS_RULE)
    require(claim.number(specification.alpha) == 1, _NO_CONTINUOUS_RULE)
    decay = claim.decay()
    tau_squared, kappa_squared = squared_gains(claim.period(), specification.delay, decay)
    P, K, R = claim.P(), gain_on_state(claim, evidence), claim.matrix(stored.hold_multiplier, "mm")
    require(is_definite(R), "a multiplier is negative")
    eta, matrix = a - t @ K, t @ R @ t.T / tau_squared - command @ R @ command.T
    if specification.integral:
        weight = claim.number(stored.integral_multiplier)
        require(weight > 0, "a multiplier is negative")
        eta = eta - s @ np.hstack([evidence.states, zeros(1, 1)])
        matrix = matrix + weight * (s @ s.T / kappa_squared - a[:, -1:] @ a[:, -1:].T)
    half = eta @ P @ (state + command @ K + decay * eta).T
    return matrix - half - half.T


_NO_CONTINUOUS_RULE = "continuous time is proved only for diffusive lines, alpha = 1 and no rate"


def gain_on_state(claim: Claim, evidence: Evidence) -> Rational:
    """In continuous time the loop's z is the trapezoid rule's: the law's, less period·y / 2."""
    gain, specification = claim.law(), claim.specification
    if specification.continuous and specification.integral:
        require(
            evidence.states.any(), "its integrator's output is not one of its states in the log"
        )
        gain[:, :-1] += gain[:, -1:] @ evidence.states * claim.period() / 2
    return gain


def prove_gain_limit(claim: Claim) -> None:
    K, limit = claim.law()[:, : claim.sizes.n], claim.number(claim.specification.max_gain)
    holds = limit >= 0 and is_semidefinite(limit**2 * identity(len(K)) - K @ K.T)
    require(holds, "|K| exceeds the limit")


def prove_given_gain(claim: Claim) -> None:
    require(
        (claim.law(claim.specification) == claim.law()).all(), "K is not the gain that was given"
    )


def prove_cost(claim: Claim, evidence: Evidence) -> None:
    """The inequality bounds the covariance of the loop's state by s P.

    The stored cost has room for the rounding of the network's mean.
    """
    specification, n, P, K = (
        claim.specification,
        claim.sizes.n,
        claim.P(),
        gain_on_state(claim, evidence),
    )
    Q, R = (
        claim.matrix(specification.state_weight, "nn"),
        claim.matrix(specification.input_weight, "mm"),
    )
    # A weight that is semidefinite but for rounding is raised until it is.
    Q, R = (W + identity(len(W)) * W * exact(1e-11) for W in (Q, R))
    require(is_semidefinite(Q) and is_semidefinite(R), "a weight is not positive semidefinite")
    cost = claim.number(specification.cost_scale) * (
        (Q * P[:n, :n]).sum() + (R * (K @ P @ K.T)).sum()
    )
    holds = cost * exact(1 + 1e-10) <= claim.number(claim.certificate.cost)
    require(holds, "the bound on the cost does not follow from the certificate")
