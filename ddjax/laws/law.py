"""The digital controller of each unit, in deviations from the operating point."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.numerics.arrays import AnyArray, as_floats, member
from ddjax.numerics.precision import is_traced


def _optional(values: Any) -> AnyArray | None:
    return None if values is None else as_floats(values)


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
        converter=_optional, default=None
    )
    pending_gain: Float[AnyArray, "*batch units m delay*m"] | None = eqx.field(
        converter=_optional, default=None
    )
    period: Float[AnyArray, "*batch"] | None = eqx.field(converter=_optional, default=None)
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

    def __getitem__(self, index: Any) -> "Law":
        """One network of a batch, or several."""
        batch = self.gain.shape[:-3]
        gains = member((self.gain, self.integral_gain, self.pending_gain), index, batch, rank=3)
        period = member(self.period, index, batch) if np.ndim(self.step) else self.period
        return Law(*gains, period, self.delay)

    def of_unit(self, i: int, sizes: Sizes) -> "Law":
        """One unit's law in a single network, without padding and without the axis of the units."""
        n, m, p = sizes
        integral = None if self.integral_gain is None else self.integral_gain[i, :m, :p]
        pending = None
        if self.pending_gain is not None and self.delay:
            by_age = self.pending_gain[i, :m].reshape(m, self.delay, -1)
            pending = by_age[..., :m].reshape(m, -1)
        return Law(self.gain[i, :m, :n], integral, pending, self.period, self.delay)

    @property
    def has_memory(self) -> bool:
        return self.integral_gain is not None or self.delay > 0

    @property
    def step(self) -> Any:
        return 1.0 if self.period is None else self.period


def side_by_side(laws: Sequence[Law]) -> Law:
    """The laws of several units, each from `of_unit`, as that of a single large one."""

    def whole(blocks: Sequence[Any]) -> np.ndarray:
        widths = np.cumsum([0, *(block.shape[1] for block in blocks)])
        ends = zip(blocks, widths, widths[-1] - widths[1:], strict=False)
        return np.vstack([np.pad(block, ((0, 0), (left, right))) for block, left, right in ends])

    first, integral, pending = laws[0], None, None
    if first.integral_gain is not None:
        integral = whole([law.integral_gain for law in laws])
    if first.pending_gain is not None:
        by_age = (np.split(np.asarray(law.pending_gain), first.delay, axis=1) for law in laws)
        pending = np.hstack([whole(blocks) for blocks in zip(*by_age, strict=True)])
    return Law(whole([law.gain for law in laws]), integral, pending, first.period, first.delay)


def as_law(gain: Any) -> Law:
    return gain if isinstance(gain, Law) else Law(gain)


def require_period(period: AnyArray) -> None:
    if not is_traced(period) and not (np.isfinite(period) & (np.asarray(period) > 0)).all():
        raise InputError(f"period must be finite and above 0; got {period}")
