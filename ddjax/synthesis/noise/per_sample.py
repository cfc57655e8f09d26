"""The bound holds at every step, so each sample gets a multiplier of its own."""

import dataclasses
from typing import Any, ClassVar

from jaxtyping import Array, Float, Int

from ddjax.evidence.per_sample import SampleSet, sample_sets
from ddjax.evidence.sample_degree import sample_degrees
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp
from ddjax.numerics.arrays import product
from ddjax.sdp.affine import Affine
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.noise.energy import Energy
from ddjax.synthesis.outcome import SampleCertificate

# A rough minimax fit ends when its error is this share of the room within the bound.
ROUGH_FIT_SHARE = 0.04
# The multipliers of so many samples give most of what all of them do.
FEW = 14
# Any other multiplier must still be positive.
_IDLE = 1e-12


class PerSample(Energy):
    name = "per-sample"
    each_sample = True
    chosen_by: ClassVar = {"noise_model": name}

    def refine(
        self, data: UnitData, assessment: Assessment, method: Method, solver: Solver, rough: bool
    ) -> Assessment:
        share, degree = ROUGH_FIT_SHARE * rough, None
        samples = sample_sets(data.local, assessment.local, self.noise, solver, share)
        if method.bounds_degree and not assessment.known_coupling:
            noise = self.coupling_noise
            degree = sample_degrees(
                data.coupling, data.present, assessment.coupling, noise, solver, share
            )
        return dataclasses.replace(assessment, samples=samples, sample_degree=degree)

    def add_multipliers(self, unit: UnitLMI, assessment: Assessment) -> Affine:
        """Subtract Σ a_t J_t, with J_t = diag(bound, 0) − ω_t ω_t'.

        The constant parts share one variable, at least the mean of the a_t, so each has rank one.
        """
        assert assessment.samples is not None
        build, lmi, local, samples = (
            unit.build,
            unit.dissipation,
            assessment.local,
            assessment.samples,
        )
        block, kept = lmi.block, len(samples.kept)
        mean = build.variable(build.model.scalar(), 1.5)
        multipliers = build.variable(build.model.matrix(kept, 1), 1.0)
        for column in (lmi.multiplier, multipliers, mean - multipliers.sum() * (1 / kept)):
            build.positive(column)
        build.bounded(mean)

        to_rows = lmi.to_response / xp.sqrt(lmi.balance)
        omega = xp.concatenate([product(to_rows, samples.residuals), -samples.whitened])
        bound = product(product(to_rows, xp.where(local.usable, local.widened(3), 0.0)), to_rows.T)
        block.add(block.directions(omega * (1 - local.share)), multipliers.diagonal_matrix())
        block.add(lmi.response, -mean.times(kept * bound))
        error = mean * (kept * local.sample_error)
        block.add(lmi.regressor, -error.times_identity(len(lmi.regressor)))
        return multipliers

    def with_fewer_multipliers(self, assessment: Assessment) -> Assessment | None:
        samples = assessment.samples
        if samples is None or samples.kept.shape[-1] <= 2 * FEW:
            return None
        chosen = _most_promising(samples)
        few = samples._replace(
            kept=xp.take_along_axis(samples.kept, chosen, axis=1),
            residuals=xp.take_along_axis(samples.residuals, chosen[:, None], axis=2),
            whitened=xp.take_along_axis(samples.whitened, chosen[:, None], axis=2),
        )
        return dataclasses.replace(assessment, samples=few)

    def with_all_multipliers(
        self, assessment: Assessment, x: Float[Array, "units fewer"], multipliers: Affine
    ) -> Float[Array, "units variables"]:
        """Their mean is the variable before them."""
        assert assessment.samples is not None
        first, kept = multipliers.variables[0], len(multipliers.variables)
        before, mean, few, after = xp.split(x, [first - 1, first, first + FEW], axis=1)
        chosen = xp.arange(len(x))[:, None], _most_promising(assessment.samples)
        every = xp.assign(xp.full((len(x), kept), _IDLE), chosen, few)
        return xp.concatenate([before, mean * FEW / kept, every, after], axis=1)

    def stored(self, assessment: Assessment, multipliers: Array) -> dict[str, Any]:
        def with_offset(values: Array) -> Array:
            return xp.pad(
                values, [(0, 0)] * (values.ndim - 1) + [(0, int(not assessment.has_offset))]
            )

        assert assessment.samples is not None
        ends = [len(assessment.mean), len(assessment.mean) + assessment.disturbances]
        system, measured, offset = xp.split(with_offset(assessment.samples.witness), ends, axis=1)
        parts = [assessment.samples.kept, multipliers[:, 0], xp.hstack([system, offset])]
        if (degree := assessment.sample_degree) is not None:
            parts += [degree.sample_dual, degree.sign_dual, with_offset(degree.witness)]
        rest: dict[str, Any] = {"disturbance_witness": measured} if assessment.disturbances else {}
        return {"per_sample": SampleCertificate(*parts, **rest)}


def _most_promising(samples: SampleSet) -> Int[Array, "units few"]:
    """XLA has a quick way to the highest entries only for float32."""
    return xp.highest(samples.promise.astype(xp.float32), FEW)
