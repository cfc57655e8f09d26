"""The digital controller of each unit, in deviations from the operating point."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.laws.parts import FILTER, PARTS, PENDING, REMEMBERED, Part
from ddjax.numerics.arrays import AnyArray, as_floats, member, namespace
from ddjax.numerics.precision import is_traced
from ddjax.text import spelled

NO_LIMITS = (-np.inf, np.inf)


def _optional(values: Any) -> AnyArray | None:
    return None if values is None else as_floats(values)


class Law(eqx.Module):
    """The command c = gain·x + integral_gain·z + pending_gain·pending + filter_gain·f.

    A command is clamped to `input_range`, applied `delay` periods after its sample, and held for
    one period. A gain that is None is absent. The law's states are, in this order:

    - z, the integrators. After each command z ← z + period·(r − y), but an integrator stops while
      that would push a clamped command further out. Without a period, time counts in steps.
    - pending, the clamped commands that still wait, oldest first and each padded to m.
    - f, the stages of Laguerre filters of s = (x, u as it acts), each padded to n + m. With the
      pole a and b = √(1 − a²), a stage does f ← a f + b s, and passes b f − a s on to the next.

    Attributes:
        gain, integral_gain, pending_gain, filter_gain: each unit's K, K_integral, K_pending and
            K_filter. A unit with fewer stages than others has zero gains on the later ones.
        period: the seconds between two samples.
        delay: the whole periods from a sample to the moment at which its command acts.
        filter_pole: each unit's a, between −1 and 1.
        input_range: the (low, high) of each input, which holds 0 and may be infinite. Simulations
            and recordings keep to it. Whatever is linear, such as a spectral radius, ignores it.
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
    _: dataclasses.KW_ONLY
    filter_gain: Float[AnyArray, "*batch units m stages*(n+m)"] | None = eqx.field(
        converter=_optional, default=None
    )
    filter_pole: Float[AnyArray, "*batch units"] | None = None
    input_range: Float[AnyArray, "*batch units m 2"] | None = None

    def __post_init__(self) -> None:
        """One pole or one range may stand for all."""
        shape = as_floats(self.gain).shape
        if self.filter_pole is not None:
            pole = as_floats(self.filter_pole)
            by_signal = len(shape) == 2 and pole.ndim == 1  # as `side_by_side` makes it
            self.filter_pole = pole if by_signal else _spread("filter_pole", pole, shape[:-2])
        if self.input_range is not None:
            ends = as_floats(self.input_range)
            if ends.shape[-1:] != (2,):
                raise InputError(f"input_range must hold pairs (low, high); got shape {ends.shape}")
            self.input_range = _spread("input_range", ends, (*shape[:-1], 2))

    def __check_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or self.delay < 0:
            raise InputError(f"delay must be a whole number of periods from 0; got {self.delay}")
        if self.period is not None:
            require_period(self.period)
        if (self.filter_gain is None) != (self.filter_pole is None):
            raise InputError("a law with filters needs both filter_gain and filter_pole")
        if self.filter_pole is not None:
            _require_stable(self.filter_pole)
        if self.input_range is not None and not is_traced(self.input_range):
            require_room(self.input_range)

    @staticmethod
    def of(design: Any) -> "Law":
        """The law of a `Design`, with its batch axes."""
        asked = design.specification
        period = asked.period
        return Law(
            **{part.field: getattr(design, part.field, None) for part in PARTS},
            period=None if period is None else (period + np.zeros(design.status.shape))[..., 0],
            delay=asked.delay,
            filter_pole=getattr(design, "filter_pole", None),
            input_range=_range_about_operating_point(design),
        )

    def __getitem__(self, index: Any) -> "Law":
        """One network of a batch, or several."""
        batch = self.gain.shape[:-3]
        matrices = {part.field: gain for part, gain in self.gains.items()}
        return Law(
            **member(matrices | {"input_range": self.input_range}, index, batch, rank=3),
            period=member(self.period, index, batch) if np.ndim(self.step) else self.period,
            delay=self.delay,
            filter_pole=member(self.filter_pole, index, batch, rank=1),
        )

    def of_unit(self, i: int, sizes: Sizes) -> "Law":
        """One unit's law in a single network, without padding and without the axis of the units."""
        gains = {
            part.field: gain[i, : sizes.m][:, part.used(sizes, self.padded, self.blocks(part))]
            for part, gain in self.gains.items()
        }
        return Law(
            **gains,
            period=self.period,
            delay=self.delay,
            filter_pole=None if self.filter_pole is None else self.filter_pole[i],
            input_range=None if self.input_range is None else self.input_range[i, : sizes.m],
        )

    def trimmed(self) -> "Law":
        """Without the last stages of the filters, as far as no unit reads them."""
        if self.filter_gain is None:
            return self
        width, gain = FILTER.width(self.padded), np.asarray(self.filter_gain)
        read = np.flatnonzero(gain.any(axis=tuple(range(gain.ndim - 1))))
        if not read.size:
            return dataclasses.replace(self, filter_gain=None, filter_pole=None)
        return dataclasses.replace(self, filter_gain=gain[..., : (read[-1] // width + 1) * width])

    @property
    def gains(self) -> dict[Part, AnyArray]:
        """Those that the law has."""
        gains = ((part, getattr(self, part.field)) for part in PARTS)
        return {part: gain for part, gain in gains if gain is not None and gain.shape[-1:] != (0,)}

    @property
    def padded(self) -> Sizes:
        """The channels of x and u, and those of y that the law reads."""
        m, n = self.gain.shape[-2:]
        return Sizes(n, m, 0 if self.integral_gain is None else self.integral_gain.shape[-1])

    def blocks(self, part: Part) -> int:
        """Commands wait even where no gain reads them."""
        if part == PENDING:
            return self.delay
        if part not in self.gains:
            return 0
        return self.gains[part].shape[-1] // part.width(self.padded)

    @property
    def states(self) -> dict[Part, int]:
        """How many numbers a unit's law remembers for each part."""
        return {part: self.blocks(part) * part.width(self.padded) for part in REMEMBERED}

    @property
    def has_memory(self) -> bool:
        return any(self.states.values())

    @property
    def step(self) -> Any:
        return 1.0 if self.period is None else self.period

    def live_states(self, sizes: Sequence[Sizes] | None = None) -> Bool[AnyArray, "*units states"]:
        """All but the padding of units with these sizes, and the filters that no command reads."""
        xp, padded, stack = namespace(self), self.padded, self.gain.shape[:-2]
        live = {part: np.ones((*stack, width), bool) for part, width in self.states.items()}
        if FILTER in self.gains:
            read = (self.gains[FILTER] != 0).any(axis=-2).reshape(*stack, self.blocks(FILTER), -1)
            live[FILTER] = xp.flip(xp.flip(read, -2).cumsum(axis=-2) > 0, -2).reshape(*stack, -1)
        if sizes is not None:
            for part in REMEMBERED:
                used = {size: part.used(size, padded, self.blocks(part)) for size in set(sizes)}
                live[part] = live[part] & np.array([used[size] for size in sizes])
        return xp.concatenate(list(live.values()), axis=-1)


def side_by_side(laws: Sequence[Law]) -> Law:
    """The laws of several units, each from `of_unit`, as that of a single large one.

    Each of its signals lists the units' channels in turn, and its filters have a pole for each.
    """
    first, gains, poles, ranges = laws[0], {}, None, None
    for part in first.gains:
        by_signal = zip(*(_by_signal(law, part) for law in laws), strict=True)
        gains[part.field] = np.hstack([_diagonal(blocks) for blocks in by_signal])
    if FILTER in first.gains:
        counts = [getattr(law.padded, signal) for signal in FILTER.block for law in laws]
        poles = np.repeat([law.filter_pole for _ in FILTER.block for law in laws], counts)
    if first.input_range is not None:
        ranges = np.vstack([np.asarray(law.input_range) for law in laws])
    return Law(
        **gains, period=first.period, delay=first.delay, filter_pole=poles, input_range=ranges
    )


def _by_signal(law: Law, part: Part) -> list[np.ndarray]:
    widths = [getattr(law.padded, signal) for signal in part.block * law.blocks(part)]
    return np.split(np.asarray(law.gains[part]), np.cumsum(widths[:-1], dtype=int), axis=1)


def _diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        whole[top:bottom, left:right] = block
    return whole


def as_law(gain: Any) -> Law:
    return gain if isinstance(gain, Law) else Law(gain)


def require_shapes(law: Law, stack: tuple[int, ...], padded: Sizes) -> None:
    """Each gain must have a matrix that suits these sizes, for each unit of the stack."""
    for part in PARTS:
        if (gain := getattr(law, part.field)) is None:
            continue
        blocks = -(-gain.shape[-1] // part.width(padded)) if part.repeats and gain.ndim else 1
        blocks = law.delay if part == PENDING else blocks
        shape = (*stack, padded.m, blocks * part.width(padded))
        if gain.shape != shape:
            raise InputError(f"the {part.field}s must have shape {shape}; got {gain.shape}")


def require_period(period: AnyArray) -> None:
    if not is_traced(period) and not (np.isfinite(period) & (np.asarray(period) > 0)).all():
        raise InputError(f"period must be finite and above 0; got {period}")


def _require_stable(pole: AnyArray) -> None:
    """A unit without a law has NaN."""
    if not is_traced(pole) and (unstable := np.abs(np.asarray(pole)) >= 1).any():
        raise InputError(f"filter_pole must lie between -1 and 1; got {pole[unstable][0]:g}")


def require_ordered(ends: AnyArray) -> None:
    pairs = np.reshape(np.asarray(ends), (-1, 2))
    for low, high in pairs[~(pairs[:, 0] < pairs[:, 1])][:1]:
        raise InputError(
            f"{spelled('input_range')} is empty: its low must be below its high; "
            f"got {low:g} and {high:g}"
        )


def require_room(ends: AnyArray) -> None:
    require_ordered(ends)
    pairs = np.reshape(np.asarray(ends), (-1, 2))
    for low, high in pairs[(pairs[:, 0] > 0) | (pairs[:, 1] < 0)][:1]:
        raise InputError(
            f"{spelled('input_range')} must hold the operating point; "
            f"in deviations from that, it runs from {low:g} to {high:g}"
        )


def _spread(name: str, values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    try:
        return values if values.shape == shape else namespace(values).broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{name} must broadcast to shape {shape}; got {values.shape}") from None


def _range_about_operating_point(design: Any) -> AnyArray | None:
    """Padding has no limits, and neither has a unit without a gain."""
    if (ends := design.specification.input_range) is None:
        return None
    n, m, _ = design.padded
    u0 = design.fit.mean[..., n : n + m, None]
    used = np.arange(m) < np.array([size.m for size in design.unit_sizes])[:, None]
    xp = namespace(ends, u0, design.gain)
    acts = used[..., None] & xp.isfinite(design.gain[..., :1])
    return xp.where(acts, ends - u0, np.array(NO_LIMITS))
