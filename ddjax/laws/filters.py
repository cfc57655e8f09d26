"""Laguerre filters, which give a signal a memory of a few numbers.

With the pole a and r = √(1 − a²), the first stage is r/(z − a), and each further one multiplies
that by (1 − a z)/(z − a). The stages' impulse responses are orthonormal. With a = 0 they are a
delay line.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray, as_floats, namespace


def filtered(pole: Any, stages: Sequence[AnyArray], signal: AnyArray) -> list[AnyArray]:
    """What each stage holds one step later."""
    root, following = namespace(pole).sqrt(1 - pole**2), []
    for stage in stages:
        following.append(pole * stage + root * signal)
        signal = root * stage - pole * signal
    return following


def chain(
    pole: Any, stages: int
) -> tuple[Float[AnyArray, "*batch stages stages"], Float[AnyArray, "*batch stages"]]:
    """The F and g of f⁺ = F f + g s for one signal s. The pole may be traced, or have any shape."""
    pole = as_floats(pole)
    *held, signal = np.eye(stages + 1)
    rows = filtered(pole[..., None], held, signal)
    both = namespace(pole).stack(rows, axis=-2) if rows else np.zeros((*pole.shape, 0, 1))
    return both[..., :-1], both[..., -1]
