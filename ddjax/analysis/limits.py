"""The most that the data certify: the largest noise bound, fastest rate and gentlest gain."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ddjax.analysis.quantities import PROMISED
from ddjax.analysis.search import Limit, Search, for_all_units, noise_search
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.precision import in_float64
from ddjax.options import SEARCHES, Options, takes_options
from ddjax.sdp.choice import SolverOptions
from ddjax.synthesis.check import checked
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.one_network import searching
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design

# The curve falls steeply at its end, which is therefore approached no closer than this share.
_LAST = 0.999


@in_float64
@takes_options()
def largest_noise(
    recording: Recording,
    noise: ArrayLike | Noise = 0.0,
    *,
    raised: str = "both",
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Limit:
    """The largest level of the noise bound that is certified. It says nothing of the true noise.

    With `sensor_std`, `sensor_noise` or `noise_std`, all the noise rises together, and the result
    is the level of the first of these that is given.

    Args:
        recording, solver: as in `design`.
        noise: gives the shape of the bound and a first guess. The limit may lie beneath it.
        raised: "both" keeps the ratio of `coupling_noise` to `noise`, and gives the level of
            `noise`. "local" and "coupling" raise one bound and hold the other as stated.
        {options}

    Returns:
        The `Limit` of each unit and of each network. It has a first derivative.

    Raises:
        InputError: if an option is malformed, or a known coupling's bound is to be raised.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> bool(ddjax.design(recording, ddjax.largest_noise(recording).network).certified)
        True
    """
    return noise_search(recording, specify(recording, noise, **options), raised, solver).limit()


@in_float64
@takes_options()
def fastest_rate(
    recording: Recording,
    noise: ArrayLike | Noise | None = None,
    *,
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Limit:
    """The smallest `rate` that is certified.

    Args:
        recording, noise, solver: as in `design`.
        {options}

    Returns:
        The `Limit` of each unit and of each network. It has a first derivative.

    Raises:
        InputError: if an option is malformed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> bool(ddjax.fastest_rate(recording, 1e-4).network < 0.9)
        True
    """
    return Search(recording, specify(recording, noise, **options), PROMISED["rate"], solver).limit()


@in_float64
@takes_options()
def gentlest_gain(
    recording: Recording,
    noise: ArrayLike | Noise | None = None,
    *,
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Limit:
    """The smallest `max_gain` that is certified.

    A unit that needs no feedback gets a millionth of the ratio of its recorded input and state.

    Args:
        recording, noise, solver: as in `design`.
        {options}

    Returns:
        The `Limit` of each unit and of each network. It has a first derivative.

    Raises:
        InputError: if an option is malformed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> bool(ddjax.gentlest_gain(recording, 1e-4).network < 4)
        True
    """
    problem = specify(recording, noise, **options)
    return Search(recording, problem, PROMISED["max_gain"], solver).limit()


@in_float64
@takes_options()
def design_at_limits(
    recording: Recording,
    noise: ArrayLike | Noise | None = None,
    *,
    solver: str | SolverOptions = "auto",
    check: bool | None = None,
    **options: Unpack[Options],
) -> Design:
    """`design`, where a limit may also be given as the word for the best that is certified.

    The words are "fastest" for `rate` and `decay`, "lowest" for `disturbance_gain`, and "gentlest"
    for `max_gain`. Several are sought in that order. Each gives up 1 % to leave room for those that
    follow it, and for a cost.

    Args:
        recording, noise, solver, check: as in `design`.
        {options}

    Returns:
        A `Design`, whose `specification` holds the limits that were found.

    Raises:
        InputError: if an option is malformed, or the options have no proof together.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> fast = ddjax.design_at_limits(recording, 1e-4, rate="fastest")
        >>> bool(ddjax.spectral_radius(grid, fast.gain) < fast.specification.rate < 0.9)
        True
    """
    sought, rest = sought_limits(options)
    problem = tighten(recording, specify(recording, noise, **rest), solver, sought)
    return checked(synthesize(recording, problem, solver), recording, check)


def sought_limits(options: Mapping[str, Any]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The options that are given as the word for their limit, and the rest."""
    sought = tuple(name for name in SEARCHES if isinstance(options.get(name), str))
    for name in sought:
        if options[name] != (word := SEARCHES[name][0]):
            raise InputError(f"{name} must be a number or {word!r}; got {options[name]!r}")
    # A decay of zero asks for nothing, and has the period taken from the log.
    rest = {name: value for name, value in options.items() if name not in sought}
    return sought, rest | ({"decay": 0.0} if "decay" in sought else {})


@in_float64
def tighten(
    recording: Recording,
    problem: Problem,
    solver: str | SolverOptions,
    sought: Collection[str],
) -> Problem:
    """The problem with each network's own limit of each option that is sought.

    A network that cannot be certified gets limits that fail none of its other units.
    """
    quantities = [quantity for name, quantity in PROMISED.items() if name in sought]
    with searching(recording, problem):
        for quantity in quantities:
            limit = Search(recording, problem, quantity, solver).limit().network
            if quantity is not quantities[-1] or problem.has_open_scale:
                limit = quantity.relaxed(limit)
            limit = xp.nan_to_num(limit, nan=quantity.easiest)
            problem = quantity.at(problem, for_all_units(limit))
    return problem


class Tradeoff(NamedTuple):
    """Pairs of levels that are only just certified for the whole network; NaN if there are none.

    Attributes:
        noise, coupling_noise: the local bound and the bound on v, at each point of the curve.
    """

    noise: Float[AnyArray, "points *batch"]
    coupling_noise: Float[AnyArray, "points *batch"]


@in_float64
@takes_options()
def noise_tradeoff(
    recording: Recording,
    noise: ArrayLike | Noise,
    *,
    points: int = 12,
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Tradeoff:
    """The largest local bound at each coupling bound, from the stated one up to the largest.

    Args:
        recording, noise, solver: as in `design`.
        points: how many points the curve has.
        {options}

    Returns:
        A `Tradeoff`, with the two bounds at each point.

    Raises:
        InputError: for fewer than two points, or a coupling that is known.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> curve = ddjax.noise_tradeoff(recording, 1e-4, points=2)
        >>> bool(curve.noise[0] > curve.noise[1])
        True
    """
    return tradeoff(recording, specify(recording, noise, **options), points, solver)


def tradeoff(
    recording: Recording, problem: Problem, points: int, solver: str | SolverOptions
) -> Tradeoff:
    if points < 2:
        raise InputError(f"a curve needs at least two points; got {points}")
    coupling = noise_search(recording, problem, "coupling", solver)
    most = _LAST * coupling.limit().network
    least = jnp.maximum(
        coupling.problem.noise_model.coupling_noise.level.max(axis=-1), 1e-12 * most
    )
    exists = most >= least
    # The points crowd towards the end, where the curve bends.
    shares = (1 - np.linspace(1, 0, points) ** 2).reshape(-1, *[1] * most.ndim)
    levels = jnp.where(exists, least * (most / least) ** shares, 1.0)

    def local(level: AnyArray) -> Search:
        return noise_search(recording, coupling.at(for_all_units(level)), "local", solver)

    largest, start = [], None
    for search in map(local, levels):
        boundary = search.run(start)
        start = boundary.difficulty
        largest.append(search.limit(boundary).network)
    return Tradeoff(*jnp.where(exists, jnp.stack([jnp.stack(largest), levels]), jnp.nan))
