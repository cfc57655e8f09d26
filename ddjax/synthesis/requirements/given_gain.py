"""A gain that is to be certified as it is."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement


class GivenGain(Requirement):
    name = "gain"

    gain: Float[AnyArray, "... m n"]
    integral_gain: Float[AnyArray, "... m p"] | None
    pending_gain: Float[AnyArray, "... m D"] | None
    filter_gain: Float[AnyArray, "... m F"] | None

    @property
    def parts(self) -> list[Float[AnyArray, "... m _"]]:
        return [part for part in self.options().values() if part is not None]

    def aim(self, targets: Targets) -> Targets:
        return targets._replace(gain=xp.concatenate(self.parts, axis=-1))

    def implies(self, other: Self) -> bool:
        return all(map(np.array_equal, self.parts, other.parts))

    def promise(self) -> str:
        return "the gains are those that were given"
