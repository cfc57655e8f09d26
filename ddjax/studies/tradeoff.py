"""How much local noise is certified for how much noise on the coupling."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddjax.arrays import AnyArray
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.precision import in_float64
from ddjax.synthesis.design import specify
from ddjax.synthesis.limits import Demand, for_all_units, noise_demand
from ddjax.synthesis.specification import Specification

# The curve falls steeply at its end, which is therefore approached no closer than this share.
_LAST = 0.999


class Tradeoff(NamedTuple):
    """Pairs of levels that are only just certified for the whole network; NaN if there are none."""

    noise: Float[AnyArray, "points *batch"]
    coupling_noise: Float[AnyArray, "points *batch"]


@in_float64
def noise_tradeoff(
    recording: Recording, noise: Any, *, points: int = 12, solver: str = "auto", **options: Any
) -> Tradeoff:
    """The largest local bound at each coupling bound, from the stated one up to the largest.

    The other arguments are those of `design`.
    """
    return tradeoff(recording, specify(recording, noise, **options), points, solver)


def tradeoff(recording: Recording, stated: Specification, points: int, solver: str) -> Tradeoff:
    if points < 2:
        raise InputError(f"a curve needs at least two points; got {points}")
    coupling = noise_demand(recording, stated, "coupling", solver)
    most = _LAST * coupling.limit().network
    least = jnp.maximum(coupling.stated.max(axis=-1), 1e-12 * most)
    exists = most >= least
    # The points crowd towards the end, where the curve bends.
    shares = (1 - np.linspace(1, 0, points) ** 2).reshape(-1, *[1] * most.ndim)
    levels = jnp.where(exists, least * (most / least) ** shares, 1.0)

    def local(level: AnyArray) -> Demand:
        return noise_demand(recording, coupling.at(for_all_units(level)), "local", solver)

    largest, start = [], None
    for demand in map(local, levels):
        boundary = demand.search(start)
        start = boundary.demand
        largest.append(demand.limit(boundary).network)
    return Tradeoff(*jnp.where(exists, jnp.stack([jnp.stack(largest), levels]), jnp.nan))
