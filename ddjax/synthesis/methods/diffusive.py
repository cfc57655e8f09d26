"""Proposition 5, for v_i = Σ a_ij (y_j − y_i) with positive weights whose sum is at most d."""

from jaxtyping import Array, Bool, Float, Int

from ddjax.errors import InputError
from ddjax.evidence.consistent import Ellipsoid
from ddjax.evidence.coupling import Intervals, degree_bound, diffusive_form
from ddjax.numerics import xp
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Interconnection, Supply, Targets
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.scaling import Scales

# Keeps the supply rate inside the strict inequalities of Proposition 5.
STRICT = 1e-9


class Diffusive(Method):
    name = form = "diffusive"
    has_alpha = bounds_degree = True

    def require_ports(self, channels: int) -> None:
        if channels != 1:
            raise InputError(
                f"the method diffusive needs ports of one channel, not {channels}; use general"
            )

    def has_port(self, degree: Int[Array, ""], known: bool) -> Bool[Array, ""]:
        return degree > 0

    def assess(
        self, coupling: Ellipsoid, present: Bool[Array, " outputs"], has_port: Bool[Array, ""]
    ) -> tuple[Intervals, Float[Array, ""], Bool[Array, ""]]:
        intervals, possible = diffusive_form(coupling, present)
        d = degree_bound(coupling)
        return intervals, d, possible & ((d > 0) | ~has_port)

    def coupling_gain(self, assessment: Assessment, targets: Targets) -> Float[Array, ""]:
        """2d bounds the gain of a diffusive coupling. Lines that must decay count as stronger."""
        lines = 2 * assessment.degree_bound / xp.maximum(1 - targets.lag, STRICT)
        return (lines + targets.port_gain) * (1 + STRICT)

    def interconnect(
        self, build: Builder, assessment: Assessment, scales: Scales, targets: Targets
    ) -> Interconnection:
        """Proposition 5 asks for G = α/2, −1/(2d) < F < 0 and H > 2d·max(1 − α, 0).

        Theorem 1 only gains from a lower F and a lower H, so both sit at their limits and are no
        variables. The scaling makes 2d = 1. The lowest extra load is counted to the unit, and the
        rest of it to the coupling, as one more line.
        """
        H = xp.maximum(1 - self.alpha, 0.0) * (1 + STRICT) + STRICT
        G, low = self.alpha / 2, 0.0 if targets.load is None else targets.load[0] / scales.port
        supply, applied = (
            Supply(*map(Affine.constant, parts))
            for parts in ((-1.0, G, H), (-1.0, G + low, H - 2 * low * G - low**2))
        )
        return Interconnection(supply, applied, xp.ones(()), Affine.constant(0.0), (0.5, 0.0))
