"""The way of a batch of like units with like predictors: a fixed number of convex steps.

The first steps let the law see the filters of its neighbours' outputs as well. That is convex, and
no law can do better. The later ones take that sight away and mend what it costs. The last one tries
the finite-sample set. Each ends on the central path, so the gain is smooth in all that it is given.
"""

import functools

import jax
import numpy as np
from jaxtyping import Bool, Float

from ddjax.evidence.predictor import Predictor
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, select
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.synthesis.measured.certify import Round, conclude
from ddjax.synthesis.measured.loop import Loop, loop_of, state_widths
from ddjax.synthesis.measured.program import Iterate, advance, first_iterate, is_finite, pose
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem

SIGHTED_STEPS = 2
# The caution of each later step. P moves first, and then the gain.
CAUTIONS = (30.0, 3.0, 3.0)
# A step's point gives up at most this share of its largest t.
BARRIER_SHARE = 0.1


def design_units(predictor: Predictor, problem: Problem, solver: Solver) -> Outcome:
    """All arguments have the units along their first axis."""
    return design_with_costs(predictor, problem, solver)[0]


def design_with_costs(
    predictor: Predictor, problem: Problem, solver: Solver
) -> tuple[Outcome, Float[AnyArray, " units"]]:
    """Also the least bound on each unit's cost that its last step with the asymptotic set found."""
    widths = state_widths(predictor, problem)
    is_given, seen = problem.targets.gain is not None, sum(widths[:-1])
    predictor, problem, loop, last, started = xp.vmap(_prepare)(predictor, problem)

    def steps(last: Iterate, plan: list[tuple[float, bool]], free: int) -> tuple[Iterate, Round]:
        def step(last: Iterate, settings: AnyArray) -> tuple[Iterate, Round]:
            spread = xp.where(settings[1] > 0, predictor.finite, predictor.asymptotic)
            ended = _step(loop, last, spread, xp.full(len(spread), settings[0]), free, solver)
            return ended.iterate, ended

        return xp.scan(step, last, np.array(plan, float))

    if is_given:
        plan = [(1.0, False)] * SIGHTED_STEPS
    else:
        last, rounds = steps(last, [(1.0, False)] * SIGHTED_STEPS, sum(widths))
        plan = [(caution, False) for caution in CAUTIONS[:-1]]
    if xp.is_on_host() and not is_given and (rounds.widest[-1] < 0).all():
        started, ends = started & False, (-1, -1)  # which saves a search most of its time
    else:
        rounds, ends = (
            steps(last, [*plan, (CAUTIONS[-1], True)], seen * (not is_given))[1],
            (-2, -1),
        )
    asymptotic, finite = (jax.tree.map(lambda leaf, k=k: leaf[k], rounds) for k in ends)
    outcome = xp.vmap(conclude)(predictor, problem, loop, started, asymptotic, finite)
    return outcome, asymptotic.cost * loop.cost_scale


def _prepare(
    predictor: Predictor, problem: Problem
) -> tuple[Predictor, Problem, Loop, Iterate, Bool[AnyArray, ""]]:
    """A unit without a first iterate goes on with a harmless loop, whose derivatives are finite."""
    problem, valid = problem.sanitized()
    if problem.form.integral:
        valid &= predictor.outputs.any(axis=1).all()
    has_finite = predictor.has_finite & problem.estimated.is_independent
    predictor = predictor._replace(valid=predictor.valid & valid, has_finite=has_finite)
    loop, given = loop_of(predictor, problem), problem.targets.gain
    (N, width), seen = loop.following.shape, sum(state_widths(predictor, problem)[:-1])
    if given is not None:
        given = xp.pad(given, ((0, 0), (0, N - given.shape[1])))
    first = first_iterate(xp.stop_gradient(loop), seen, xp.stop_gradient(given))
    started = predictor.excited & is_finite(first)
    if xp.is_on_host():
        return predictor, problem, loop, first, started
    harmless = loop._replace(following=np.eye(N, width) / 2, rate=xp.ones(()))
    loop = select(started, loop, harmless)
    given = None if given is None else xp.where(started, given, 0.0)
    return predictor, problem, loop, first_iterate(loop, seen, given), started


def _step(
    loop: Loop,
    last: Iterate,
    spread: Float[AnyArray, "units n n"],
    caution: Float[AnyArray, " units"],
    free: int,
    solver: Solver,
) -> Round:
    step = xp.vmap(functools.partial(pose, free=free))(loop, last, spread, caution)
    value, optimum = solver.minimise(step.program, step.start)
    solved = xp.isfinite(value) & xp.isfinite(optimum.x).all(axis=1)
    size = xp.sqrt(xp.where(solved, value, 1.0) ** 2 + 1e-12)
    barrier = BARRIER_SHARE * size / step.program.layout.order
    near = select(solved, Start(optimum.x, barrier, 30 * barrier), step.start)
    x = solver.centre(step.program, xp.stop_gradient(near), barrier)
    following = xp.vmap(advance)(loop, last, step, x)
    return Round(following, -value, optimum.error, step.unit_cost / size)
