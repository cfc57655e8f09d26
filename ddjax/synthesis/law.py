"""What a gain means, which goes with it wherever it is written."""

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.axes import declared
from ddjax.laws.law import Law
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status

GAIN_KEYS = {"gain": "K", "integral_gain": "K_integral", "pending_gain": "K_pending"}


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


def input_ranges(design: Design) -> Float[np.ndarray, "units m 2"] | None:
    """The (low, high) of each input in the log's units, if the law clamps u."""
    if (limited := Law.of(design).input_range) is None:
        return None
    return np.where(np.isinf(limited), limited, getattr(design.specification, "input_range"))  # noqa: B009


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
