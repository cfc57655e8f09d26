"""The options that have no proof together. The manual shows this table."""

import numpy as np

from ddjax.errors import InputError
from ddjax.numerics.precision import is_traced
from ddjax.options import BOUNDS, OPTIONS
from ddjax.synthesis.specification import Specification
from ddjax.text import spelled

QUADRATIC = "a full Φ or Ψ"
_SEVERAL_SOURCES = ("continuous", "sensor_std", "sensor_noise", "noise_std")
# An entry is an option with one of its words, or an option with anything but its default.
REFUSED: dict[str, tuple[str, ...]] = {
    "noise_estimated": (
        *_SEVERAL_SOURCES,
        "noise_model=per-sample",
        "method=diffusive",
        "alpha",
        "known_weights",
        "max_gain",
        "load_range",
        "disturbance_gain",
        "cost_scale",
        "coupling_noise",
    ),
    "continuous": ("method=general", "alpha", "rate", "pending_gain"),
    "known_weights": ("method=general",),
    "noise_model=per-sample": (*_SEVERAL_SOURCES, QUADRATIC),
    QUADRATIC: _SEVERAL_SOURCES,
}
_INSTEAD = {("continuous", "rate"): "decay"}


def require_proof(specification: Specification) -> None:
    for entry, others in REFUSED.items():
        for other in others if _is_asked(specification, entry) else ():
            if _is_asked(specification, other):
                instead = _INSTEAD.get((entry, other))
                raise InputError(
                    f"{in_words(entry)} has no proof together with {in_words(other)}"
                    + (f"; use {spelled(instead)}" if instead else "")
                )


def in_words(entry: str) -> str:
    if entry == "alpha":
        return f"an {spelled(entry)} other than 1"
    if entry == "pending_gain":
        return f"a given {entry}"
    return entry if entry == QUADRATIC else spelled(*entry.split("="))


def _is_asked(specification: Specification, entry: str) -> bool:
    """A traced alpha cannot be looked at here, and gives a status."""
    if entry == QUADRATIC:
        return any(getattr(specification, name).weighting is not None for name in BOUNDS)
    name, _, word = entry.partition("=")
    value, default = getattr(specification, name), OPTIONS[name].default
    if word:
        return value == word
    if name in BOUNDS:
        value, default = value.level, 0.0
    if default is None:
        return value is not None
    return not is_traced(value) and bool((np.asarray(value) != default).any())
