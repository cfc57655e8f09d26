"""For each noise model, a matrix J with [I Θ] J [I Θ]' ≥ 0 for every system that fits the data."""

import numpy as np

from ddjax.proof.claim import Bound, Claim
from ddjax.proof.exact import Rational, exact, require
from ddjax.proof.log import Data, Log
from ddjax.proof.sets import DataSet, Evidence


def plain_systems(claim: Claim, log: Log, data: Data, bound: Bound, idle: np.ndarray) -> DataSet:
    return DataSet.of(data, bound, "local")


def plain_couplings(claim: Claim, log: Log, data: Data, bound: Bound) -> DataSet:
    return DataSet.of(data, bound, "coupling")


def energy_J(claim: Claim, found: Evidence) -> Rational:
    """a J, once the set that it stands for is known to have a member."""
    multiplier = claim.number(claim.certificate.multiplier)
    require(multiplier >= 0, "a multiplier is negative")
    found.systems.require_nonempty()
    return multiplier * found.systems.J


def per_sample_J(claim: Claim, found: Evidence) -> Rational:
    """a J + Σ a_t J_t"""
    systems, stored, J = found.systems, claim.per_sample(), energy_J(claim, found)
    index, multipliers = stored.index[claim.index], exact(stored.multipliers[claim.index])
    require((multipliers >= 0).all(), "a multiplier is negative")
    in_log = (index >= 0) & (index < len(systems.complete))
    require(in_log.all(), "a multiplier belongs to a sample that the log lacks")
    witness = claim.system(stored.witness, stored.disturbance_witness, systems.data.disturbances)
    systems.require_member(exact(witness[:, found.kept]))
    return J + systems.samples_J(index, multipliers)
