"""From a unit's data to its assessment."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ddjax.evidence import coupling
from ddjax.evidence.samples import Samples
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.variants import variants


def assess(
    data: UnitData,
    specification: Specification,
    sizes: Sizes,
    solver: Solver,
    rough: bool = False,
    alone: bool = False,
) -> Assessment:
    """For a batch of units of one size. A `rough` assessment only has to get the verdict right.

    A unit that is taken `alone` has a free port and no coupling, and only the inputs that its given
    gain uses must have been excited.
    """
    native = solver.name == "native"
    data, specification, found = _assess_each(data, specification, sizes, native, alone)
    noise_model, method, *_ = variants(specification)
    return noise_model.refine(data, found, method, solver, rough)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _assess_each(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Specification, Assessment]:
    each = functools.partial(_assess, sizes=sizes, native=native, alone=alone)
    return jax.vmap(each)(data, specification)


def _assess(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Specification, Assessment]:
    specification, valid = specification.sanitized()
    noise_model, method, *_ = variants(specification)
    (n, m, _), known, outputs = sizes, data.weights is not None, len(data.present)
    has_port = method.has_port(data.degree, known) | alone
    needed = (jnp.arange(sum(sizes)) < n + m) | has_port
    if alone:
        needed = needed.at[n : n + m].set((specification.gain != 0).any(axis=1))
    mean = jnp.zeros(sum(sizes))
    if specification.operating_point == "estimate":
        mean = data.local.R.sum(axis=1) / jnp.maximum(data.local.complete.sum(), 1)
        data = dataclasses.replace(
            data,
            local=data.local.with_offset(needed),
            coupling=data.coupling.with_offset(data.present & has_port),
        )

    local = noise_model.local_set(data, _with_offset(data.local, needed), native)
    agrees: Any = True
    if alone:
        none, noise = jnp.zeros(data.slots), specification.coupling_noise
        linked, _ = coupling.known_coupling(none, data.coupling, noise, outputs)
    elif data.weights is None:
        needed = _with_offset(data.coupling, data.present & has_port)
        linked = noise_model.coupling_set(data, needed, method, native)
    else:
        noise = specification.coupling_noise
        linked, agrees = coupling.known_coupling(data.weights, data.coupling, noise, outputs)
    intervals, degree_bound, well_formed = method.assess(linked.ellipsoid, data.present, has_port)
    well_formed &= agrees
    radius = jnp.where(linked.usable & well_formed, intervals.radius * (not known), jnp.nan)
    found = Assessment(
        local=local,
        coupling=linked,
        intervals=intervals._replace(radius=radius),
        mean=mean,
        present=data.present,
        degree=data.degree,
        weighted_degree=degree_bound,
        valid=valid & local.in_range,
        has_port=has_port,
        well_formed=well_formed,
        known_coupling=known,
        slots=data.slots,
    )
    return data, specification, found


def _with_offset(data: Samples, needed: Bool[Array, " signals"]) -> Bool[Array, " r"]:
    """The row of ones of an operating point is always needed."""
    return jnp.pad(needed, (0, data.regressors - len(needed)), constant_values=True)
