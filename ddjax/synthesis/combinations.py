"""The options that have no proof together. The manual shows this table."""

from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.options import BOUNDS, OPTIONS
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


def require_proof(options: Any) -> None:
    """The options are the attributes of a `Specification`, or the flags of a command."""
    for entry, others in REFUSED.items():
        for other in others if _is_asked(options, entry) else ():
            if _is_asked(options, other):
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


def _is_asked(options: Any, entry: str) -> bool:
    """A traced alpha cannot be looked at here, and gives a status."""
    if entry == QUADRATIC:
        return any(
            getattr(getattr(options, name), "weighting", None) is not None for name in BOUNDS
        )
    name, _, word = entry.partition("=")
    value, default = getattr(options, name), OPTIONS[name].default
    if word:
        return value == word
    if name in BOUNDS:
        value, default = getattr(value, "level", value), 0.0
    if default is None:
        return value is not None
    try:
        return value is not None and bool((np.asarray(value) != default).any())
    except TypeError:  # it is traced
        return False
