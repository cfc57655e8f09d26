"""All promises hold while v = M y − g y, for any g in a range at each port, even a changing one."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.requirements.base import Requirement


class LoadRange(Requirement):
    """The range is widened to hold zero, so that the network as recorded is covered too."""

    name, easier = "load_range", "narrower"

    load_range: Float[AnyArray, "... 2"]

    def aim(self, targets: Targets) -> Targets:
        low, high = (
            xp.minimum(self.load_range.min(axis=-1), 0.0),
            xp.maximum(self.load_range.max(axis=-1), 0.0),
        )
        return targets._replace(load=(low, high), port_gain=targets.port_gain + high - low)

    def is_void(self) -> bool:
        return not self.load_range.any()

    def implies(self, other: Self) -> bool:
        return bool(
            min(0, *self.load_range) <= other.load_range.min()
            and other.load_range.max() <= max(0, *self.load_range)
        )

    def promise(self) -> str:
        low, high = (
            np.minimum(self.load_range.min(axis=-1), 0).max(),
            np.maximum(self.load_range.max(axis=-1), 0).min(),
        )
        return f"all this holds with any extra conductance from {low:g} to {high:g} at each port"
