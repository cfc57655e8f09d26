"""Implicit derivatives of one program's solution, from its optimality conditions.

Each rule is a smooth function of the program and of its solution, so it can be differentiated in
turn if the solution that it is given carries its own derivative. A failed program is replaced by a
harmless point before the rule is formed, and gets a derivative of zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.numerics.arrays import select
from ddjax.sdp.cones import Constraints, Value
from ddjax.sdp.interior_point import REGULARISATION
from ddjax.sdp.program import Program, Solution
from ddjax.sdp.solver import ACCEPTABLE


def value_gradient(program: Program, solution: Solution) -> Program:
    """The envelope theorem: the optimal value moves as the Lagrangian does at the solution."""
    point = (solution.x, Value(solution.duals, solution.scalar_duals), program)
    x, Z, program = _zero_unless(solution.error < ACCEPTABLE, point)

    def lagrangian(program: Program) -> Float[Array, ""]:
        return program.objective @ x - Constraints(program)(x).inner(Z)

    return jax.grad(lagrangian)(program)


def path_gradient(program: Program, barrier: Float[Array, ""], centre: Solution) -> Program:
    """The same on the central path, where the dual is barrier·F(x)⁻¹ and so moves with x."""
    program, x = _frozen_unless(centre.error < ACCEPTABLE, (program, centre.x))
    Z = Constraints(program)(x).inverse().scaled(barrier)
    return value_gradient(program, centre._replace(x=x, duals=Z.blocks, scalar_duals=Z.scalars))


def centre_change(
    program: Program,
    barrier: Float[Array, ""],
    solution: Solution,
    change: Program,
    barrier_change: Float[Array, ""],
) -> Float[Array, " variables"]:
    """A Newton step: the gradient of c'x / barrier − log det F(x) stays zero along the path."""
    program, x = _frozen_unless(solution.error < ACCEPTABLE, (program, solution.x))
    F = Constraints(program)
    S_inverse = F(x).inverse()
    W = F.schur_root(S_inverse, S_inverse, REGULARISATION)
    usable = (solution.error < ACCEPTABLE) & jnp.isfinite(W).all()
    x, S_inverse, W, program = _zero_unless(usable, (x, S_inverse, W, program))

    def gradient_terms(program: Program, barrier: Array) -> tuple[Array, Value]:
        F = Constraints(program)
        return program.objective / barrier - F.adjoint(S_inverse), F(x)

    primals = (program, jnp.where(usable, barrier, 1.0))
    _, (direct, dS) = jax.jvp(gradient_terms, primals, (change, barrier_change))
    return -(W @ (direct + Constraints(program).adjoint(S_inverse @ dS @ S_inverse))) @ W


def _zero_unless(usable: Array, tree: tuple) -> tuple:
    return select(usable, tree, jax.tree.map(jnp.zeros_like, tree))


def _frozen_unless(usable: Array, tree: tuple) -> tuple:
    """Keeps the NaN of a failed program from flowing back in reverse mode."""
    return select(usable, tree, jax.lax.stop_gradient(tree))
