"""What the variants of a design hand each other while a unit's program is posed.

Everything here is in the scaled coordinates of scaling.py.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.sdp.model import Frame, Inequality
from ddjax.synthesis.scaling import Scales


class Targets(NamedTuple):
    """What the requirements ask of the loop and the method, in physical units."""

    rate: Any = 1.0
    gain: Float[Array, "m n"] | None = None


class Supply(NamedTuple):
    """The supply rate is the quadratic form [[H, G'], [G, F]]⁻¹ in (v, y)."""

    F: Affine
    G: Affine
    H: Affine


class Dissipation(NamedTuple):
    """The block M̂ − a N̂, with the frames that further terms need.

    Attributes:
        response, regressor: the rows on which the consistent set is diag(Δ, −I).
        balance: J is that many times diag(spread, −I) on these rows.
    """

    block: Inequality
    response: Frame
    regressor: Frame
    multiplier: Affine
    balance: Float[Array, ""]


class UnitLMI(NamedTuple):
    """A unit's program while requirements may still add to it. The gain is L P⁻¹."""

    build: Builder
    P: Affine
    L: Affine
    dissipation: Dissipation
    scales: Scales
