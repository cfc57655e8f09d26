"""The least bound on the mean of x'Q x + u'R u under white noise of unit variance on each state.

If every unit's inequality still holds after I / s is subtracted on the rows of x, the covariance of
the network's state is at most s P. The scale s is the same for all units.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.numerics.arrays import AnyArray, product
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import SIGN_SHARE
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.requirements.base import Requirement

# By default an integrator's z weighs as much as the error that gathers it in this many periods.
INTEGRAL_PERIODS = 20


class Cost(Requirement):
    """`integral_weight` is that of |z|² in what is minimised, and no part of the bound."""

    name = "state_weight"

    Q: Float[AnyArray, "... n n"]
    R: Float[AnyArray, "... m m"]
    integral_weight: Float[AnyArray, "..."] | None
    scale: Float[AnyArray, "..."]

    def constrain(self, unit: UnitLMI) -> None:
        build, scales, (m, size), n = unit.build, unit.scales, unit.L.shape, len(self.Q)
        noise = Affine.constant(-1 / self.scale).times_diagonal(scaled_noise(unit))
        unit.dissipation.block.add(unit.dissipation.response[:n], noise)

        effort = build.variable(build.model.symmetric(m), np.eye(m))  # at least K P K'
        build.bounded(effort.trace() * (1 / m))
        block = build.model.inequality()
        top, bottom = block.rows(m), block.rows(size)
        block.add(top, effort)
        block.add_pair(top, unit.L, bottom)
        block.add(bottom, unit.P)
        build.with_margin(block, np.full(m + size, SIGN_SHARE))

        Q = jnp.pad(self.Q, (0, size - n))
        if self.integral_weight is not None:
            z = np.arange(n, n + len(unit.dissipation.port))
            Q = Q.at[z, z].set(self.integral_weight)
        states = (unit.P * (Q * jnp.outer(scales.loop, scales.loop))).sum()
        inputs = (effort * (self.R * jnp.outer(scales.input, scales.input))).sum()
        build.kept = 0.0
        build.goal = (states + inputs) * (self.scale * unit.storage / scales.time)

    def stored(self, P: Float[Array, "N N"], gain: Float[Array, "m N"]) -> dict[str, Any]:
        n, effort = len(self.Q), product(product(gain, P), gain.T)
        return {
            "cost": self.scale * ((self.Q * P[:n, :n]).sum() + (self.R * effort).sum()) * (1 + 1e-9)
        }

    def implies(self, other: Self) -> bool:
        pairs = (
            (self.Q, other.Q),
            (self.R, other.R),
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
