"""A bound on the spectral norm of each unit's K."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.requirements.base import Requirement
from ddjax.text import safely


class GainLimit(Requirement):
    name, easier, limits = "max_gain", "larger", "|K|"

    limit: Float[AnyArray, "..."]

    def constrain(self, unit: UnitLMI) -> None:
        self.bound(unit.build, unit.P, unit.L, unit.scales.state, unit.scales.input)

    def bound(
        self,
        build: Builder,
        P: Affine,
        L: Affine,
        state: Float[Array, " n"],
        inputs: Float[Array, " m"],
    ) -> None:
        """P ≥ λI and K P K' ≤ κ²λI in physical units give |K| ≤ κ."""
        m, n = L.shape
        floor = build.variable(build.model.scalar(), 0.25)
        reach = inputs * jnp.sqrt((state**-2).sum()) / self.limit
        block = build.model.inequality()
        top, bottom = block.rows(m), block.rows(n)
        block.add(top, floor.times_identity(m))
        block.add_pair(top, L * jnp.broadcast_to(reach[:, None], (m, n)), bottom)
        block.add(bottom, P)
        build.definite(P - floor.times_diagonal(state**-2 / (state**-2).sum()))
        build.with_margin(block)

    def implies(self, other: Self) -> bool:
        return bool(self.limit <= other.limit)

    def promise(self) -> str:
        return f"each |K| is at most {safely(np.max(self.limit), up=True)}"
