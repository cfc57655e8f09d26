"""The two interior-point solvers. They differ in who runs the iteration, and share derivatives."""

import abc
import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import in_tiles
from ddjax.numerics.orders import by_rule_only, first_order_only
from ddjax.sdp import derivatives, interior_point, native
from ddjax.sdp.cones import Constraints
from ddjax.sdp.program import Program, Solution, Start
from ddjax.sdp.solver import ACCEPTABLE, Solver

# On a CPU the `jax` solver takes a batch in tiles of about this many matrix entries.
TILE_ENTRIES = 3000
# The dual, which is the value's derivative, is only as accurate as the root of the duality gap.
DERIVATIVE_TOLERANCE = 1e-10
# Second derivatives are off by a multiple of this weight, and by rounding divided by it.
CURVATURE_BARRIER = 1e-8

Barrier = Float[Array, " batch"] | None


class InteriorPoint(Solver):
    tolerance: float = eqx.field(static=True, default=1e-8)
    max_iterations: int = eqx.field(static=True, default=80)

    @abc.abstractmethod
    def iterate(self, program: Program, start: Start, barrier: Barrier) -> Solution:
        """Follow the central path down to `barrier`, or to the optimum if there is none."""

    def solve(self, program: Program, start: Start) -> Solution:
        program, start = xp.stop_gradient((program, start))
        return self.iterate(program, start, None)

    def minimise(self, program: Program, start: Start) -> tuple[Float[Array, " batch"], Solution]:
        value, solution = _minimise(self, program, xp.stop_gradient(start))
        return value, xp.stop_gradient(solution)

    def centre(
        self, program: Program, start: Start, barrier: Float[Array, " batch"]
    ) -> Float[Array, "batch variables"]:
        solution = self.iterate(*xp.stop_gradient((program, start, barrier)))
        return _centre(program, barrier, solution)


class JaxSolver(InteriorPoint):
    """Pure JAX: any device, and the best choice for large blocks."""

    name = "jax"

    @eqx.filter_jit
    def iterate(self, program: Program, start: Start, barrier: Barrier) -> Solution:
        solve = functools.partial(
            interior_point.solve, tolerance=self.tolerance, max_iterations=self.max_iterations
        )
        order = program.layout.order
        tile = max(TILE_ENTRIES // order**2, 128 // order, 1)
        return in_tiles(jax.vmap(solve), tile, program, start, barrier)


class NativeSolver(InteriorPoint):
    """The C++ kernel: one program in each SIMD lane, on all cores of a CPU."""

    name = "native"
    runs_on_host = True

    def iterate(self, program: Program, start: Start, barrier: Barrier) -> Solution:
        return native.solve(program, start, barrier, self.tolerance, self.max_iterations)

    def solve_until(
        self,
        program: Program,
        start: Start,
        goal: Float[Array, " batch"],
        earlier: Solution | None = None,
    ) -> Solution:
        """Stop at the first feasible point with c'x ≤ goal. A goal of ∞ leaves its program out.

        From an `earlier` solution that has stopped so, the iteration goes on as if it never had.
        Only this solver gains by that, since the lane of a program that stops takes the next one.
        """
        program, start, goal, earlier = xp.stop_gradient((program, start, goal, earlier))
        limits = self.tolerance, self.max_iterations
        return native.solve(program, start, None, *limits, goal, earlier)

    def holds_strictly(self, program: Program, x: Float[Array, " variables"]) -> Bool[Array, ""]:
        return native.holds_strictly(program, x)


@functools.partial(xp.custom_jvp, nondiff_argnums=(0,))
def _minimise(solver: InteriorPoint, program: Program, start: Start) -> tuple[Array, Solution]:
    solution = solver.solve(program, start)
    return by_rule_only((program.objective * solution.x).sum(axis=-1), program), solution


@_minimise.defjvp
def _minimise_jvp(solver: InteriorPoint, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    exacting = dataclasses.replace(solver, tolerance=min(solver.tolerance, DERIVATIVE_TOLERANCE))
    value, solution = _minimise(exacting, *primals)
    gradient = _gradient(exacting, *primals, jax.lax.stop_gradient(solution))
    # Each order divides the rounding error by the barrier weight, which leaves nothing of a third.
    gradient = first_order_only(gradient, "a third derivative through a solver")
    terms = jax.tree.leaves(jax.tree.map(jnp.multiply, gradient, tangents[0]))
    change = sum(term.sum(axis=range(1, term.ndim)) for term in terms)
    return (value, solution), (change, zero_from_primal(solution))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(solver: InteriorPoint, program: Program, start: Start, optimum: Solution) -> Program:
    return by_rule_only(jax.vmap(derivatives.value_gradient)(program, optimum), program)


@_gradient.defjvp
def _gradient_jvp(
    solver: InteriorPoint, primals: tuple, tangents: tuple
) -> tuple[Program, Program]:
    """The value's curvature, taken on the central path just short of the optimum.

    The optimum itself need not be unique, and then has no derivative. The path has one. A solved
    program whose path is lost gets NaN.
    """
    program, start, optimum = jax.lax.stop_gradient(primals)
    barrier = CURVATURE_BARRIER * (1 + jnp.abs((program.objective * optimum.x).sum(axis=-1)))
    centre = solver.iterate(program, _inside(program, start), barrier)
    solved = optimum.error < ACCEPTABLE
    centre = centre._replace(error=jnp.where(solved, centre.error, jnp.inf))

    def on_path(program: Program) -> Program:
        x = _centre(program, barrier, centre)
        return jax.vmap(derivatives.path_gradient)(program, barrier, centre._replace(x=x))

    change = jax.jvp(on_path, (primals[0],), (tangents[0],))[1]
    lost = jnp.where(solved & ~(centre.error < ACCEPTABLE), jnp.nan, 1.0)
    return _gradient(solver, *primals), jax.tree.map(lambda leaf: (lost * leaf.T).T, change)


@jax.jit
@jax.vmap
def _inside(program: Program, start: Start) -> Start:
    return interior_point.move_inside(
        Constraints(program)(start.x), start._replace(early_stop=None)
    )


@xp.custom_jvp
def _centre(
    program: Program, barrier: Array, solution: Solution
) -> Float[Array, "batch variables"]:
    return by_rule_only(solution.x, (program, barrier))


@_centre.defjvp
def _centre_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    program, barrier, solution = primals
    x = _centre(*primals)
    moving = solution._replace(x=x)
    return x, jax.vmap(derivatives.centre_change)(program, barrier, moving, *tangents[:2])
