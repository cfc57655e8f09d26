"""The two interior-point solvers. They differ in who runs the iteration, and share derivatives."""

import abc
import dataclasses
import functools

import equinox as eqx
import jax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float

from ddjax.arrays import in_tiles
from ddjax.sdp import derivatives, interior_point, native
from ddjax.sdp.program import Program, Solution, Start
from ddjax.sdp.solver import Solver

# On a CPU the `jax` solver takes a batch in tiles of about this many matrix entries.
TILE_ENTRIES = 3000
# The dual, which is the value's derivative, is only as accurate as the root of the duality gap.
DERIVATIVE_TOLERANCE = 1e-10

Barrier = Float[Array, " batch"] | None


class InteriorPoint(Solver):
    tolerance: float = eqx.field(static=True, default=1e-8)
    max_iterations: int = eqx.field(static=True, default=80)

    traceable = True

    @abc.abstractmethod
    def iterate(self, program: Program, start: Start, barrier: Barrier) -> Solution:
        """Follow the central path down to `barrier`, or to the optimum if there is none."""

    def solve(self, program: Program, start: Start) -> Solution:
        program, start = jax.lax.stop_gradient((program, start))
        return self.iterate(program, start, None)

    def minimise(self, program: Program, start: Start) -> tuple[Float[Array, " batch"], Solution]:
        value, solution = _minimise(self, program, jax.lax.stop_gradient(start))
        return value, jax.lax.stop_gradient(solution)

    def centre(
        self, program: Program, start: Start, barrier: Float[Array, " batch"]
    ) -> Float[Array, "batch variables"]:
        solution = self.iterate(*jax.lax.stop_gradient((program, start, barrier)))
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

    def iterate(self, program: Program, start: Start, barrier: Barrier) -> Solution:
        return native.solve(program, start, barrier, self.tolerance, self.max_iterations)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimise(solver: InteriorPoint, program: Program, start: Start) -> tuple[Array, Solution]:
    solution = solver.solve(program, start)
    return (program.objective * solution.x).sum(axis=-1), solution


@_minimise.defjvp
def _minimise_jvp(solver: InteriorPoint, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    exacting = dataclasses.replace(solver, tolerance=min(solver.tolerance, DERIVATIVE_TOLERANCE))
    value, solution = _minimise(exacting, *primals)
    change = jax.vmap(derivatives.value_change)(primals[0], solution, tangents[0])
    return (value, solution), (change, zero_from_primal(solution))


@jax.custom_jvp
def _centre(
    program: Program, barrier: Array, solution: Solution
) -> Float[Array, "batch variables"]:
    return solution.x


@_centre.defjvp
def _centre_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _centre(*primals), jax.vmap(derivatives.centre_change)(*primals, *tangents[:2])
