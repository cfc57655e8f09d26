"""The verdict on a unit."""

import enum
import functools
import operator
from collections.abc import Sequence

from jaxtyping import Array, Bool, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray


class Status(enum.IntEnum):
    """The verdict on one unit. The numbers are stored in studies and never change.

    `ddjax.advise` gives the cause and the remedies for each unit that is not certified.

    Attributes:
        CERTIFIED: the unit's inequalities hold for its gain, checked outside the solver. The
            network is stable only if all its units are certified.
        INFEASIBLE: no gain can be certified for every system that the data and the noise allow.
            Record more or with larger inputs, or ask for less.
        NOISE_BOUND_CONTRADICTED: no linear system explains the data with so little noise.
        TOO_LITTLE_EXCITATION: there are too few samples, or a signal is constant, moves in step
            with others, or drowns in its sensor's noise.
        COUPLING_NOT_OF_ASSUMED_FORM: no coupling that fits the data is symmetric, or diffusive, or
            has the stated weights.
        SOLVER_FAILURE: the solver found no point that passes the check. This says nothing of the
            unit, so try another solver.
        INVALID_DATA: a value is infinite or above 1e60, a traced option is out of its range, or the
            log is too coarse for a design in continuous time.
        REFUTED: its inequalities hold, but the log refutes the law or what its certificate assumes.
            `Design.check` has the reason.

    Example:
        >>> import ddjax
        >>> ddjax.Status(1).label
        'infeasible'
    """

    CERTIFIED = 0
    INFEASIBLE = 1
    NOISE_BOUND_CONTRADICTED = 2
    TOO_LITTLE_EXCITATION = 3
    COUPLING_NOT_OF_ASSUMED_FORM = 4
    SOLVER_FAILURE = 5
    INVALID_DATA = 6
    REFUTED = 7

    @property
    def label(self) -> str:
        """The name in lower case, as files have it."""
        return self.name.lower()


# The statuses of a unit whose data were accepted, so that its program was posed.
POSED = (Status.CERTIFIED, Status.INFEASIBLE, Status.SOLVER_FAILURE)

Conditions = Sequence[tuple[Bool[AnyArray, "*units"], Status]]
"""What the data must meet, each with the status for failing it. The first failure counts."""


def all_met(conditions: Conditions) -> Bool[Array, "*units"]:
    return xp.stack([met for met, _ in conditions]).all(axis=0)


def is_among(status: Int[Array, "*units"], *statuses: Status) -> Bool[Array, "*units"]:
    return functools.reduce(operator.or_, (status == member.value for member in statuses))
