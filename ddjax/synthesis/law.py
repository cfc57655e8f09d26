"""What a gain means, which goes with it wherever it is written."""

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status

_SIGN = "Mind the sign: python-control and MATLAB write u = -K x."
_AT_ZERO = "u = K x, with x and u measured from the zero of the log's signals."
_AT_MEAN = (
    "u = u0 + K (x - x0), where x0 and u0 are the means of the log. The network settles for any "
    "choice of x0 and u0, and it settles at x0 only if they are an equilibrium."
)


def control_law(design: Design) -> str:
    at_zero = design.specification.operating_point == "zero"
    return f"{_AT_ZERO if at_zero else _AT_MEAN} {_SIGN}"


def operating_points(
    design: Design,
) -> tuple[Float[np.ndarray, "units n"], Float[np.ndarray, "units m"]]:
    """The x0 and u0 of u = u0 + K (x − x0)."""
    n, m, _ = design.padded
    mean = np.asarray(design.fit.mean)
    return mean[:, :n], mean[:, n : n + m]


def require_single(design: Design) -> None:
    if design.status.ndim != 1:
        raise InputError(
            f"this design is a batch of shape {design.status.shape[:-1]}; "
            "pick one network with designs[i]"
        )


def require_certified(design: Design) -> None:
    """One unit's certificate promises nothing while another unit has none."""
    require_single(design)
    if not design.certified:
        failed = int(np.flatnonzero(np.asarray(design.status) != Status.CERTIFIED)[0])
        status = Status(int(design.status[failed])).label
        raise InputError(
            f"the design is not certified ({design.unit_names[failed]}: {status}), "
            "so it has no gains to offer"
        )
