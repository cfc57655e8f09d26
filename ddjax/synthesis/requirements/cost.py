"""The least bound on the mean of x'Q x + u'R u under white noise of unit variance on each state.

If every unit's inequality still holds after I / s is subtracted on the rows of x, the covariance of
the network's state is at most s P. The scale s is the same for all units.
"""

from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, product
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import SIGN_SHARE
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.requirements.base import Requirement

# By default an integrator's z weighs as much as the error that gathers it in this many periods.
INTEGRAL_PERIODS = 20


class Cost(Requirement):
    """`integral_weight` is that of |z|² in what is minimised, and no part of the bound.

    `cost_scale` is None until it has been tuned.
    """

    name = "state_weight"

    state_weight: Float[AnyArray, "... n n"]
    input_weight: Float[AnyArray, "... m m"]
    integral_weight: Float[AnyArray, "..."] | None
    cost_scale: Any

    def constrain(self, unit: UnitLMI) -> None:
        build, scales, (m, size), n = unit.build, unit.scales, unit.L.shape, len(self.state_weight)
        noise = Affine.constant(-1 / self.cost_scale).times_diagonal(scaled_noise(unit))
        unit.dissipation.block.add(unit.dissipation.response[:n], noise)

        effort = build.variable(build.model.symmetric(m), np.eye(m))  # at least K P K'
        build.bounded(effort.trace() * (1 / m))
        block = build.model.inequality()
        top, bottom = block.rows(m), block.rows(size)
        block.add(top, effort)
        block.add_pair(top, unit.L, bottom)
        block.add(bottom, unit.P)
        build.with_margin(block, np.full(m + size, SIGN_SHARE))

        Q = xp.pad(self.state_weight, (0, size - n))
        if self.integral_weight is not None:
            z = np.arange(n, n + len(unit.dissipation.port))
            Q = xp.assign(Q, (z, z), self.integral_weight)
        states = (unit.P * (Q * xp.outer(scales.loop, scales.loop))).sum()
        inputs = (effort * (self.input_weight * xp.outer(scales.input, scales.input))).sum()
        build.kept = 0.0
        build.goal = (states + inputs) * (self.cost_scale * unit.storage / scales.time)

    def stored(self, P: Float[Array, "N N"], gain: Float[Array, "m N"]) -> dict[str, Any]:
        n, effort = len(self.state_weight), product(product(gain, P), gain.T)
        return {
            "cost": self.cost_scale
            * ((self.state_weight * P[:n, :n]).sum() + (self.input_weight * effort).sum())
            * (1 + 1e-9)
        }

    def implies(self, other: Self) -> bool:
        pairs = (
            (self.state_weight, other.state_weight),
            (self.input_weight, other.input_weight),
            (self.integral_weight, other.integral_weight),
        )
        return all(np.array_equal(*pair) for pair in pairs)  # type: ignore[arg-type]

    def promise(self) -> str:
        return (
            "under white noise of unit variance on x, the mean of x'Qx + u'Ru over time and over "
            "the units is at most {cost}"
        )


def scaled_noise(unit: UnitLMI) -> Float[Array, " n"]:
    """What I becomes in the scaled coordinates."""
    return (unit.scales.time / unit.scales.state) ** 2 / unit.storage
