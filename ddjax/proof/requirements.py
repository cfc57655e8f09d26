"""The promises that the dissipation inequality does not hold by itself."""

from ddjax.proof.claim import Claim
from ddjax.proof.exact import exact, identity, is_semidefinite, require


def prove_gain_limit(claim: Claim) -> None:
    K, limit = claim.gain(), claim.number(claim.specification.max_gain)
    holds = limit >= 0 and is_semidefinite(limit**2 * identity(len(K)) - K @ K.T)
    require(holds, "|K| exceeds the limit")


def prove_given_gain(claim: Claim) -> None:
    given = exact(claim.own(claim.specification.gain, "mn"))
    require((given == claim.gain()).all(), "K is not the gain that was given")
