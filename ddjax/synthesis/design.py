"""The main job: from a recording to certified local gains."""

import functools
import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import UnitData, groups
from ddjax.noise_bound import Noise
from ddjax.numerics.arrays import AnyArray, in_tiles
from ddjax.numerics.precision import in_float64
from ddjax.numerics.stages import stage
from ddjax.options import Options, takes_options
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.solver import Solver
from ddjax.synthesis import one_network
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.certify import refuse_disagreeing_ends
from ddjax.synthesis.check import checked
from ddjax.synthesis.groups import TILE, assemble, unit_views
from ddjax.synthesis.keywords import require_suited, specify
from ddjax.synthesis.measured import network as measured
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.shared_scale import with_shared_scale
from ddjax.synthesis.solve import assess, design_assessed
from ddjax.synthesis.weakest import Networks


@in_float64
@takes_options()
def design(
    recording: Recording,
    noise: ArrayLike | Noise | str | None = None,
    *,
    solver: str | SolverOptions = "auto",
    check: bool | None = None,
    **options: Unpack[Options],
) -> Design:
    """Design one gain for each unit, u = K x, with a certificate that the network is stable.

    Numbers broadcast against (*batch, units), and the result is differentiable in them and in the
    recording. A unit that cannot be certified gets a status that says why, and no gain.

    Leave alpha at 1 unless you have a reason: that value certifies the most noise. Another can give
    gentler gains or a lower cost, and `tune` finds the best one for what you care about.

    Args:
        recording: one network, or a batch of them.
        noise: a bound on the squared norm of one sample of a unit's noise, or a `Noise`. With
            "estimate", x is whatever was measured, v is not needed, and the law gets filters.
        solver: "auto", "native", "jax" or "cvxpylayers", or `SolverOptions`.
        check: whether to hold the law against the log, as `ddjax.check` does, and withdraw the
            certificates that it refutes. By default that is done for one network outside jit, vmap
            and grad. A batch is checked only if you ask.
        {options}

    Returns:
        A `Design`. Use its gains only if it is `certified`; printing it says why it is not.

    Raises:
        InputError: if an option is malformed, or the options have no proof together.
        UnavailableError: under jit, vmap or grad while JAX's float64 is off, or with `check=True`.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> result = ddjax.design(recording, noise=1e-4)
        >>> bool(result.certified), result.gains["unit1"].shape
        (True, (1, 2))
    """
    certified = synthesize(recording, specify(recording, noise, **options), solver)
    return checked(certified, recording, check)


@in_float64
def synthesize(
    recording: Recording,
    problem: Problem,
    solver: str | SolverOptions | Solver = "auto",
    *,
    smooth: bool = True,
    rough: bool = False,
) -> Design:
    """`design` for a ready problem.

    Without `smooth` the gain is that of the largest margin. That saves a solve and changes no
    status or margin, but the gain is then not unique and has no derivative. With `rough` as well, a
    positive margin is only a lower bound, and a network's least is within about 1 %.
    """
    return synthesize_and_assess(recording, problem, solver, smooth=smooth, rough=rough)[0]


@in_float64
def synthesize_and_assess(
    recording: Recording,
    problem: Problem,
    solver: str | SolverOptions | Solver,
    *,
    smooth: bool,
    rough: bool,
) -> tuple[Design, list[Assessment] | None]:
    """For a batch with a confidence, also the sets that it speaks of, by group of like units."""
    require_suited(recording, problem)
    chosen = choose_solver(solver)
    problem = with_shared_scale(recording, problem, chosen)
    if problem.is_measured:
        outcome, assessments = measured.outcome(recording, problem, chosen), None
    elif one_network.suits(recording, problem, chosen):
        outcome, assessments = one_network.outcome(recording, problem, chosen, smooth), None
    else:
        outcome, assessments = _outcome(recording, problem, chosen, smooth, rough and not smooth)
    design = Design.of(
        outcome,
        specification=problem.specification,
        topology=recording.topology,
        sizes=recording.sizes,
        names=recording.names,
        solver=chosen.name,
    )
    return design, assessments


@functools.partial(stage, dynamic=2)
def _outcome(
    recording: Recording, problem: Problem, solver: Solver, smooth: bool, rough: bool
) -> tuple[Outcome, list[Assessment] | None]:
    total = math.prod(recording.batch_shape)

    def run(
        data: UnitData, by_unit: Problem, network: AnyArray, sizes: Sizes
    ) -> tuple[Outcome, Assessment]:
        assessment = assess(data, by_unit, sizes, solver, rough)
        rough_in = Networks(network, total) if rough else None
        return design_assessed(assessment, by_unit, sizes, solver, smooth, rough_in), assessment

    like_units, neighbours = groups(recording), recording.topology.neighbours
    parts = []
    for group in like_units:
        data, by_unit = unit_views(recording, problem, group)
        views = data, by_unit, np.repeat(np.arange(total), len(data.degree) // total)
        parts.append(in_tiles(functools.partial(run, sizes=group.sizes), TILE, *views))
    outcomes, assessments = map(list, zip(*parts, strict=True))
    shapes = (recording.batch_shape, neighbours.shape[-1], problem.form.law_states)
    outcome = refuse_disagreeing_ends(assemble(outcomes, like_units, *shapes), neighbours)
    return outcome, None if problem.noise_model.confidence is None else assessments
