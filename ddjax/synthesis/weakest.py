"""A study needs each unit's verdict, but of the margins only the least in each network.

So each unit first gets a cheap lower bound on its margin. The unit with the lowest is solved on,
and then those whose bounds are below its margin, until they are above it. Which those are depends
on their own network alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddjax.evidence.axes import Sizes
from ddjax.numerics.arrays import select
from ddjax.sdp.implicit import NativeSolver
from ddjax.sdp.program import Solution
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.program import UnitProgram, pose_units

# A rough solve ends when its error is this share of the margin.
ROUGH_SHARE = 0.01
# A feasible point with this margin passes the check with room to spare.
_CLEAR_MARGIN = 1e-3
# The error to which a smaller program is solved for a lower bound.
_BOUND_ERROR = 0.01


class Networks(NamedTuple):
    """The network of each unit in a batch, and how many there are."""

    of_unit: Int[Array, " units"]
    total: int

    def least(self, values: Float[Array, " units"]) -> Float[Array, " units"]:
        return jax.ops.segment_min(values, self.of_unit, self.total)[self.of_unit]


class Points(NamedTuple):
    """Where each solve has ended. The error is infinite where the margin is a mere lower bound."""

    margin: Float[Array, " units"]
    x: Float[Array, "units variables"]
    error: Float[Array, " units"]

    @staticmethod
    def of(unit: UnitProgram, solution: Solution) -> "Points":
        return Points(
            -(unit.program.objective * solution.x).sum(axis=1), solution.x, solution.error
        )


def solve_roughly(
    unit: UnitProgram,
    assessment: Assessment,
    problem: Problem,
    sizes: Sizes,
    solver: Solver,
    networks: Networks,
) -> Points:
    """Each margin that is not positive in full, and a network's least to `ROUGH_SHARE`."""
    program, start = unit.program, unit.start.roughly(ROUGH_SHARE)
    if not isinstance(solver, NativeSolver):
        return Points.of(unit, solver.solve(program, start))
    clear, earlier = jnp.full(len(start.x), _CLEAR_MARGIN), None
    if (fewer := problem.noise_model.with_fewer_multipliers(assessment)) is None:
        earlier = solver.solve_until(program, start, -clear)
        points = Points.of(unit, earlier)
        margin, _, error = points
        unfinished = (margin >= clear) & (error * (1 + margin) > ROUGH_SHARE * margin)
    else:
        points = _from_smaller(unit, pose_units(fewer, problem, sizes), assessment, problem, solver)
        unfinished = jnp.ones(len(clear), bool)

    def solved_on(chosen: Array, wanted: Array | float) -> Points:
        solution = solver.solve_until(program, start, jnp.where(chosen, -wanted, jnp.inf), earlier)
        return select(chosen, Points.of(unit, solution), points)

    lowest = unfinished & (points.margin == networks.least(points.margin))
    points, unfinished = solved_on(lowest, jnp.inf), unfinished & ~lowest
    # Above this, even a rough solve of a unit would end above its network's least.
    least = networks.least(jnp.where(unfinished | jnp.isnan(points.margin), jnp.inf, points.margin))
    wanted = jnp.maximum((1 + 2 * ROUGH_SHARE) * least, clear)
    return solved_on(unfinished & (points.margin < wanted), wanted)


def _from_smaller(
    unit: UnitProgram,
    smaller: UnitProgram,
    assessment: Assessment,
    problem: Problem,
    solver: NativeSolver,
) -> Points:
    """A smaller program's points as points of the whole one."""
    early_stop = jnp.tile(jnp.array([_BOUND_ERROR, 0.0]), (len(smaller.start.x), 1))
    solution = solver.solve(smaller.program, smaller.start._replace(early_stop=early_stop))
    feasible = solver.holds_strictly(smaller.program, solution.x)
    x = problem.noise_model.with_all_multipliers(assessment, solution.x, unit.sample_multipliers)
    margin = jnp.where(feasible, Points.of(smaller, solution).margin, -jnp.inf)
    return Points(margin, x, jnp.full(len(x), jnp.inf))
