"""The promises that the dissipation inequality does not hold by itself."""

from ddjax.proof.claim import Claim
from ddjax.proof.exact import exact, identity, is_semidefinite, require
from ddjax.proof.local import gain_on_state
from ddjax.proof.sets import Evidence


def prove_gain_limit(claim: Claim) -> None:
    K, limit = claim.law()[:, : claim.sizes.n], claim.number(claim.specification.max_gain)
    holds = limit >= 0 and is_semidefinite(limit**2 * identity(len(K)) - K @ K.T)
    require(holds, "|K| exceeds the limit")


def prove_given_gain(claim: Claim) -> None:
    require(
        (claim.law(claim.specification) == claim.law()).all(), "K is not the gain that was given"
    )


def prove_cost(claim: Claim, found: Evidence) -> None:
    """The inequality bounds the covariance of the loop's state by s P.

    The stored cost has room for the rounding of the network's mean.
    """
    stated, n, P, K = claim.specification, claim.sizes.n, claim.P(), gain_on_state(claim, found)
    Q, R = claim.matrix(stated.state_weight, "nn"), claim.matrix(stated.input_weight, "mm")
    # A weight that is semidefinite but for rounding is raised until it is.
    Q, R = (W + identity(len(W)) * W * exact(1e-11) for W in (Q, R))
    require(is_semidefinite(Q) and is_semidefinite(R), "a weight is not positive semidefinite")
    cost = claim.number(stated.cost_scale) * ((Q * P[:n, :n]).sum() + (R * (K @ P @ K.T)).sum())
    holds = cost * exact(1 + 1e-10) <= claim.number(claim.certificate.cost)
    require(holds, "the bound on the cost does not follow from the certificate")
