"""Theorem 2, repaired, for any symmetric coupling."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import Ellipsoid
from ddjax.evidence.coupling import Intervals, any_form
from ddjax.numerics import linalg, xp
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Interconnection, Supply, Targets
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.scaling import ScaledSet, Scales, scale_set


class General(Method):
    name, form = "general", "symmetric"

    def has_port(self, degree: Int[Array, ""], known: bool) -> Bool[Array, ""]:
        return (degree > 0) | (not known)

    def assess(
        self, coupling: Ellipsoid, present: Bool[Array, " outputs"], has_port: Bool[Array, ""]
    ) -> tuple[Intervals, Float[Array, ""], Bool[Array, ""]]:
        return any_form(coupling, len(present)), xp.array(xp.nan), xp.array(True)

    def coupling_gain(self, assessment: Assessment, targets: Targets) -> Float[Array, ""]:
        """The typical gain of a consistent coupling."""
        (centre, spread, whitener), outputs = assessment.coupling.ellipsoid, len(assessment.present)
        uncertainty = xp.trace(spread) * (whitener[:, :outputs] ** 2).sum()
        square = ((centre[:, :outputs] ** 2).sum() + uncertainty) / len(centre)
        return xp.sqrt(square + 1e-200) + targets.port_gain

    def interconnect(
        self, build: Builder, assessment: Assessment, scales: Scales, targets: Targets
    ) -> Interconnection:
        """A free supply rate. H > 0 > F gives the inertia condition.

        The unit solves with b = 1 / degree, and measures its neighbours' outputs by √b. The
        condition is concave in an extra load, so it is posed at both ends of a range.
        """
        model, outputs, p = build.model, len(assessment.present), len(assessment.coupling.bound)
        F = build.variable(model.symmetric(p), -0.5 * np.eye(p))
        G = build.variable(model.matrix(p, p), 0.5 * np.eye(p))
        H = build.variable(model.symmetric(p), 0.5 * np.eye(p))
        build.definite(H)
        build.definite(-F)
        build.bounded((H - F).trace() * (1 / p))

        degree, to_rows = xp.maximum(assessment.degree, 1.0), xp.full(p, 1 / scales.port)
        from_columns = xp.where(np.arange(outputs) < p, 1.0, xp.sqrt(degree))
        coupling: Array | ScaledSet
        if assessment.known_coupling:
            coupling = (
                to_rows[:, None] * assessment.coupling.ellipsoid.centre[:, :outputs] * from_columns
            )
            multiplier, balance = Affine.constant(0.0), xp.ones(())
        else:
            coupling = scale_set(assessment.coupling.ellipsoid, to_rows, from_columns)
            multiplier, balance = build.variable(model.scalar(), 1.0), coupling.balance
            build.positive(multiplier)
            build.bounded(multiplier)
        supply = Supply(F, G, H)
        for load in targets.load or (0.0,):
            extra = load / scales.port * np.eye(p, outputs)
            _lend_and_borrow(build, supply, coupling, multiplier, assessment, extra)
        common, tau = degree / scales.port, multiplier * (degree * balance)
        return Interconnection(supply, supply, common, tau, (0.0, 0.25))


def _lend_and_borrow(
    build: Builder,
    supply: Supply,
    coupling: Float[Array, "p outputs"] | ScaledSet,
    multiplier: Affine,
    assessment: Assessment,
    load: Float[Array, "p outputs"] | float,
) -> None:
    """For every consistent M̃, with w = M̃ z̃,

        z_i' H z_i − 2 w' G z_i + w' F w + b Σ_j (|z_j|² − |z_i|²) > 0.

    The last terms cancel over the network. An uncertain coupling gives w = M̂ z̃ + Δ^½ ζ with
    |ζ| ≤ |whitener z̃|, which needs no inverse of Δ.
    """
    p, outputs = supply.F.shape[0], len(assessment.present)
    block = build.model.inequality()
    z = block.rows(outputs)
    if isinstance(coupling, ScaledSet):
        zeta = block.rows(p)
        root = linalg.inverse_root(coupling.spread) @ coupling.spread
        w = block.directions(xp.concatenate([(coupling.centre - load).T, root]))
        block.add(z, -multiplier.times(coupling.whitener.T @ coupling.whitener))
        block.add(zeta, multiplier.times_identity(p))
    else:
        w = block.directions((coupling - load).T)
    block.add(z[:p], supply.H)
    block.add_pair(w, -supply.G, z[:p])
    block.add(w, supply.F)
    borrowed = xp.where(np.arange(outputs) < p, -1.0 * (assessment.degree > 0), 1.0)
    block.add(z, Affine.constant(1.0).times_diagonal(borrowed))
    in_use = xp.pad(1.0 * assessment.present, (0, block.size - outputs), constant_values=1.0)
    build.with_margin(block, in_use)
