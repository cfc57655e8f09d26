"""How much local noise is certified for how much noise on the coupling."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ddjax.analysis.search import Search, for_all_units, noise_search
from ddjax.arrays import AnyArray
from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.options import Options, takes_options
from ddjax.precision import in_float64
from ddjax.sdp.solvers import SolverOptions
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.specify import specify

# The curve falls steeply at its end, which is therefore approached no closer than this share.
_LAST = 0.999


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
    recording: Recording, stated: Specification, points: int, solver: str | SolverOptions
) -> Tradeoff:
    if points < 2:
        raise InputError(f"a curve needs at least two points; got {points}")
    coupling = noise_search(recording, stated, "coupling", solver)
    most = _LAST * coupling.limit().network
    least = jnp.maximum(coupling.specification.coupling_noise.level.max(axis=-1), 1e-12 * most)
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
