"""The main job: from a recording to certified local gains."""

import dataclasses
import functools
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ddjax.arrays import in_tiles, over_axes, select
from ddjax.evidence.coupling import ends_agree
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import UnitData, groups
from ddjax.options import Options, takes_options
from ddjax.precision import in_float64
from ddjax.sdp.builder import Posed
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.sdp.solvers import SolverOptions, choose_solver
from ddjax.stages import stage
from ddjax.synthesis import certify
from ddjax.synthesis.assess import assess
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.groups import TILE, assemble, unit_views
from ddjax.synthesis.problem import UnitProblem, pose_units
from ddjax.synthesis.result import Design, Outcome
from ddjax.synthesis.shared_scale import with_shared_scale
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.specify import require_suited, specify
from ddjax.synthesis.status import Status
from ddjax.synthesis.verdict import POSED, is_among

# The returned point lies on the central path where the barrier weight is this share of the margin.
# It gives up at most one such weight for each eigenvalue that is active at the optimum.
BARRIER_SHARE = 0.02
# With a cost, the weight is chosen so that the point gives up at most this share of the optimum.
COST_SHARE = 0.005
# A rough solve ends when its error is this share of the margin.
ROUGH_SHARE = 0.01


@in_float64
@takes_options()
def design(
    recording: Recording,
    noise: ArrayLike | Noise | None = None,
    *,
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Design:
    """Design one gain for each unit, u = K x, with a certificate that the network is stable.

    Numbers broadcast against (*batch, units), and the result is differentiable in them and in the
    recording. A unit that cannot be certified gets a status that says why, and no gain.

    Leave alpha at 1 unless you have a reason: that value certifies the most noise. Another can give
    gentler gains or a lower cost, and `tune` finds the best one for what you care about.

    Args:
        recording: one network, or a batch of them.
        noise: a bound on the squared norm of one sample of a unit's noise, or a `Noise`.
        solver: "auto", "native", "jax" or "cvxpylayers", or `SolverOptions`.
        {options}

    Returns:
        A `Design`. Use its gains only if it is `certified`; printing it says why it is not.

    Raises:
        InputError: if an option is malformed, or the options have no proof together.
        UnavailableError: under jit, vmap or grad while JAX's float64 is off.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> result = ddjax.design(recording, noise=1e-4)
        >>> bool(result.certified), result.gains["unit1"].shape
        (True, (1, 2))
    """
    return synthesize(recording, specify(recording, noise, **options), solver)


@in_float64
def synthesize(
    recording: Recording,
    specification: Specification,
    solver: str | SolverOptions | Solver = "auto",
    *,
    smooth: bool = True,
    rough: bool = False,
) -> Design:
    """`design` for a ready specification.

    Without `smooth` the gain is that of the largest margin. That saves a solve and changes no
    status or margin, but the gain is then not unique and has no derivative. With `rough` as well, a
    feasible unit's solve ends as soon as its margin is known to about 1 %.
    """
    return synthesize_and_assess(recording, specification, solver, smooth=smooth, rough=rough)[0]


@in_float64
def synthesize_and_assess(
    recording: Recording,
    specification: Specification,
    solver: str | SolverOptions | Solver,
    *,
    smooth: bool,
    rough: bool,
) -> tuple[Design, list[Assessment] | None]:
    """With a confidence, also the sets that it speaks of, for each group of like units."""
    require_suited(recording, specification)
    chosen = choose_solver(solver)
    specification = with_shared_scale(recording, specification, chosen)
    run = _stored_outcome if chosen.exportable else _compiled_outcome
    outcome, assessments = run(recording, specification, chosen, smooth, rough and not smooth)
    design = Design.of(
        outcome,
        specification=specification,
        topology=recording.topology,
        sizes=recording.sizes,
        names=recording.names,
        solver=chosen.name,
    )
    return design, assessments


def _outcome(
    recording: Recording, specification: Specification, solver: Solver, smooth: bool, rough: bool
) -> tuple[Outcome, list[Assessment] | None]:
    def run(data: UnitData, own: Specification, sizes: Sizes) -> tuple[Outcome, Assessment]:
        found = assess(data, own, sizes, solver, rough)
        return _design_assessed(found, own, sizes, solver, smooth, rough), found

    like_units, neighbours = groups(recording), recording.topology.neighbours
    parts = []
    for group in like_units:
        views = unit_views(recording, specification, group)
        parts.append(in_tiles(functools.partial(run, sizes=group.sizes), TILE, *views))
    outcomes, assessments = map(list, zip(*parts, strict=True))
    shapes = (recording.batch_shape, neighbours.shape[-1], specification.memory)
    outcome = refuse_disagreeing_ends(assemble(outcomes, like_units, *shapes), neighbours)
    return outcome, None if specification.confidence is None else assessments


_stored_outcome = stage(_outcome, dynamic=2)
_compiled_outcome = jax.jit(_outcome, static_argnums=(2, 3, 4))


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
    return _design_assessed(found, specification, sizes, solver, smooth, rough)


def _design_assessed(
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
    return _conclude(found, specification, problem, -value, optimum.error, optimum.x, centre)


_towards_goal = jax.jit(jax.vmap(Posed.towards_goal))
_conclude = jax.jit(jax.vmap(certify.conclude))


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


@jax.jit
def refuse_disagreeing_ends(outcome: Outcome, neighbours: Array) -> Outcome:
    """The one step that looks at two units at once: both methods assume M = M'."""
    status, fit = outcome.status, outcome.fit
    neighbours = jnp.broadcast_to(neighbours, (*status.shape, neighbours.shape[-1]))
    agree = over_axes(ends_agree, status.ndim - 1)(fit.coupling, fit.coupling_radius, neighbours)
    refused = ~agree.all(axis=-1) & is_among(status, *POSED)
    return dataclasses.replace(
        certify.withheld(outcome, refused),
        status=jnp.where(refused, jnp.int32(Status.COUPLING_NOT_OF_ASSUMED_FORM.value), status),
        margin=jnp.where(refused, -jnp.inf, outcome.margin),
    )
