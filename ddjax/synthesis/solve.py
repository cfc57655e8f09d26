"""The way of a batch of like units: assess their data, solve their programs, pick their points."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.evidence import blocks, coupling
from ddjax.evidence.axes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.numerics.arrays import in_tiles, select
from ddjax.numerics.stages import substage
from ddjax.sdp.builder import Posed
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.synthesis import certify
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.problem import variants
from ddjax.synthesis.program import UnitProblem, pose_units
from ddjax.synthesis.result import Outcome
from ddjax.synthesis.specification import Specification

# The returned point lies on the central path where the barrier weight is this share of the margin.
# It gives up at most one such weight for each eigenvalue that is active at the optimum.
BARRIER_SHARE = 0.02
# With a cost, the weight is chosen so that the point gives up at most this share of the optimum.
COST_SHARE = 0.005
# A rough solve ends when its error is this share of the margin.
ROUGH_SHARE = 0.01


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


def design_units(
    data: UnitData,
    specification: Specification,
    sizes: Sizes,
    solver: Solver,
    smooth: bool,
    rough: bool = False,
) -> Outcome:
    """Design a batch of units of one size, each from its own view of the recording."""
    found = assess(data, specification, sizes, solver, rough)
    return design_assessed(found, specification, sizes, solver, smooth, rough)


def design_assessed(
    found: Assessment,
    specification: Specification,
    sizes: Sizes,
    solver: Solver,
    smooth: bool,
    rough: bool,
) -> Outcome:
    problem = pose_units(found, specification, sizes)
    start = problem.start.roughly(ROUGH_SHARE) if rough else problem.start
    value, optimum = solver.minimise(problem.program, start)
    centre = None
    if problem.posed.goal is not None and (smooth or specification.state_weight is not None):
        program, start = _towards_goal(problem.posed, -value)
        cost, best = solver.minimise(program, start)
        centre = solver.centre(program, *_near_goal(problem.posed, optimum.x, cost, best.x))
    elif smooth:
        centre = solver.centre(problem.program, *_towards_centre(problem, -value, optimum.x))
    points = (optimum.x, centre)
    return _conclude(solver, found, specification, problem, -value, optimum.error, *points)


_towards_goal = jax.jit(jax.vmap(Posed.towards_goal))


@substage
@functools.partial(jax.jit, static_argnums=0)
def _conclude(solver: Solver, *units: Any) -> Outcome:
    return jax.vmap(functools.partial(certify.conclude, solver))(*units)


@jax.jit
@jax.vmap
def _towards_centre(
    problem: UnitProblem, margin: Float[Array, ""], optimum: Float[Array, " variables"]
) -> tuple[Start, Float[Array, ""]]:
    """Step back from the optimum, by lowering its margin, to where the central path is near."""
    solved = jnp.isfinite(margin) & jnp.isfinite(optimum).all()
    margin = jnp.where(solved, margin, 1.0)
    barrier = BARRIER_SHARE * jnp.sqrt(margin**2 + 1e-12)
    x = problem.posed.margin.replace(optimum, margin - 4 * barrier)
    start = select(solved, Start(x, jnp.zeros(()), barrier), problem.start)
    return jax.lax.stop_gradient(start), barrier


@jax.jit
@jax.vmap
def _near_goal(
    posed: Posed, widest: Array, cost: Float[Array, ""], best: Array
) -> tuple[Start, Float[Array, ""]]:
    """Step back from the least cost, a little of the way to the point of the largest margin."""
    assert posed.goal is not None
    margin, solved = posed.margin.at(widest)[0, 0], jnp.isfinite(cost) & jnp.isfinite(best).all()
    inside = posed.margin.replace(widest, jnp.where(margin > 0, 0.75 * margin, margin - 0.5))
    cost = jnp.sqrt(jnp.where(solved, cost, 1.0) ** 2 + 1e-16)
    barrier = COST_SHARE * cost / posed.program.layout.order
    share = 0.05 * cost / jnp.maximum(posed.goal @ inside - cost, cost)
    start = Start(best + share * (inside - best), jnp.zeros(()), 10 * barrier)
    return jax.lax.stop_gradient(select(solved, start, posed.start)), barrier
