"""Solve the programs of a batch of like units, and pick the point that each unit returns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.arrays import select
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import UnitData
from ddjax.sdp.builder import Posed
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.stages import substage
from ddjax.synthesis import certify
from ddjax.synthesis.assess import assess
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.problem import UnitProblem, pose_units
from ddjax.synthesis.result import Outcome
from ddjax.synthesis.specification import Specification

# The returned point lies on the central path where the barrier weight is this share of the margin.
# It gives up at most one such weight for each eigenvalue that is active at the optimum.
BARRIER_SHARE = 0.02
# With a cost, the weight is chosen so that the point gives up at most this share of the optimum.
COST_SHARE = 0.005
# A rough solve ends when its error is this share of the margin.
ROUGH_SHARE = 0.01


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
