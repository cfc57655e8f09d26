"""Lines with inductance, whose currents lag behind the differences of the outputs.

At the frequency ω, a line with the time constant T shows its conductance over 1 + (ω T)².
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.coupling import degree_bound, diffusive_form
from ddjax.evidence.windows import Windows

# Lines that are learnt may conduct this many times as well as they show.
HIDDEN_CONDUCTANCE = 1.2
# A line is not learnt if the estimate of its (ω T)² is above this.
_LEARNT_LAG = 0.1
# With stated conductances, the lag of the lines may leave this share of v's energy unexplained.
_LAG = 0.04
# And it may move their estimate by as much as an error of this share of v would, which grows with
# the (ω T)² that the fit shows.
_BIAS, _BIAS_BY_LAG = 0.005, 0.3


def with_lag(sources: Array, sums: Windows, M: Float[Array, "1 outputs"]) -> Array:
    """Slow lines bring far less than the M y of their conductances, which then sets the scale."""
    currents = jnp.concatenate([sums.rows[-1:], M @ sums.rows[-1 - M.size : -1]])
    return sources.at[3, -1, -1].set(_LAG * _variation(currents, sums).max())


def with_the_lag_seen(found: ConsistentSet, sums: Windows, outputs: int) -> ConsistentSet:
    """The residual shows how much of the allowance for lag is used, and the rest is given back."""
    assert found.shares is not None
    total, lag = found.samples * found.widened(3), found.shares[3]
    spread = jnp.maximum(total * (1 - lag) ** 2 - found.residual, found.residual)
    rates = sums.rows[-2 - 2 * outputs : -1 - outputs]
    lagging = _variation(found.estimate[0, -1 - outputs :] @ rates, sums)
    seen = jnp.minimum(lagging / (_variation(sums.rows[-1], sums) + 1e-300), 1.0)
    spread += total * lag**2 * (_BIAS + _BIAS_BY_LAG * seen) ** 2 / _LAG
    return found._replace(ellipsoid=found.ellipsoid._replace(spread=spread))


def learnt_despite_lag(
    found: ConsistentSet, sums: Windows, present: Bool[Array, " outputs"]
) -> ConsistentSet:
    """Refuse a line that lags much or shows no current at all, and pay for the lag of the others.

    A set that holds no diffusive coupling stays as it is, and is refused for that.
    """
    outputs, ellipsoid = len(present), found.ellipsoid
    rates, levels = jnp.split(sums.rows[-1 - 2 * outputs : -1], 2)
    in_phase = found.estimate[0, :outputs] ** 2 * _variation(levels - levels[0], sums)
    lagging = found.estimate[0, -outputs:] ** 2 * _variation(rates - rates[0], sums)
    (centre, radius), is_diffusive = diffusive_form(ellipsoid, present)
    learnt = (centre[0] > radius[0]) & (lagging <= _LEARNT_LAG * in_phase)
    judged = found.usable & is_diffusive & present[1:].any()

    hidden = (HIDDEN_CONDUCTANCE - 1) * jnp.maximum(degree_bound(ellipsoid), 0.0)
    growth = 1 + judged * hidden / jnp.where(judged, ellipsoid.radius()[0, 0], 1.0)
    return found._replace(
        ellipsoid=ellipsoid._replace(spread=ellipsoid.spread * growth**2),
        excited=found.excited & ((learnt | ~present)[1:].all() | ~judged),
    )


def _variation(rows: Float[Array, "*rows windows"], sums: Windows) -> Float[Array, "*rows"]:
    return (rows**2).sum(axis=-1) - rows.sum(axis=-1) ** 2 / jnp.maximum(sums.count, 1)
