"""A primal-dual interior-point method in pure JAX: HKM directions, Mehrotra's predictor-corrector.

The slack is always S = F(x) + shift·I, and the iteration drives the shift to zero. It follows the
central path Z S = μ I down to μ = `barrier`: to the optimum if that is zero, and otherwise to the
minimiser of c'x − barrier·log det F(x). ddjax/native/interior_point.h is the same method.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddjax.sdp.cones import Constraints, Value
from ddjax.sdp.program import Program, Solution, Start

# Step lengths are found by bisection on this ladder with Cholesky tests, which cost far less than
# an eigenvalue. The rung below the highest one that passes is taken, to keep off the boundary.
LADDER = np.array(
    [0, 0.002, 0.01, 0.04, 0.12, 0.25, 0.4, 0.55, 0.68, 0.79, 0.87, 0.93, 0.97, 0.99, 0.998, 1.1]
)
TAKEN = np.array([0, 0.001, *LADDER[1:-2], 1.0])
# Rounding keeps the Newton decrement above about 1e-13 / barrier.
CENTRING_FLOOR = 1e-5


class _Iterate(NamedTuple):
    x: Float[Array, " variables"]
    shift: Float[Array, ""]
    Z: Value


class _State(NamedTuple):
    current: _Iterate
    upcoming: _Iterate
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    stuck: Array


def solve(
    program: Program, start: Start, barrier: Float[Array, ""], tolerance: float, max_iterations: int
) -> Solution:
    """Solve one program. Use vmap for a batch."""
    F = Constraints(program)
    first = _Iterate(
        start.x, start.shift, F(start.x).shifted(start.shift).inverse().scaled(start.mu)
    )

    def unfinished(state: _State) -> Array:
        return (state.error > tolerance) & ~state.stuck & (state.iterations < max_iterations)

    def advance(state: _State) -> _State:
        error, upcoming, moved = _step(F, program, barrier, state.upcoming)
        return _State(state.upcoming, upcoming, error, state.iterations + 1, ~moved)

    state = _State(first, first, jnp.array(jnp.inf), jnp.int32(-1), jnp.array(False))
    (x, _, Z), _, error, iterations, _ = jax.lax.while_loop(unfinished, advance, state)
    return Solution(x, Z.blocks, Z.scalars, error, iterations)


def _step(
    F: Constraints, program: Program, barrier: Float[Array, ""], iterate: _Iterate
) -> tuple[Float[Array, ""], _Iterate, Array]:
    """The error of this iterate, the next iterate, and whether there is one."""
    x, shift, Z = iterate
    c, order = program.objective, program.layout.order
    S = F(x).shifted(shift)
    S_inverse = S.inverse()
    W = F.schur_root(Z, S_inverse)
    to_feasible = (Z @ S_inverse).scaled(shift)

    def newton(target: Value) -> tuple[Array, Array, Value, Value, Value]:
        """The step after which the dual is feasible and Z + dZ + Z dS S⁻¹ meets the target."""
        whitened = W @ (F.adjoint(target + to_feasible) - c)
        dx = whitened @ W
        dS = F(dx, constant=0.0).shifted(-shift)
        relative = dS @ S_inverse
        return whitened @ whitened, dx, dS, (target - Z @ relative).symmetric() - Z, relative

    decrement, _, dS, dZ, relative = newton(S_inverse.scaled(barrier))
    gap = S.inner(Z)
    primal, dual = jnp.minimum(jnp.asarray(LADDER)[_rungs((S, dS), (Z, dZ))], 1.0)
    predicted = (S + dS.scaled(primal)).inner(Z + dZ.scaled(dual))
    mu = _next_mu(gap / order, predicted / order, barrier)

    _, dx, dS, dZ, _ = newton(
        S_inverse.scaled(mu) - (dZ @ relative).scaled(primal * dual if DAMP else 1.0)
    )
    primal, dual = jnp.asarray(TAKEN)[_rungs((S, dS), (Z, dZ))]
    upcoming = _Iterate(x + primal * dx, (1 - primal) * shift, Z + dZ.scaled(dual))

    residual = jnp.abs(F.adjoint(Z) - c).max() / (1 + jnp.abs(c).max())
    to_optimum = jnp.maximum(gap / (1 + jnp.abs(c @ x)), residual)
    to_centre = jnp.sqrt(decrement * barrier) / (barrier + CENTRING_FLOOR)
    error = jnp.maximum(jnp.where(barrier > 0, to_centre, to_optimum), shift)
    return error, upcoming, (primal > 0) & (dual > 0)


DAMP = False
POWER = 2


def _next_mu(mu: Array, predicted: Array, barrier: Array) -> Array:
    """Mehrotra's rule: the further the predictor got, the less the corrector centres."""
    excess = jnp.maximum(mu - barrier, 0.0)
    progress = jnp.clip((predicted - barrier) / (excess + jnp.finfo(float).tiny), 0.0, 1.0)
    return barrier + progress**POWER * excess


def _rungs(*rays: tuple[Value, Value]) -> Int[Array, " rays"]:
    """For each (X, dX), the highest rung at which X + step·dX is still positive definite."""

    @functools.partial(jax.vmap, in_axes=(0, 0))
    def bisect(X: Value, dX: Value) -> Int[Array, ""]:
        def halve(rung: Array, stride: Array) -> tuple[Array, None]:
            inside = (X + dX.scaled(jnp.asarray(LADDER)[rung + stride])).is_interior()
            return rung + stride * inside, None

        return jax.lax.scan(halve, jnp.int32(0), np.array([8, 4, 2, 1], dtype=np.int32))[0]

    return bisect(*jax.tree.map(lambda *parts: jnp.stack(parts), *rays))
