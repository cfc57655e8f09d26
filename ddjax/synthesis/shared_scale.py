"""Tune the scale and the alpha that a network's units share for the least cost, by gradient.

The sum of the units' costs is convex in the scale s and in s·alpha. An alpha above 1 gives nothing
that a larger s does not. Steps follow the sign of the gradient, and halve when that turns (Rprop).
They start from a power of two, so the result stays the same under a small change of the data, and a
derivative of the design holds it fixed rightly.

The bound is flat around its least, while the true cost still falls with s. So a last step raises s
a little, and is kept if the bound hardly notices.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import groups
from ddjax.numerics.arrays import in_tiles, select
from ddjax.numerics.precision import is_traced
from ddjax.numerics.stages import stage
from ddjax.sdp.builder import Posed
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.groups import TILE, unit_views
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.program import pose_units
from ddjax.synthesis.solve import assess

STEPS = 14
# For the logarithm of s·alpha to the base 2, and for alpha.
_FIRST_STEPS = (2.0, 0.1)
_GROWTH = 1.3
_LEAST_ALPHA = 0.05
# The first guess makes the scaled noise this large.
_FIRST_NOISE = 0.1
# The last step, in the logarithm of s, and the share by which it may raise the bound.
_LAST_STEP, _GIVEN_UP = 0.2, 0.01


class _Descent(NamedTuple):
    point: Float[Array, "networks 2"]
    step: Float[Array, "networks 2"]
    sign: Float[Array, "networks 2"]
    best: Float[Array, "networks 2"]
    least: Float[Array, " networks"]


def with_shared_scale(recording: Recording, problem: Problem, solver: Solver) -> Problem:
    """The problem as it is, unless it has weights and leaves their scale open."""
    if not problem.has_open_scale:
        return problem
    run = _long_descent if recording.batch_shape else _quick_descent
    given = (recording, problem)
    scale, alpha = run(*(jax.lax.stop_gradient(given) if is_traced(given) else given), solver)
    return problem.replace(
        cost_scale=scale, alpha=alpha if problem.has_alpha else problem.method.alpha
    )


def _descend(recording: Recording, problem: Problem, solver: Solver) -> tuple[Array, Array]:
    batch, free = recording.batch_shape, problem.has_alpha
    shape, problem = (*batch, 1) if batch else (), problem.replace(cost_scale=1.0)
    first_alpha = jnp.broadcast_to(problem.method.alpha, (*batch, 1)).reshape(-1)
    networks, units = len(first_alpha), []
    for group in groups(recording):
        data, by_unit = unit_views(recording, problem, group)
        run = functools.partial(assess, sizes=group.sizes, solver=solver)
        assessment = in_tiles(run, TILE, data, by_unit)
        units.append((assessment, by_unit, group.sizes))

    def by_network(values: list[Array]) -> Array:
        return jnp.concatenate([part.reshape(networks, -1, *part.shape[1:]) for part in values], 1)

    def advance(state: _Descent, is_last: Bool[Array, ""]) -> tuple[_Descent, None]:
        beyond = state.best.at[:, 0].add(_LAST_STEP)
        last = state._replace(point=beyond, least=state.least * (1 + _GIVEN_UP))
        state, results = select(is_last, last, state), []
        for assessment, by_unit, sizes in units:
            points = jnp.repeat(state.point, len(assessment.valid) // networks, axis=0)
            run = functools.partial(_costs, sizes=sizes, solver=solver, free=free)
            results.append(in_tiles(run, TILE, assessment, by_unit, points))
        cost, slope, feasible = (by_network(list(part)) for part in zip(*results, strict=True))
        return _step(state, cost.sum(axis=1), slope.sum(axis=1), feasible.all(axis=1)), None

    noise = by_network([pose_units(*unit).noise * unit[0].accepted for unit in units]).max(axis=1)
    level = jnp.round(jnp.log2(jnp.where(noise > 0, noise / _FIRST_NOISE, 1.0)))
    point = jnp.stack(
        [level, jnp.clip(first_alpha, _LEAST_ALPHA, 1.0) if free else 0 * level + 1], 1
    )
    steps = jnp.tile(jnp.array(_FIRST_STEPS) * jnp.array([1, free]), (networks, 1))
    start = _Descent(point, steps, jnp.zeros_like(point), point, jnp.full(networks, jnp.inf))
    is_last = jnp.arange(STEPS + 1) == STEPS
    if is_traced(start):
        end = jax.lax.scan(advance, start, is_last)[0]
    else:
        end = functools.reduce(lambda state, last: advance(state, last)[0], is_last, start)
    level, alpha = end.best.T
    return (2**level / alpha).reshape(shape), alpha.reshape(shape)


_long_descent = stage(_descend, dynamic=2)
_quick_descent = stage(_descend, dynamic=2, quick=True)


def _costs(
    assessment: Assessment,
    problem: Problem,
    points: Float[Array, "units 2"],
    sizes: Sizes,
    solver: Solver,
    free: bool,
) -> tuple[Float[Array, " units"], Float[Array, "units 2"], Bool[Array, " units"]]:
    """Each unit's cost, its gradient, and whether it has one. A refused unit counts for nothing."""

    def total(points: Array) -> tuple[Array, tuple[Array, Array]]:
        level, alpha = points.T
        # At the kink of alpha = 1 the slope that matters is that from below.
        alpha = alpha * (1 - 1e-9) if free else problem.method.alpha
        posed = pose_units(
            assessment, problem.replace(cost_scale=2**level / points[:, 1], alpha=alpha), sizes
        ).posed
        widest = solver.solve(posed.program, posed.start.roughly(0.1))
        value, best = solver.minimise(*jax.vmap(Posed.towards_goal)(posed, widest.x[:, 0]))
        feasible = (widest.x[:, 0] > 0) & (best.error < ACCEPTABLE)
        cost = jnp.where(feasible & assessment.accepted, value * posed.goal_size, 0.0)
        return cost.sum(), (cost, feasible | ~assessment.accepted)

    slope, (cost, feasible) = jax.grad(total, has_aux=True)(points)
    return cost, jnp.nan_to_num(slope), feasible


def _step(state: _Descent, cost: Array, slope: Array, feasible: Array) -> _Descent:
    """Where a unit is infeasible, both numbers rise: that leads towards plain stability."""
    better = feasible & (cost < state.least)
    best = select(better | jnp.isinf(state.least), state.point, state.best)
    sign = jnp.where(feasible[:, None], jnp.sign(slope), -1.0)
    turned = sign * state.sign
    step = state.step * jnp.where(turned < 0, 0.5, jnp.where(turned > 0, _GROWTH, 1.0))
    step = jnp.minimum(step, 2 * jnp.array(_FIRST_STEPS))
    level, alpha = (state.point - sign * step).T
    point = jnp.stack([level, jnp.clip(alpha, _LEAST_ALPHA, 1.0)], axis=1)
    return _Descent(point, step, sign, best, jnp.where(better, cost, state.least))
