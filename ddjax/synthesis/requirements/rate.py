"""A bound on the spectral radius of the closed-loop network."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement
from ddjax.text import safely


class Rate(Requirement):
    name, easier, limits = "rate", "larger", "spectral radius"

    rate: Float[AnyArray, "..."]

    def aim(self, targets: Targets) -> Targets:
        return targets._replace(rate=self.rate)

    def is_void(self) -> bool:
        return bool(self.rate == 1)

    def implies(self, other: Self) -> bool:
        return bool(self.rate <= other.rate)

    def promise(self) -> str:
        return f"it has a spectral radius of at most {safely(np.max(self.rate), up=True)}"
