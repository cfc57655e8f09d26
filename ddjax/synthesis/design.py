"""The main job: from a recording to certified local gains."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.arrays import in_tiles, over_axes, select
from ddjax.errors import InputError
from ddjax.evidence.coupling import ends_agree
from ddjax.evidence.recording import Recording
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.units import Group, UnitData, groups, per_unit, unit_data, unit_noise
from ddjax.precision import in_float64
from ddjax.sdp.program import Start
from ddjax.sdp.solver import Solver
from ddjax.sdp.solvers import choose_solver
from ddjax.stages import stage
from ddjax.synthesis import certify
from ddjax.synthesis.assessment import Assessment, assess
from ddjax.synthesis.padding import assemble
from ddjax.synthesis.problem import UnitProblem, pose
from ddjax.synthesis.result import Design, Status
from ddjax.synthesis.specification import Specification

# The returned point lies on the central path where the barrier weight is this share of the margin.
# It gives up at most one such weight for each eigenvalue that is active at the optimum.
BARRIER_SHARE = 0.02
# Units are designed in tiles of this many, which bounds the working memory.
TILE = 2048
# A rough solve ends when its error is this share of the margin, and a minimax fit when it is this
# share of the room within the bound.
ROUGH_SHARE, ROUGH_FIT_SHARE = 0.01, 0.04


@in_float64
def design(
    recording: Recording,
    noise: Any,
    *,
    coupling_noise: Any = None,
    method: str | None = None,
    alpha: Any = 1.0,
    noise_model: str = "energy",
    rate: Any = None,
    max_gain: Any = None,
    gain: Any = None,
    operating_point: str = "zero",
    solver: str = "auto",
) -> Design:
    """Design one gain for each unit, u = K x, with a certificate that the network is stable.

    Numbers broadcast against (*batch, units), and the result is differentiable in them and in the
    recording. A unit that cannot be certified gets a status that says why, and no gain.

    Args:
        recording: one network, or a batch of them.
        noise: a bound on the squared norm of one sample of a unit's noise, or a `Noise`.
        coupling_noise: the same for the noise on v. By default it is the level of `noise`.
        method: "diffusive" for v_i = Σ a_ij (y_j − y_i), or "general" for any symmetric coupling.
            The default is "diffusive" if every port has one channel.
        alpha: the parameter of "diffusive", one for each network.
        noise_model: "energy" if the bound holds on average over the recording, as in the paper, or
            "per-sample" if it holds at every step, which certifies more.
        rate: a bound to certify on the spectral radius of the closed-loop network.
        max_gain: a bound to certify on the spectral norm of each K.
        gain: gains to certify instead of designing them, shaped (*batch, units, m, n).
        operating_point: "zero", or "estimate" for signals around an unknown constant.
        solver: "auto", "native", "jax" or "cvxpylayers".
    """
    specification = specify(
        recording,
        noise,
        coupling_noise=coupling_noise,
        method=method,
        alpha=alpha,
        noise_model=noise_model,
        rate=rate,
        max_gain=max_gain,
        gain=gain,
        operating_point=operating_point,
    )
    return synthesize(recording, specification, solver)


def specify(
    recording: Recording,
    noise: Any,
    *,
    coupling_noise: Any = None,
    method: str | None = None,
    **options: Any,
) -> Specification:
    """The arguments of `design` as a Specification, with the defaults that depend on the data."""
    if not isinstance(recording, Recording):
        raise InputError(f"expected a Recording; got {type(recording).__name__}")
    if method is None:
        method = "diffusive" if recording.padded.p == 1 else "general"
    if coupling_noise is None:
        if getattr(noise, "weighting", None) is not None and recording.weights is None:
            raise InputError("a full Φ says nothing about the noise on v; give coupling_noise too")
        coupling_noise = getattr(noise, "level", noise)
    return Specification(noise, coupling_noise, method=method, **options)


@in_float64
def synthesize(
    recording: Recording,
    specification: Specification,
    solver: str | Solver = "auto",
    *,
    smooth: bool = True,
    rough: bool = False,
) -> Design:
    """`design` for a ready specification.

    Without `smooth` the gain is that of the largest margin. That saves a solve and changes no
    status or margin, but the gain is then not unique and has no derivative. With `rough` as well, a
    feasible unit's solve ends as soon as its margin is known to about 1 %.
    """
    chosen = solver_for(recording, specification, solver)
    run = _compiled_outcome if chosen.exportable else _outcome
    return Design(
        **run(recording, specification, chosen, smooth, rough and not smooth)._asdict(),
        specification=specification,
        topology=recording.topology,
        sizes=recording.sizes,
        names=recording.names,
        solver=chosen.name,
    )


def solver_for(recording: Recording, specification: Specification, solver: str | Solver) -> Solver:
    """The solver for these sizes. Raises if the specification does not suit the recording."""
    p = recording.padded.p
    if specification.method == "diffusive" and p != 1:
        raise InputError(f"the method diffusive needs ports of one channel, not {p}; use general")
    if specification.alpha.ndim and specification.alpha.shape[-1] != 1:
        raise InputError(
            "all units of a network share one alpha: give a number, or an array of shape "
            f"(*batch, 1); got shape {specification.alpha.shape}"
        )
    return choose_solver(solver)


def _outcome(
    recording: Recording, specification: Specification, solver: Solver, smooth: bool, rough: bool
) -> certify.Outcome:
    like_units = tuple(groups(recording))
    outcomes = []
    for group in like_units:
        run = functools.partial(
            design_units, sizes=group.sizes, solver=solver, smooth=smooth, rough=rough
        )
        views = unit_views(recording, specification, group)
        outcomes.append(in_tiles(run, TILE, *views) if solver.traceable else run(*views))
    return _network(outcomes, like_units, recording)


_compiled_outcome = stage(_outcome, dynamic=2)


def design_units(
    data: UnitData,
    specification: Specification,
    sizes: Sizes,
    solver: Solver,
    smooth: bool,
    rough: bool = False,
) -> certify.Outcome:
    """Design a batch of units of one size, each from its own view of the recording."""
    found = assess(data, specification, sizes, solver, ROUGH_FIT_SHARE * rough)
    problem = pose_units(found, specification, sizes)
    start = problem.start
    if rough:
        start = start._replace(leeway=jnp.tile(jnp.array([0.0, -ROUGH_SHARE]), (len(start.x), 1)))
    value, optimum = solver.minimise(problem.program, start)
    centre = None
    if smooth:
        centre = solver.centre(problem.program, *_towards_centre(problem, -value, optimum.x))
    return _conclude(found, specification, problem, -value, optimum.error, optimum.x, centre)


@functools.partial(jax.jit, static_argnums=2)
def unit_views(
    recording: Recording, specification: Specification, group: Group
) -> tuple[UnitData, Specification]:
    def spread(name: str, *own: int) -> Any:
        values = getattr(specification, name)
        return None if values is None else per_unit(name, values, recording, group, own)

    gain = spread("gain", group.padded.m, group.padded.n)
    own = dataclasses.replace(
        specification,
        noise=unit_noise(specification.noise, recording, group, local=True),
        coupling_noise=unit_noise(specification.coupling_noise, recording, group, local=False),
        alpha=spread("alpha"),
        rate=spread("rate"),
        max_gain=spread("max_gain"),
        gain=None if gain is None else gain[:, : group.sizes.m, : group.sizes.n],
    )
    return unit_data(recording, group), own


@functools.partial(jax.jit, static_argnums=2)
def pose_units(found: Assessment, specification: Specification, sizes: Sizes) -> UnitProblem:
    return jax.vmap(functools.partial(pose, sizes=sizes))(found, specification)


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
    x = problem.unknowns.margin.replace(optimum, margin - 4 * barrier)
    start = select(solved, Start(x, jnp.zeros(()), barrier), problem.start)
    return jax.lax.stop_gradient(start), barrier


@functools.partial(jax.jit, static_argnums=1)
def _network(
    outcomes: list[certify.Outcome], like_units: tuple[Group, ...], recording: Recording
) -> certify.Outcome:
    neighbours = recording.topology.neighbours
    outcome = assemble(outcomes, like_units, recording.batch_shape, neighbours.shape[-1])
    return refuse_disagreeing_ends(outcome, neighbours)


def refuse_disagreeing_ends(outcome: certify.Outcome, neighbours: Array) -> certify.Outcome:
    """The one step that looks at two units at once: both methods assume M = M'."""
    status, fit = outcome.status, outcome.fit
    neighbours = jnp.broadcast_to(neighbours, (*status.shape, neighbours.shape[-1]))
    agree = over_axes(ends_agree, status.ndim - 1)(fit.coupling, fit.coupling_radius, neighbours)
    posed = (status == Status.CERTIFIED.value) | (status == Status.INFEASIBLE.value)
    refused = ~agree.all(axis=-1) & (posed | (status == Status.SOLVER_FAILURE.value))
    gain, certificate = certify.withhold((outcome.gain, outcome.certificate), ~refused)
    return outcome._replace(
        status=jnp.where(refused, jnp.int32(Status.COUPLING_NOT_OF_ASSUMED_FORM.value), status),
        gain=gain,
        margin=jnp.where(refused, -jnp.inf, outcome.margin),
        certificate=certificate,
    )
