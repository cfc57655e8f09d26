"""The digital controller of each unit, in deviations from the operating point."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddjax.arrays import AnyArray, as_floats
from ddjax.errors import InputError
from ddjax.plants.network import Units, optional_floats
from ddjax.precision import is_traced


class Law(eqx.Module):
    """The command c = gain·x + integral_gain·z + pending_gain·pending, then z ← z + period·(r − y).

    A command is applied `delay` periods after its sample, and held for one period. `pending` stacks
    the commands that still wait, oldest first and each padded to m. A gain that is None is absent.
    A discrete network without a period counts time in steps.

    Attributes:
        gain, integral_gain, pending_gain: each unit's K, K_integral and K_pending.
        period: the seconds between two samples.
        delay: the whole periods from a sample to the moment at which its command acts.
    """

    gain: Float[AnyArray, "*batch units m n"] = eqx.field(converter=as_floats)
    integral_gain: Float[AnyArray, "*batch units m p"] | None = eqx.field(
        converter=optional_floats, default=None
    )
    pending_gain: Float[AnyArray, "*batch units m delay*m"] | None = eqx.field(
        converter=optional_floats, default=None
    )
    period: Float[AnyArray, "*batch"] | None = eqx.field(converter=optional_floats, default=None)
    delay: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or self.delay < 0:
            raise InputError(f"delay must be a whole number of periods from 0; got {self.delay}")
        if self.period is not None:
            require_period(self.period)

    @staticmethod
    def of(design: Any) -> "Law":
        """The law of a `Design`, with its batch axes."""
        asked = design.specification
        period = asked.period
        return Law(
            design.gain,
            design.integral_gain,
            design.pending_gain,
            None if period is None else (period + np.zeros(design.status.shape))[..., 0],
            asked.delay,
        )

    @property
    def has_memory(self) -> bool:
        return self.integral_gain is not None or self.delay > 0

    @property
    def step(self) -> Any:
        return 1.0 if self.period is None else self.period


def as_law(gain: Any) -> Law:
    return gain if isinstance(gain, Law) else Law(gain)


def law_for(units: Units, gain: Any) -> Law:
    """A law, or the gains of u = K x, checked against the units. None leaves the loop open."""
    n, m, p = units.padded
    law = as_law(np.zeros((units.count, m, n)) if gain is None else gain)
    for name, columns in (("gain", n), ("integral_gain", p), ("pending_gain", law.delay * m)):
        found, shape = getattr(law, name), (units.count, m, columns)
        if found is not None and found.shape != shape:
            raise InputError(f"the {name}s must have shape {shape}; got {found.shape}")
    if np.ndim(law.step):
        raise InputError(f"the units of a network share one period; got shape {law.step.shape}")
    return law


def require_period(period: AnyArray) -> None:
    if not is_traced(period) and not (np.isfinite(period) & (np.asarray(period) > 0)).all():
        raise InputError(f"period must be finite and above 0; got {period}")
