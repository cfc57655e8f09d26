"""A bound on the spectral norm of each unit's K."""

from typing import Self

import numpy as np
from jaxtyping import Array, Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.requirements.base import Requirement
from ddjax.text import safely


class GainLimit(Requirement):
    name, easier, limits = "max_gain", "larger", "|K|"

    max_gain: Float[AnyArray, "..."]

    def constrain(self, unit: UnitLMI) -> None:
        scales, law = unit.scales, unit.to_law
        columns = None if law is None else law[:, : len(scales.state)] / scales.loop[:, None]
        self.bound(unit.build, unit.P, unit.L, scales.state, scales.input, columns)

    def bound(
        self,
        build: Builder,
        P: Affine,
        L: Affine,
        state: Float[Array, " n"],
        inputs: Float[Array, " m"],
        columns: Float[Array, "N n"] | None = None,
    ) -> None:
        """P ≥ λ E E' and L P⁻¹ L' ≤ κ²λI in physical units give |L P⁻¹ E| ≤ κ.

        E picks the gain on x. Its scaled `columns` are given where that is more than a selection.
        """
        m, n = L.shape
        floor = build.variable(build.model.scalar(), 0.25)
        reach = inputs * xp.sqrt((state**-2).sum()) / self.max_gain
        block = build.model.inequality()
        top, bottom = block.rows(m), block.rows(n)
        block.add(top, floor.times_identity(m))
        block.add_pair(top, L * xp.broadcast_to(reach[:, None], (m, n)), bottom)
        block.add(bottom, P)
        picked = floor.times_diagonal(xp.pad(state**-2, (0, n - len(state))))
        if columns is not None:
            picked = floor.times(columns @ columns.T)
        build.definite(P - picked * (1 / (state**-2).sum()))
        build.with_margin(block)

    def implies(self, other: Self) -> bool:
        return bool(self.max_gain <= other.max_gain)

    def promise(self) -> str:
        return f"each |K| is at most {safely(np.max(self.max_gain), up=True)}"
