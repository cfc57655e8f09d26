"""The way of a batch of like units: assess their data, solve their programs, pick their points."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence import blocks, coupling
from ddjax.evidence.axes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp
from ddjax.numerics.arrays import in_tiles, select
from ddjax.numerics.stages import substage
from ddjax.sdp.builder import Posed
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.synthesis import certify
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.program import UnitProgram, pose_units
from ddjax.synthesis.weakest import Networks, solve_roughly

# The returned point lies on the central path where the barrier weight is this share of the margin.
# It gives up at most one such weight for each eigenvalue that is active at the optimum.
BARRIER_SHARE = 0.02
# With a cost, the weight is chosen so that the point gives up at most this share of the optimum.
COST_SHARE = 0.005


def assess(
    data: UnitData,
    problem: Problem,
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
    data, problem, assessment = _assess_each(data, problem, sizes, native, alone)
    return problem.noise_model.refine(data, assessment, problem.method, solver, rough)


@substage
@functools.partial(xp.jit, static_argnums=(2, 3, 4))
def _assess_each(
    data: UnitData, problem: Problem, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Problem, Assessment]:
    each = xp.vmap(functools.partial(_assess, sizes=sizes, native=native, alone=alone))
    if xp.is_on_host() or max(data.local.length, data.coupling.length) <= blocks.SAMPLES:
        return each(data, problem)
    numbers = (data.local.rows.size + data.coupling.rows.size) // len(data.degree)
    return in_tiles(each, blocks.units_at_once(numbers), data, problem)


def _assess(
    data: UnitData, problem: Problem, sizes: Sizes, native: bool, alone: bool
) -> tuple[UnitData, Problem, Assessment]:
    problem, valid = problem.sanitized()
    noise_model, method, time, targets = (
        problem.noise_model,
        problem.method,
        problem.time,
        problem.targets,
    )
    (n, m, _), known, r = sizes, data.weights is not None, sum(sizes)
    coupled = method.has_port(data.degree, known)
    has_port = coupled | (targets.port_gain > 0) | alone
    needed = xp.pad((xp.arange(r) < n + m) | has_port, (0, data.disturbances))
    if alone and targets.gain is not None:
        needed = xp.assign(needed, np.s_[n : n + m], (targets.gain != 0).any(axis=1))
    outputs, mean = data.present & coupled, xp.zeros(r)
    if has_offset := noise_model.has_offset:
        mean = data.local.mean()[:r]
        local, ports = data.local.with_offset(needed), data.coupling.with_offset(outputs)
        data = dataclasses.replace(data, local=local, coupling=ports)
        needed, outputs = xp.append(needed, True), xp.append(outputs, True)

    systems = noise_model.local_set(data, needed, mean, native)
    applies, coarseness = time.admits(data, systems, targets, noise_model.step_variance)
    applies &= time.has_alpha or method.alpha == 1
    agrees: Any = True
    if alone:
        none, noise = xp.zeros(data.slots), noise_model.coupling_noise
        linked, _ = coupling.known_coupling(none, data.coupling, noise, len(data.present))
    elif known:
        linked, agrees = noise_model.known_coupling(data, outputs, method, native)
    else:
        linked = noise_model.coupling_set(data, outputs, method, native)
    intervals, degree_bound, well_formed = method.assess(linked.ellipsoid, data.present, coupled)
    well_formed &= agrees
    radius = xp.where(linked.usable & well_formed, intervals.radius * (not known), xp.nan)
    if known:
        centre = xp.where(agrees, intervals.centre, linked.estimate[:, : len(data.present)])
        intervals = intervals._replace(centre=centre)
    assessment = Assessment(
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
    return data, problem, assessment


def design_assessed(
    assessment: Assessment,
    problem: Problem,
    sizes: Sizes,
    solver: Solver,
    smooth: bool,
    rough_in: Networks | None,
) -> Outcome:
    """With `rough_in`, only the verdicts and the least margin of each network count."""
    unit, centre = pose_units(assessment, problem, sizes), None
    if rough_in is not None and problem.cost is None:
        margin, x, error = solve_roughly(unit, assessment, problem, sizes, solver, rough_in)
        return _conclude(solver, assessment, problem, unit, margin, error, x, centre)
    value, optimum = solver.minimise(unit.program, unit.start)
    if unit.posed.goal is not None and (smooth or problem.cost is not None):
        program, start = _towards_goal(unit.posed, -value)
        cost, best = solver.minimise(program, start)
        centre = solver.centre(program, *_near_goal(unit.posed, optimum.x, cost, best.x))
    elif smooth:
        centre = solver.centre(unit.program, *_towards_centre(unit, -value, optimum.x))
    points = (optimum.x, centre)
    return _conclude(solver, assessment, problem, unit, -value, optimum.error, *points)


_towards_goal = xp.jit(xp.vmap(Posed.towards_goal))


@substage
@functools.partial(xp.jit, static_argnums=0)
def _conclude(solver: Solver, *units: Any) -> Outcome:
    return xp.vmap(functools.partial(certify.conclude, solver))(*units)


@xp.jit
@xp.vmap
def _towards_centre(
    unit: UnitProgram, margin: Float[Array, ""], optimum: Float[Array, " variables"]
) -> tuple[Start, Float[Array, ""]]:
    """Step back from the optimum, by lowering its margin, to where the central path is near."""
    solved = xp.isfinite(margin) & xp.isfinite(optimum).all()
    margin = xp.where(solved, margin, 1.0)
    barrier = BARRIER_SHARE * xp.sqrt(margin**2 + 1e-12)
    x = unit.posed.margin.replace(optimum, margin - 4 * barrier)
    start = select(solved, Start(x, xp.zeros(()), barrier), unit.start)
    return xp.stop_gradient(start), barrier


@xp.jit
@xp.vmap
def _near_goal(
    posed: Posed, widest: Array, cost: Float[Array, ""], best: Array
) -> tuple[Start, Float[Array, ""]]:
    """Step back from the least cost, a little of the way to the point of the largest margin."""
    assert posed.goal is not None
    margin, solved = posed.margin.at(widest)[0, 0], xp.isfinite(cost) & xp.isfinite(best).all()
    inside = posed.margin.replace(widest, xp.where(margin > 0, 0.75 * margin, margin - 0.5))
    cost = xp.sqrt(xp.where(solved, cost, 1.0) ** 2 + 1e-16)
    barrier = COST_SHARE * cost / posed.program.layout.order
    share = 0.05 * cost / xp.maximum(posed.goal @ inside - cost, cost)
    start = Start(best + share * (inside - best), xp.zeros(()), 10 * barrier)
    return xp.stop_gradient(select(solved, start, posed.start)), barrier
