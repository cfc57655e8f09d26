"""From a unit's data to its assessment."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from ddjax.arrays import in_tiles
from ddjax.evidence import blocks, coupling
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.sdp.solver import Solver
from ddjax.stages import substage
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


@substage
@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _assess_each(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Specification, Assessment]:
    each = jax.vmap(functools.partial(_assess, sizes=sizes, native=native, alone=alone))
    if max(data.local.length, data.coupling.length) <= blocks.SAMPLES:
        return each(data, specification)
    numbers = (data.local.rows.size + data.coupling.rows.size) // len(data.degree)
    return in_tiles(each, blocks.units_at_once(numbers), data, specification)


def _assess(
    data: UnitData, specification: Specification, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Specification, Assessment]:
    specification, valid = specification.sanitized()
    chosen = variants(specification)
    noise_model, method, loop, _ = chosen
    (n, m, _), known, r = sizes, data.weights is not None, sum(sizes)
    coupled = method.has_port(data.degree, known)
    has_port = coupled | (chosen.targets.port_gain > 0) | alone
    needed = jnp.pad((jnp.arange(r) < n + m) | has_port, (0, data.disturbances))
    if alone:
        needed = needed.at[n : n + m].set((specification.gain != 0).any(axis=1))
    outputs, mean = data.present & coupled, jnp.zeros(r)
    if has_offset := specification.operating_point == "estimate":
        mean = data.local.R[:r] @ data.local.ones / jnp.maximum(data.local.count, 1)
        local, ports = data.local.with_offset(needed), data.coupling.with_offset(outputs)
        data = dataclasses.replace(data, local=local, coupling=ports)
        needed, outputs = jnp.append(needed, True), jnp.append(outputs, True)

    systems = noise_model.local_set(data, needed, mean, native)
    applies, coarseness = loop.admits(data, systems)
    agrees: Any = True
    if alone:
        none, noise = jnp.zeros(data.slots), specification.coupling_noise
        linked, _ = coupling.known_coupling(none, data.coupling, noise, len(data.present))
    elif known:
        linked, agrees = noise_model.known_coupling(data, outputs, method, native)
    else:
        linked = noise_model.coupling_set(data, outputs, method, native)
    intervals, degree_bound, well_formed = method.assess(linked.ellipsoid, data.present, coupled)
    well_formed &= agrees
    radius = jnp.where(linked.usable & well_formed, intervals.radius * (not known), jnp.nan)
    if known:
        centre = jnp.where(agrees, intervals.centre, linked.estimate[:, : len(data.present)])
        intervals = intervals._replace(centre=centre)
    found = Assessment(
        local=systems,
        coupling=linked,
        intervals=intervals._replace(radius=radius),
        mean=mean,
        present=data.present,
        degree=data.degree,
        weighted_degree=degree_bound,
        valid=valid & systems.in_range & applies,
        has_port=has_port,
        well_formed=well_formed,
        known_coupling=known,
        slots=data.slots,
        disturbances=data.disturbances,
        has_offset=has_offset,
        states=data.states,
        coarseness=coarseness,
    )
    return data, specification, found
