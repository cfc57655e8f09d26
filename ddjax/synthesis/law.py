"""What a gain means, which goes with it wherever it is written."""

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.axes import declared
from ddjax.laws.law import Law
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import counted

GAIN_KEYS = {"gain": "K", "integral_gain": "K_integral", "pending_gain": "K_pending"}
_SIGN = "Mind the sign: python-control and MATLAB write u = -K x."
_AT_ZERO = "u = K x, with x and u measured from the zero of the log's signals."
_AT_MEAN = (
    "u = u0 + K (x - x0), where x0 and u0 are the means of the log. The network settles for any "
    "choice of x0 and u0, and it settles at x0 only if they are an equilibrium."
)


def control_law(design: Design) -> str:
    at_zero = design.specification.operating_point == "zero"
    stated, (integral, pending) = design.specification, design.specification.memory
    if not (stated.continuous or integral or pending):
        return f"{_AT_ZERO if at_zero else _AT_MEAN} {_SIGN}"
    law = "u = K x" if at_zero else "u = u0 + K (x - x0)"
    law += " + K_integral z" * integral + f" + K_pending {'c' if at_zero else '(c - u0)'}" * bool(
        pending
    )
    if stated.period is not None:
        law += f", every {float(np.max(stated.period)):.10g} s"
    sentences = [f"{law}."]
    if stated.delay:
        sentences.append(f"Each u acts {counted(stated.delay, 'period')} after its sample.")
    if pending:
        sentences.append(
            "c stacks the commands that are sent and have not acted yet, oldest first."
        )
    if integral:
        sentences.append(
            "After each step z <- z + period (r - y), and y settles at the set point r."
        )
    if not at_zero:
        sentences.append("x0 and u0 are the means of the log.")
    return " ".join([*sentences, _SIGN])


def law_period(design: Design) -> float | None:
    """In seconds, if the law has one. An integrator that counts steps has a period of 1."""
    period = design.specification.period
    return None if period is None else float(np.max(period))


def is_static(design: Design) -> bool:
    """Whether K and the operating point are the whole law."""
    stated = design.specification
    return not (stated.integral or stated.delay) and stated.period is None


def gain_matrices(design: Design) -> dict[str, tuple[str, Float[np.ndarray, "units m _"]]]:
    """The law's matrices by the names that files give them, each with its axes."""
    axes = declared(design)
    gains = {key: (axes[name], getattr(design, name)) for name, key in GAIN_KEYS.items()}
    return {key: (own, np.asarray(gain)) for key, (own, gain) in gains.items() if gain is not None}


def certified_law(design: Design) -> Law:
    """The law of one network's certificates. A refuted unit has no gains, and there K = L P⁻¹."""
    law, refuted = Law.of(design), (np.asarray(design.status) == Status.REFUTED)[:, None, None]
    if not refuted.any():
        return law
    n, _, p = design.padded
    stored = np.split(
        design.certificate.L @ design.storage, [n, n + p * design.specification.integral], axis=-1
    )
    gains = zip(stored, (law.gain, law.integral_gain, law.pending_gain), strict=True)
    K, integral, pending = (None if own is None else np.where(refuted, K, own) for K, own in gains)
    return Law(K, integral, pending, law.period, law.delay)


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
