"""What the variants of a design hand each other while a unit's program is posed.

Everything here is in the scaled coordinates of scaling.py.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ddjax.numerics import xp
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.sdp.model import Frame, Inequality
from ddjax.synthesis.scaling import ScaledSet, Scales


class Targets(NamedTuple):
    """What the requirements ask of the loop and the method, in physical units.

    Attributes:
        gain: the given gains on the loop's whole state.
        lag: the decay times the lines' time constant.
        load: the lowest and the highest extra conductance.
        port_gain: what the ratio of v to y can be on top of the coupling's.
    """

    rate: Any = 1.0
    decay: Float[Array, ""] | None = None
    lag: Any = 0.0
    gain: Float[Array, "m N"] | None = None
    load: tuple[Array, Array] | None = None
    port_gain: Any = 0.0


class Supply(NamedTuple):
    """The supply rate is the quadratic form [[H, G'], [G, F]]⁻¹ in (v, y)."""

    F: Affine
    G: Affine
    H: Affine


class Interconnection(NamedTuple):
    """A unit's scaled supply rate, and what takes it to the scale that the network shares.

    Attributes:
        supply, applied: as the certificate holds it, and as the unit must be dissipative for it.
        common: the factor for all of the unit's certificate.
        multiplier: Theorem 2's τ at that scale, in physical units.
        disturbance_weight: the λ that the units share for a bound γ on the disturbance gain is the
            first of these numbers plus γ times the second.
    """

    supply: Supply
    applied: Supply
    common: Float[Array, ""]
    multiplier: Affine
    disturbance_weight: tuple[float, float]


class Dissipation(NamedTuple):
    """The block of the dissipation inequality, with the frames that further terms need.

    Attributes:
        response, regressor: the rows on which the consistent set is diag(Δ, −I). The response is
            the loop's next state, or its derivative, and then y.
        port: the columns of v.
        to_response: takes the plant's (x⁺, y) in physical units to the response.
        balance: J is that many times diag(spread, −I) on these rows.
        multipliers: the loop's own fields of the certificate, but for the scale of the storage.
    """

    block: Inequality
    response: Frame
    regressor: Frame
    port: Frame
    multiplier: Affine
    to_response: Float[Array, "rows q"]
    balance: Float[Array, ""]
    multipliers: dict[str, Affine]

    @staticmethod
    def around(
        build: Builder, systems: ScaledSet, to_response: Array, multiplier: Affine, supply: Supply
    ) -> tuple["Dissipation", Float[Array, "rows columns"]]:
        """The terms of the consistent set and of the supply rate, and the columns of all of Θ."""
        block, p = build.model.inequality(), supply.F.shape[0]
        response, regressor = block.rows(len(systems.centre)), block.rows(len(systems.whitener))
        columns = xp.concatenate([systems.centre, systems.whitener])
        y, v = response[-p:], block.directions(columns[:, -p:])
        block.add(y, -supply.F)
        block.add_pair(y, supply.G, v)
        block.add(v, -supply.H)
        block.add(response, -multiplier.times(systems.spread))
        block.add(regressor, multiplier.times_identity(len(regressor)))
        parts = (block, response, regressor, v, multiplier, to_response, systems.balance)
        return Dissipation(*parts, multipliers={}), columns


class UnitLMI(NamedTuple):
    """A unit's program while requirements may still add to it.

    Attributes:
        P, L: the gain on the loop's state is L P⁻¹, and the law's gains are that times `to_law`.
    """

    build: Builder
    P: Affine
    L: Affine
    dissipation: Dissipation
    scales: Scales
    interconnection: Interconnection
    to_law: Float[Array, "N N"] | None = None

    @property
    def storage(self) -> Float[Array, ""]:
        """The inequality in physical units is that many times the scaled one."""
        return self.interconnection.common / (self.scales.port * self.scales.output**2)
