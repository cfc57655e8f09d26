"""A primal-dual interior-point method in pure JAX: HKM directions, Mehrotra's predictor-corrector.

The slack is always S = F(x) + shift·I, and the iteration drives the shift to zero. It follows the
central path Z S = μ I to the optimum, or down to μ = `barrier` if there is one: that point
minimises c'x − barrier·log det F(x). ddjax/native/interior_point.h is the same method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.numerics.arrays import select
from ddjax.sdp.cones import Constraints, Value, relative_gap
from ddjax.sdp.program import Program, Solution, Start

# Step lengths are found by bisection on this ladder with Cholesky tests, which cost far less than
# an eigenvalue. The step taken lies part of the way back to the rung below, off the boundary.
LADDER = np.array(
    [0, 1e-4, 0.004, 0.03, 0.12, 0.25, 0.4, 0.55, 0.68, 0.79, 0.87, 0.93, 0.97, 0.99, 0.998, 1.1]
)
BACK_OFF = 0.4
# Towards a point on the central path, each step lowers μ by at most this factor.
CENTRING_RATE = 0.2
# Rounding keeps Z S about 1e-13 away from μ I, however small μ is.
CENTRING_FLOOR = 1e-5
# Below this error, a step that raises it is rounding's doing and ends the iteration.
NEARLY_SOLVED = 1e-6
# The share by which the diagonal of the Schur complement is raised.
REGULARISATION = 3e-14
MOST_RAISES = 60


class _Iterate(NamedTuple):
    x: Float[Array, " variables"]
    shift: Float[Array, ""]
    Z: Value
    error: Float[Array, ""]


def solve(
    program: Program,
    start: Start,
    barrier: Float[Array, ""] | None,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Solve one program. Use vmap for a batch."""
    F = Constraints(program, reused=True)
    if barrier is None:
        start = move_inside(F(start.x), start)

    def unfinished(state: tuple[_Iterate, Array, Array]) -> Array:
        iterate, moved, iterations = state
        a, b = (0.0, 0.0) if start.early_stop is None else start.early_stop
        value = program.objective @ iterate.x
        enough = jnp.maximum(tolerance, (a + b * value) / (1 + jnp.abs(value)))
        return moved & (iterate.error > enough) & (iterations < max_iterations)

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        iterate, _, iterations = state
        following, moved = _step(F, program, barrier, iterate, start.mu, iterations == 0)
        return select(moved, following, iterate), moved, iterations + 1

    unset = F(start.x).scaled(0.0)
    first = (
        _Iterate(start.x, start.shift, unset, jnp.array(jnp.inf)),
        jnp.array(True),
        jnp.int32(0),
    )
    (x, _, Z, error), _, iterations = jax.lax.while_loop(unfinished, advance, first)
    return Solution(x, Z.blocks, Z.scalars, error, iterations)


def move_inside(value: Value, start: Start) -> Start:
    """Raise the shift and μ until S > μ/2."""

    def outside(state: tuple[Array, Array, Array]) -> Array:
        shift, mu, raises = state
        return ~value.shifted(shift - mu / 2).is_interior() & (raises < MOST_RAISES)

    def raised(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, mu, raises = state
        return shift + 3 * mu, 2 * mu, raises + 1

    shift, mu, _ = jax.lax.while_loop(outside, raised, (start.shift, start.mu, jnp.int32(0)))
    return start._replace(shift=shift, mu=mu)


def _step(
    F: Constraints,
    program: Program,
    barrier: Float[Array, ""] | None,
    iterate: _Iterate,
    first_mu: Float[Array, ""],
    is_first: Bool[Array, ""],
) -> tuple[_Iterate, Bool[Array, ""]]:
    """One step, and whether it could be taken."""
    x, shift, Z, _ = iterate
    c = program.objective
    S = F(x).shifted(shift)
    S_inverse = S.inverse()
    Z = select(is_first, S_inverse.scaled(first_mu), Z)
    W = F.schur_root(Z, S_inverse, REGULARISATION)
    to_feasible = (Z @ S_inverse).scaled(shift)

    def newton(target: Value) -> tuple[Array, Value, Value, Value]:
        """The step after which the dual is feasible and Z + dZ + Z dS S⁻¹ meets the target."""
        dx = (W @ (F.adjoint(target + to_feasible) - c)) @ W
        dS = F(dx, constant=0.0).shifted(-shift)
        relative = dS @ S_inverse
        return dx, dS, (target - Z @ relative).symmetric() - Z, relative

    mu = S.inner(Z) / program.layout.order
    if barrier is None:
        # Mehrotra's target: the further a step straight at the optimum gets, the lower the next μ.
        # It also makes up for that step's second-order term dZ dS S⁻¹.
        _, dS, dZ, relative = newton(S.scaled(0.0))
        primal, dual = jnp.minimum(jnp.asarray(LADDER)[_rungs((8, 4, 2), (S, dS), (Z, dZ))], 1.0)
        reached = S.inner(Z) + primal * dS.inner(Z) + dual * (S.inner(dZ) + primal * dS.inner(dZ))
        ratio = reached / S.inner(Z)
        target = S_inverse.scaled(jnp.clip(ratio, 0.0, 1.0) ** 1.5 * mu) - dZ @ relative
    else:
        target = S_inverse.scaled(jnp.maximum(CENTRING_RATE * mu, barrier))
    dx, dS, dZ, _ = newton(target)
    taken = np.minimum(LADDER - BACK_OFF * np.diff(LADDER, prepend=0.0), 1.0)
    primal, dual = jnp.asarray(taken)[_rungs((8, 4, 2, 1), (S, dS), (Z, dZ))]
    x, shift, S, Z = (
        x + primal * dx,
        (1 - primal) * shift,
        S + dS.scaled(primal),
        Z + dZ.scaled(dual),
    )

    distance = relative_gap(S, Z, c, x) if barrier is None else _off_path(S, Z, barrier)
    error = jnp.maximum(distance, jnp.maximum(F.dual_infeasibility(Z, c), shift))
    spoilt = (iterate.error < NEARLY_SOLVED) & (error > iterate.error)
    return _Iterate(x, shift, Z, error), (primal > 0) & (dual > 0) & ~spoilt


def _off_path(S: Value, Z: Value, barrier: Float[Array, ""]) -> Float[Array, ""]:
    deviation = (S @ Z).shifted(-barrier)
    return jnp.sqrt(jnp.abs(deviation.inner(deviation.transposed()))) / (barrier + CENTRING_FLOOR)


def _rungs(strides: tuple[int, ...], *rays: tuple[Value, Value]) -> Int[Array, " rays"]:
    """For each (X, dX), the highest rung at which X + step·dX is still positive definite."""

    def bisect(X: Value, dX: Value) -> Int[Array, ""]:
        def halve(rung: Array, stride: Array) -> tuple[Array, None]:
            inside = (X + dX.scaled(jnp.asarray(LADDER)[rung + stride])).is_interior()
            return rung + stride * inside, None

        return jax.lax.scan(halve, jnp.int32(0), jnp.int32(strides))[0]

    return jax.vmap(bisect)(*jax.tree.map(lambda *parts: jnp.stack(parts), *rays))
