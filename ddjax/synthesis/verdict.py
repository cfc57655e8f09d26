"""How a status is reached. This alone tells an infeasible unit from a solver's failure."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax.arrays import AnyArray
from ddjax.sdp.solver import ACCEPTABLE
from ddjax.synthesis.status import Status

# A solver that claims a larger margin than this, for a point that fails the check, has failed.
_CREDIBLE_MARGIN = 1e-5
# The statuses of a unit whose data were accepted, so that its program was posed.
POSED = (Status.CERTIFIED, Status.INFEASIBLE, Status.SOLVER_FAILURE)

Conditions = Sequence[tuple[Bool[AnyArray, "*units"], Status]]
"""What the data must meet, each with the status for failing it. The first failure counts."""


def all_met(conditions: Conditions) -> Bool[Array, "*units"]:
    return jnp.stack([met for met, _ in conditions]).all(axis=0)


def verdict(
    conditions: Conditions,
    passes: Bool[Array, "*units"],
    margin: Float[Array, "*units"],
    error: Float[Array, "*units"],
) -> Int[Array, "*units"]:
    """From whether a point `passes` the check, and the largest margin with its solve's error."""
    credible = (error < ACCEPTABLE) & (margin < _CREDIBLE_MARGIN)
    steps = [*conditions, (passes | credible, Status.SOLVER_FAILURE), (passes, Status.INFEASIBLE)]
    status = jnp.int32(Status.CERTIFIED.value)
    for met, reason in reversed(steps):
        status = jnp.where(met, status, jnp.int32(reason.value))
    return status


def is_among(status: Int[Array, "*units"], *statuses: Status) -> Bool[Array, "*units"]:
    return functools.reduce(operator.or_, (status == member.value for member in statuses))
