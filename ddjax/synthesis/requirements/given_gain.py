"""A gain that is to be certified as it is."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement


class GivenGain(Requirement):
    name = "gain"

    parts: tuple[Float[AnyArray, "... m _"], ...]
    """On x, on any integrator and on any pending commands."""

    def aim(self, targets: Targets) -> Targets:
        return targets._replace(gain=jnp.concatenate(self.parts, axis=-1))

    def implies(self, other: Self) -> bool:
        return all(map(np.array_equal, self.parts, other.parts))

    def promise(self) -> str:
        return "the gains are those that were given"
