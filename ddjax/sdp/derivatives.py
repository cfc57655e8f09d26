"""Implicit derivatives of one program's solution, from its optimality conditions.

Both rules are linear in the change of the program, so JAX transposes them for reverse mode. A
failed program is replaced by a harmless point before the rule is formed, and gets a derivative of
zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.arrays import select
from ddjax.sdp.cones import Constraints, Value
from ddjax.sdp.program import Program, Solution
from ddjax.sdp.solver import ACCEPTABLE


def value_change(program: Program, solution: Solution, change: Program) -> Float[Array, ""]:
    """The envelope theorem: the optimal value moves as the Lagrangian does at the solution."""
    point = (solution.x, Value(solution.duals, solution.scalar_duals), program)
    x, Z, program = _zero_unless(solution.error < ACCEPTABLE, point)

    def lagrangian(program: Program) -> Float[Array, ""]:
        return program.objective @ x - Constraints(program)(x).inner(Z)

    return jax.jvp(lagrangian, (program,), (change,))[1]


def centre_change(
    program: Program,
    barrier: Float[Array, ""],
    solution: Solution,
    change: Program,
    barrier_change: Float[Array, ""],
) -> Float[Array, " variables"]:
    """A Newton step: the gradient of c'x / barrier − log det F(x) stays zero along the path."""
    F = Constraints(program)
    S_inverse = F(solution.x).inverse()
    W = F.schur_root(S_inverse, S_inverse)
    usable = (solution.error < ACCEPTABLE) & jnp.isfinite(W).all()
    x, S_inverse, W, program = _zero_unless(usable, (solution.x, S_inverse, W, program))

    def gradient_terms(program: Program, barrier: Array) -> tuple[Array, Value]:
        F = Constraints(program)
        return program.objective / barrier - F.adjoint(S_inverse), F(x)

    primals = (program, jnp.where(usable, barrier, 1.0))
    _, (direct, dS) = jax.jvp(gradient_terms, primals, (change, barrier_change))
    return -(W @ (direct + Constraints(program).adjoint(S_inverse @ dS @ S_inverse))) @ W


def _zero_unless(usable: Array, tree: tuple) -> tuple:
    return select(usable, tree, jax.tree.map(jnp.zeros_like, tree))
