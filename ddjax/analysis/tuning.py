"""Tune each network's alpha or its filters' pole by gradient, and certify the result afresh."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from ddjax.analysis.cost import QuadraticCost, require_whole_state
from ddjax.analysis.limits import sought_limits, tighten
from ddjax.analysis.objectives import Objective, OfCostBound, OfDesign, OfLimit, Score, scout
from ddjax.analysis.parameters import Parameter
from ddjax.analysis.quantities import PROMISED, noise_quantity
from ddjax.analysis.search import for_all_units, noise_search
from ddjax.errors import InputError, UnavailableError, require_choice
from ddjax.evidence.recording import Recording
from ddjax.noise_bound import Noise
from ddjax.numerics.arrays import AnyArray, as_floats, select
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.options import ESTIMATE, SEARCHES, Options, takes_options
from ddjax.sdp.choice import SolverOptions
from ddjax.synthesis.check import checked
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.measured.search import POLES
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import POSED, Status, is_among
from ddjax.text import spelled

if TYPE_CHECKING:
    import optax

OBJECTIVES = ("noise", "cost", "rate", "gain")
STEPS = 14
# The default optimiser's steps shrink by this factor. Above 1/2 they can undo any overshoot.
_DECAY = 0.65
# The option whose limit an objective is.
_LIMITS = {"rate": "rate", "gain": "max_gain"}

Progress = Callable[[Float[AnyArray, "*batch"], Float[AnyArray, "*batch"]], None]


class Tuning(NamedTuple):
    """The outcome for each network. With an estimated noise, each alpha is the filters' pole.

    Attributes:
        design: made afresh at the best alpha, and at the bound, rate or gain limit that was found.
        alpha: that alpha.
        value: the objective of that design, or NaN where it is not certified. Where units have
            unlike noise bounds, it is the highest of them.
        alphas, values: the path, from the start on. A value is NaN where there is none.
        start: the design at the first alpha and the stated bounds, to compare with. It is not
            checked against the log. With an estimated noise it is what `design` gives.
        objective: what `landscape` evaluates.
    """

    design: Design
    alpha: Float[AnyArray, "*batch"]
    value: Float[AnyArray, "*batch"]
    alphas: Float[AnyArray, "steps *batch"]
    values: Float[AnyArray, "steps *batch"]
    start: Design
    objective: Objective

    @in_float64
    def landscape(self, alphas: ArrayLike) -> Float[AnyArray, "points *batch"]:
        """The objective at each of these alphas."""
        points = (jnp.full(self.alpha.shape, alpha, float) for alpha in as_floats(alphas))
        return jnp.stack([self.objective.scorer(alpha)(alpha).value for alpha in points])


class _Visit(NamedTuple):
    alpha: Float[Array, "*batch"]
    score: Score


@in_float64
@takes_options()
def tune(
    recording: Recording,
    noise: ArrayLike | Noise | str | None = None,
    objective: str | Callable[[Design], ArrayLike] = "noise",
    *,
    raised: str = "both",
    steps: int = STEPS,
    optimizer: "optax.GradientTransformation | None" = None,
    progress: Progress | None = None,
    solver: str | SolverOptions = "cvxpylayers",
    check: bool | None = None,
    **options: Unpack[Options],
) -> Tuning:
    """Tune the alpha that a network's units share. Each network of a batch gets its own.

    A stated noise bound is never lowered, and one that the data contradict is refused. `alpha` is
    the start. The rate "fastest" and the max_gain "gentlest" are found at the first certified
    alpha, and then held.

    With the noise "estimate", one `filter_pole` for all units is tuned in its place. The objective
    is then "cost", for the bound that the design itself minimises, or a function. Unless they are
    given, the longest `memory` and the median pole of a first design are taken. The result's
    confidence is asymptotic, since a finite-sample one covers no pole that was fitted to the log.

    Args:
        recording, noise, check: as in `design`.
        objective: "noise" for the largest certified bound, "rate" for the fastest rate, "gain" for
            the gentlest gain, "cost" for `QuadraticCost()`, or a differentiable function to
            minimise, which takes a `Design` and returns one number for each network.
        raised: the bounds that "noise" raises, as in `largest_noise`.
        steps: how many alphas to try. An infeasible start may take as many again.
        optimizer: an optax optimiser, which moves arsinh(alpha), or −log(1 − pole). The default
            takes shrinking steps against the gradient's sign, since the best is often at a kink.
        progress: is called with each step's alpha and value.
        solver: "native" is much faster, above all for large batches. With an estimated noise,
            cvxpylayers makes only the final design, and even that can take minutes.
        {options}

    Returns:
        A `Tuning`, whose `design` is certified afresh at the best alpha.

    Raises:
        InputError: if an option is malformed, or does not go with the objective.
        UnavailableError: under jit, vmap or grad. Pass batch axes instead.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> tuning = ddjax.tune(recording, 1e-4, alpha=0.3, solver="auto")
        >>> round(float(tuning.alpha), 1)
        1.0
    """
    if is_traced((recording, noise, options)):
        raise UnavailableError("tune cannot run under jit, vmap or grad; pass batch axes instead")
    if steps < 1:
        raise InputError(f"tuning needs at least one step; got {steps}")
    sought, rest = sought_limits(options)
    problem = specify(recording, noise, **rest)
    if problem.is_measured:
        _check_pole_tuning(objective, recording, problem, raised)
        problem = tighten(recording, problem, scout(solver), sought)
    else:
        problem = _for_each_network(recording, problem)
        _check_objective(objective, recording, problem, raised, sought)
    first = synthesize(recording, problem, scout(solver) if problem.is_measured else solver)
    # Another pole may well fit a log that contradicts the first.
    accepted = (*POSED, *[Status.NOISE_BOUND_CONTRADICTED] * problem.is_measured)
    posed = is_among(first.status, *accepted).all(axis=-1)
    movable = posed & (Parameter.of(problem).exists and not problem.has_open_scale)

    path: list[tuple[Array, Array]] = []

    def note(alpha: Array, value: Array) -> None:
        path.append((alpha, jnp.where(posed, value, jnp.nan)))
        if progress is not None:
            progress(*path[-1])

    if problem.is_measured:
        problem, alpha = _one_predictor(problem, first)
        goal = _objective(objective, raised, recording, problem, solver)
        alpha = _certified_pole(goal, alpha, movable, note)
    else:
        alpha, lost = problem.method.alpha.reshape(posed.shape), movable & ~first.certified
        if lost.any() and (objective != "noise" or sought):
            # An infeasible unit's margin is a poor guide, so the largest noise bound leads the way.
            guide = OfLimit(noise_quantity(recording, problem, "both"), recording, problem, solver)
            for visit, best in _descend(guide, alpha, lost, steps, optimizer):
                alpha = best.alpha
                if (best.score.feasible | ~lost).all():
                    break
                note(visit.alpha, jnp.full(alpha.shape, jnp.nan))
        problem = tighten(recording, problem.replace(alpha=for_all_units(alpha)), solver, sought)
        goal = _objective(objective, raised, recording, problem, solver)
    for visit, best in _descend(goal, alpha, movable, steps, optimizer):
        alpha = best.alpha
        note(visit.alpha, visit.score.value)
    design, value = goal.conclude(alpha, posed)
    design = checked(design, recording, check)
    value = jnp.where(design.check.refuted, jnp.nan, value)
    alphas, values = map(jnp.stack, zip(*path, strict=True))
    return Tuning(design, alpha, value, alphas, values, first, goal)


def _for_each_network(recording: Recording, problem: Problem) -> Problem:
    """With an alpha and bounds of each network's own, so the first design compiles for the last."""
    ones = for_all_units(jnp.ones(recording.batch_shape))
    alpha = problem.method.alpha
    _require_one_start("alpha", alpha, recording)
    noise_search(recording, problem, "both", "auto")
    local, coupling = problem.noise_model.noise, problem.noise_model.coupling_noise
    return problem.replace(
        alpha=(alpha * ones).reshape(ones.shape),
        noise=local.with_level(local.level * ones),
        coupling_noise=coupling.with_level(coupling.level * ones),
    )


def _require_one_start(name: str, start: AnyArray, recording: Recording) -> None:
    shape = for_all_units(np.ones(recording.batch_shape)).shape
    if start.shape not in ((), (1,), shape):
        raise InputError(
            f"give one start for {name}, or one for each network with shape {shape}; "
            f"got shape {start.shape}"
        )


def _check_pole_tuning(objective: Any, recording: Recording, problem: Problem, raised: str) -> None:
    model, estimate = problem.estimated, spelled("noise", ESTIMATE)
    if isinstance(objective, QuadraticCost):
        require_whole_state(problem)
    if not callable(objective) and objective != "cost":
        require_choice("objective", objective, OBJECTIVES)
        raise InputError(
            f"{estimate} does not go with {spelled('objective', objective)}; it has the filters' "
            f"pole tuned for {spelled('objective', 'cost')}, or in Python for a function"
        )
    if raised != "both":
        raise InputError(f"with {estimate} there is no bound to raise")
    if model.memory == 0:
        raise InputError(
            f"with {spelled('memory', 0)} there is no filter whose pole could be tuned"
        )
    if problem.targets.gain is not None:
        raise InputError(f"with {estimate}, tune does not go with a given {spelled('gain')}")
    if model.filter_pole is not None:
        _require_one_start("filter_pole", model.filter_pole, recording)


def _one_predictor(problem: Problem, first: Design) -> tuple[Problem, Float[Array, "*batch"]]:
    """With one memory for all, and the pole to start from. What is open follows the design."""
    model, chosen, shape = problem.estimated, first.certificate.predictor, first.certified.shape
    assert chosen is not None
    if model.filter_pole is None:
        poles = np.ma.masked_where(np.asarray(chosen.stages) == 0, chosen.pole)
        start = np.ma.filled(np.ma.median(poles, axis=-1), np.median(POLES))
    else:
        start = np.reshape(model.filter_pole * for_all_units(np.ones(shape)), shape)
    # A first design without any law tells nothing.
    memory = model.memory or int(chosen.stages.max()) or (1 if first.certified.any() else 2)
    return problem.replace(memory=memory), jnp.asarray(start, float)


def _certified_pole(goal: Objective, pole: Array, movable: Array, note: Progress) -> Array:
    """An infeasible pole has no gradient, so the usual ones are tried, from the middle outwards."""
    others = sorted(POLES, key=lambda other: abs(other - np.median(POLES)))
    for other in others:
        lost = movable & ~_score_and_slope(goal, pole, movable)[0].feasible
        if not lost.any():
            break
        note(pole, jnp.full(pole.shape, jnp.nan))
        pole = jnp.where(lost, other, pole)
    return pole


def _check_objective(
    objective: Any,
    recording: Recording,
    problem: Problem,
    raised: str,
    sought: tuple[str, ...],
) -> None:
    if not callable(objective):
        require_choice("objective", objective, OBJECTIVES)
    noise_quantity(recording, problem, raised)
    if raised != "both" and objective != "noise":
        raise InputError("only the objective noise raises a bound")
    limit = _LIMITS.get(objective) if isinstance(objective, str) else None
    if limit and (limit in sought or any(one.name == limit for one in problem.requirements)):
        raise InputError(
            f"the objective {objective} finds the {SEARCHES[limit][0]} {objective} itself; "
            f"give no {limit}"
        )


def _objective(
    objective: Any, raised: str, recording: Recording, problem: Problem, solver: Any
) -> Objective:
    if objective == "cost" and problem.is_measured:
        return OfCostBound(recording, problem, solver)
    if objective == "cost":
        objective = QuadraticCost()
    if callable(objective):
        return OfDesign(objective, recording, problem, solver)
    if objective == "noise":
        return OfLimit(noise_quantity(recording, problem, raised), recording, problem, solver)
    limit = problem.time.speed if objective == "rate" else _LIMITS[objective]
    return OfLimit(PROMISED[limit], recording, problem, solver)


def _descend(
    objective: Objective,
    alpha: Float[Array, "*batch"],
    movable: Bool[Array, "*batch"],
    steps: int,
    optimizer: "optax.GradientTransformation | None",
) -> Iterator[tuple[_Visit, _Visit]]:
    """Each alpha that is tried, and the best one so far."""
    parameter = objective.parameter
    place = parameter.place(alpha)
    if optimizer is None:
        optimizer = _sign_descent(jnp.maximum(jnp.abs(place) / 2, 1.0))
    state, best = optimizer.init(place), None
    for _ in range(steps):
        score, slope = _score_and_slope(objective, alpha, movable)
        visit = _Visit(alpha, score)
        best, astray = _judge(visit, visit if best is None else best, slope)
        yield visit, best
        if not movable.any():
            return
        back = parameter.place(alpha) - parameter.place(best.alpha)
        gradient = jnp.where(astray, back, slope * parameter.stretch(alpha))
        update, state = optimizer.update(gradient, state, place)
        place = parameter.allowed(place + update)
        alpha = jnp.where(movable, parameter.value(place), alpha)


def _sign_descent(first_step: Float[Array, "*batch"]) -> "optax.GradientTransformation":
    import optax

    steps = optax.chain(
        optax.sign_sgd(optax.exponential_decay(1.0, 1, _DECAY)), optax.scale(first_step)
    )
    return optax.GradientTransformation(steps.init, jax.jit(steps.update))


def _score_and_slope(objective: Objective, alpha: Array, movable: Array) -> tuple[Score, Array]:
    """Networks do not interact, so the gradient of the total loss holds the slope of each."""
    scorer = objective.scorer(alpha)
    if not movable.any():
        return scorer(alpha), jnp.zeros_like(alpha)

    def total(alpha: Array) -> tuple[Array, Score]:
        score = scorer(alpha)
        return score.loss.sum(), score

    slope, score = jax.grad(total, has_aux=True)(alpha)
    return score, slope


@jax.jit
def _judge(visit: _Visit, best: _Visit, slope: Array) -> tuple[_Visit, Array]:
    """The better visit, and whether this one went too far, so that it must be led back."""
    valued, was_valued = jnp.isfinite(visit.score.value), jnp.isfinite(best.score.value)
    better = jnp.where(valued == was_valued, visit.score.loss < best.score.loss, valued)
    best = select(better, visit, best)
    return best, (was_valued & ~valued) | ~jnp.isfinite(slope) | (slope == 0)
