"""From a unit's data to the sets that its LMIs must hold for, or to a reason to refuse them."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence import coupling
from ddjax.evidence.consistent import ConsistentSet, consistent_set
from ddjax.evidence.per_sample import SampleSet, sample_sets
from ddjax.evidence.sample_degree import SampleDegree, sample_degrees
from ddjax.evidence.samples import Samples
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.sdp.solver import Solver
from ddjax.synthesis.result import Status, first_unmet
from ddjax.synthesis.specification import Specification


class Assessment(eqx.Module):
    """What one unit's data show.

    Attributes:
        ported: false for a unit without neighbours whose coupling is zero by assumption. It only
            has to be stable, so its port need not be excited and gets no supply rate.
        well_formed: whether some consistent coupling can have the form that the method assumes.
    """

    local: ConsistentSet
    coupling: ConsistentSet
    intervals: coupling.Intervals
    mean: Float[Array, " r"]
    present: Bool[Array, " outputs"]
    degree: Int[Array, ""]
    energy_degree_bound: Float[Array, ""]
    valid: Bool[Array, ""]
    ported: Bool[Array, ""]
    well_formed: Bool[Array, ""]
    known_coupling: bool = eqx.field(static=True)
    samples: SampleSet | None = None
    sample_degree: SampleDegree | None = None

    @property
    def degree_bound(self) -> Float[Array, ""]:
        bound = self.energy_degree_bound if self.sample_degree is None else self.sample_degree.bound
        return jnp.where(self.ported, bound, 0.0)

    @property
    def refusal(self) -> Int[Array, ""]:
        """The first reason for which no LMI is posed, or CERTIFIED if there is none."""
        fits_each = [
            part.nonempty for part in (self.samples, self.sample_degree) if part is not None
        ]
        requirements = [
            (self.valid, Status.INVALID_DATA),
            (self.local.excited & self.coupling.excited, Status.TOO_LITTLE_EXCITATION),
            (self.local.nonempty & self.coupling.nonempty, Status.NOISE_BOUND_CONTRADICTED),
            (self.well_formed, Status.COUPLING_NOT_OF_ASSUMED_FORM),
            *((fits, Status.NOISE_BOUND_CONTRADICTED) for fits in fits_each),
        ]
        return first_unmet(requirements)


def assess(
    data: UnitData, specification: Specification, sizes: Sizes, solver: Solver, leeway: float = 0.0
) -> Assessment:
    """For a batch of units of one size."""
    data, specification, found = _assess_energy(data, specification, sizes, solver.name == "native")
    if specification.noise_model == "energy":
        return found
    samples, degree = (
        sample_sets(data.local, found.local, specification.noise, solver, leeway),
        None,
    )
    if specification.method == "diffusive" and not found.known_coupling:
        noise = specification.coupling_noise
        degree = sample_degrees(data.coupling, data.present, found.coupling, noise, solver, leeway)
    return dataclasses.replace(found, samples=samples, sample_degree=degree)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _assess_energy(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool
) -> tuple[UnitData, Specification, Assessment]:
    return jax.vmap(functools.partial(_assess_unit, sizes=sizes, native=native))(
        data, specification
    )


def _assess_unit(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool
) -> tuple[UnitData, Specification, Assessment]:
    diffusive = specification.method == "diffusive"
    per_sample = specification.noise_model == "per-sample"
    specification, valid = specification.made_harmless()
    mean = jnp.zeros(sum(sizes))
    if specification.operating_point == "estimate":
        mean = data.local.R.sum(axis=1) / jnp.maximum(data.local.complete.sum(), 1)
        data = data._replace(local=data.local.with_offset(), coupling=data.coupling.with_offset())

    ported = (data.degree > 0) | (not diffusive and data.weights is None)
    needed = _needed(data.local, (jnp.arange(sum(sizes)) < sizes.n + sizes.m) | ported)
    local = consistent_set(
        data.local, needed, specification.noise, per_sample=per_sample, native=native
    )

    noise, outputs = specification.coupling_noise, len(data.present)
    if data.weights is None:
        needed = _needed(data.coupling, data.present & ported)
        linked = consistent_set(
            data.coupling, needed, noise, per_sample=per_sample and diffusive, native=native
        )
        well_formed = jnp.array(True)
    else:
        linked, well_formed = coupling.known_coupling(data.weights, data.coupling, noise, outputs)
    intervals = coupling.any_form(linked.ellipsoid, outputs)
    degree_bound = jnp.array(jnp.nan)
    if diffusive:
        intervals, can_be_diffusive = coupling.diffusive_form(linked.ellipsoid, data.present)
        degree_bound = coupling.degree_bound(linked.ellipsoid)
        well_formed &= can_be_diffusive & ((degree_bound > 0) | ~ported)
    radius = jnp.where(
        linked.usable & well_formed, intervals.radius * (data.weights is None), jnp.nan
    )
    return (
        data,
        specification,
        Assessment(
            local=local,
            coupling=linked,
            intervals=intervals._replace(radius=radius),
            mean=mean,
            present=data.present,
            degree=data.degree,
            energy_degree_bound=degree_bound,
            valid=valid & local.in_range,
            ported=ported,
            well_formed=well_formed,
            known_coupling=data.weights is not None,
        ),
    )


def _needed(data: Samples, signals: Bool[Array, " signals"]) -> Bool[Array, " r"]:
    """The row of ones of an operating point is always needed."""
    return jnp.pad(signals, (0, data.regressors - len(signals)), constant_values=True)
