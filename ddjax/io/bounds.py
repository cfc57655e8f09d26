"""The noise bounds of a description or of the command line, laid out as a recording's channels."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.io.description import Bound
from ddjax.text import counted

Channels = dict[str, Bool[np.ndarray, " _"]]
"""For each signal of a unit, which of its channels have noise of their own."""


def combine_bounds(
    places: Sequence[str], bounds: Sequence[Bound], noisy: Sequence[Channels]
) -> Noise:
    """One `Noise` for all units. It has no shape where plain bounds on the norm say it all."""
    widths = {signal: max(len(unit[signal]) for unit in noisy) for signal in noisy[0]}
    plain = [bound for bound in bounds if not isinstance(bound, dict)]
    norms = Noise(plain[0] if len(set(plain)) == 1 else plain)
    if len(plain) == len(bounds) and all(mask.all() for unit in noisy for mask in unit.values()):
        return norms

    def padded(parts: dict[str, np.ndarray]) -> Float[np.ndarray, " channels"]:
        return np.concatenate([np.pad(parts[s], (0, widths[s] - len(parts[s]))) for s in widths])

    masks = np.array([padded(unit) for unit in noisy], float)
    balls = masks[:, :, None] * np.eye(masks.shape[1])
    if len(plain) == len(bounds):
        return Noise(norms.level, balls)
    limits = [
        padded(_channel_limits(place, bound, unit)) if isinstance(bound, dict) else bound * mask
        for place, bound, unit, mask in zip(places, bounds, noisy, masks, strict=True)
    ]
    boxes = Noise.per_channel(np.array(limits))
    is_box = np.array([isinstance(bound, dict) for bound in bounds])
    shape = np.where(is_box[:, None, None], np.asarray(boxes.shape) * balls, balls)
    level = np.asarray(boxes.level)
    return Noise(level[0] if (level == level[0]).all() else level, shape)


def _channel_limits(place: str, bound: dict, noisy: Channels) -> dict[str, np.ndarray]:
    """A single number stands for each channel of its signal that has noise."""
    limits = {}
    for signal, mask in noisy.items():
        given = bound.get(signal, None if mask.any() else 0.0)
        if given is None:
            raise InputError(f"{place} has no bound for {signal}; write 0 if it has no noise")
        if isinstance(given, tuple) and len(given) != len(mask):
            raise InputError(
                f"{place} has {counted(len(given), 'bound')} for the "
                f"{counted(len(mask), 'channel')} of {signal}"
            )
        limits[signal] = np.asarray(given) * mask
    return limits
