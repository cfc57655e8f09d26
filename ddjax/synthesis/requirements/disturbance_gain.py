"""A bound γ on the L2 gain from extra inputs e at the ports, v = M y + e, to the outputs y."""

from typing import Self

import numpy as np
from jaxtyping import Float

from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.synthesis.lmi import Targets, UnitLMI
from ddjax.synthesis.requirements.base import Requirement
from ddjax.text import safely


class DisturbanceGain(Requirement):
    name, easier = "disturbance_gain", "larger"

    disturbance_gain: Float[AnyArray, "..."]

    def aim(self, targets: Targets) -> Targets:
        """A unit without neighbours has a port now, whose scale must be above zero."""
        return targets._replace(port_gain=targets.port_gain + 1e-4 / self.disturbance_gain)

    def constrain(self, unit: UnitLMI) -> None:
        """The coupling supplies z − e only, and the unit gives up λ (|w|²/γ − γ |e|²) as well.

        Those are the signals of the transposed network, which has the same gain. The method says
        which λ the units share.
        """
        lmi, link, (F, G, _) = unit.dissipation, unit.interconnection, unit.interconnection.applied
        p, limit = len(lmi.port), self.disturbance_gain * unit.scales.port
        fixed, slope = link.disturbance_weight
        weight, one = (fixed + slope * self.disturbance_gain) / link.common, Affine.constant(1.0)
        # e is measured so that its term is of order one, however large the limit.
        size = (1 + limit * weight) ** -0.5
        e = lmi.block.rows(p)
        lmi.block.add_pair(e, -G * size, lmi.port)
        lmi.block.add_pair(e, F * size, lmi.response[-p:])
        lmi.block.add(e, (one.times_identity(p) * (weight * limit) - F) * size**2)
        lmi.block.add(lmi.port, one.times_identity(p) * (-weight / limit))

    def implies(self, other: Self) -> bool:
        return bool(self.disturbance_gain <= other.disturbance_gain)

    def promise(self) -> str:
        limit = safely(np.max(self.disturbance_gain), up=True)
        return f"the L2 gain from extra inputs at the ports to the outputs is at most {limit}"
