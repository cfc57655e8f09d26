"""All promises hold while v = M y − g y, for any g in a range at each port, even a changing one."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement


class LoadRange(Requirement):
    """The range is widened to hold zero, so that the network as recorded is covered too."""

    name, easier = "load_range", "narrower"

    ends: Float[AnyArray, "... 2"]

    def aim(self, targets: Targets) -> Targets:
        low, high = (
            jnp.minimum(self.ends.min(axis=-1), 0.0),
            jnp.maximum(self.ends.max(axis=-1), 0.0),
        )
        return targets._replace(load=(low, high), port_gain=targets.port_gain + high - low)

    def is_void(self) -> bool:
        return not self.ends.any()

    def implies(self, other: Self) -> bool:
        return bool(
            min(0, *self.ends) <= other.ends.min() and other.ends.max() <= max(0, *self.ends)
        )

    def promise(self) -> str:
        low, high = (
            np.minimum(self.ends.min(axis=-1), 0).max(),
            np.maximum(self.ends.max(axis=-1), 0).min(),
        )
        return f"all this holds with any extra conductance from {low:g} to {high:g} at each port"
