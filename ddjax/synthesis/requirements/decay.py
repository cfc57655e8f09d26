"""The network's state falls at least like exp(−decay·t)."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement
from ddjax.text import safely

# Unless it is stated, the lines' time constant is covered up to this share of 1 / decay.
LINE_SHARE = 0.02


class Decay(Requirement):
    """In continuous time the lines must decay too, as those with L/R ≤ `line_time_constant` do."""

    name, easier = "decay", "smaller"

    decay: Float[AnyArray, "..."]
    line_time_constant: Float[AnyArray, "..."] | None

    def aim(self, targets: Targets) -> Targets:
        lag = 0.0 if self.line_time_constant is None else self.decay * self.line_time_constant
        return targets._replace(decay=self.decay, lag=lag)

    def is_void(self) -> bool:
        return bool(self.decay == 0)

    def implies(self, other: Self) -> bool:
        lines = (
            self.line_time_constant is None
            or other.line_time_constant is None
            or self.line_time_constant >= other.line_time_constant
        )
        return bool(self.decay >= other.decay and lines)

    def promise(self) -> str:
        text = f"it decays at {safely(np.min(self.decay), up=False)} per second or faster"
        if self.line_time_constant is None:
            return text
        return (
            f"{text} if no line's L/R exceeds {safely(np.min(self.line_time_constant), up=False)} s"
        )
