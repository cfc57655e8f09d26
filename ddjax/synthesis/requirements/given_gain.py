"""A gain that is to be certified as it is."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement


class GivenGain(Requirement):
    name = "gain"

    gain: Float[AnyArray, "... m n"]

    def aim(self, targets: Targets) -> Targets:
        return targets._replace(gain=self.gain)

    def implies(self, other: Self) -> bool:
        return np.array_equal(self.gain, other.gain)

    def promise(self) -> str:
        return "the gains are those that were given"
