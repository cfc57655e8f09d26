"""Weighted sums of transitions, in which the errors of sensors average out.

Any weighted sum of a unit's equations is again such an equation. A window has `span` samples that
it shares with no other, so the errors of different windows are independent. Its weights are a
parabola in time, which leaves the least noise in a difference for the most signal in a sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.transitions import Transitions

# A span is one of the powers of two up to 2**SPANS, and each has its share of the risk.
SPANS = 16
_MOST_TRIED = 7
_WINDOWS_PER_REGRESSOR = 2.5


class Windows(NamedTuple):
    """The sums for one span, with zero columns behind them.

    Attributes:
        count: how many windows hold data.
        moments: a bound on the sums of products of the coefficients that a sample's error has in
            a window, as `differenced`, `averaged` and `held` of the transitions give them.
        noise_gain: a bound on Σ weight²·h, the variance that white noise of unit intensity adds.
    """

    span: Float[Array, ""]
    rows: Float[Array, "rows windows"]
    quadrature: Float[Array, "rows windows"] | None
    count: Float[Array, ""]  # type: ignore[assignment]
    moments: Float[Array, "3 3"]
    noise_gain: Float[Array, ""]

    def covariance(
        self, equations: Transitions, sensors: Float[Array, "sensors sensors"]
    ) -> Float[Array, "rows rows"]:
        """Bounds that of a window's errors, given that of one sample's."""
        maps = np.stack([equations.differenced, equations.averaged, equations.held])
        return jnp.einsum("ab,aik,kl,bjl->ij", self.moments, maps, sensors, maps)


def spans_to_try(samples: int, regressors: int, *, continuous: bool) -> list[int]:
    """Widest first. A plant in discrete time may be so fast that only the narrowest will do."""
    fitting = [
        2**k for k in range(1, SPANS + 1) if samples >= _WINDOWS_PER_REGRESSOR * regressors * 2**k
    ]
    tried = fitting[-_MOST_TRIED:] if continuous else fitting[::2][:_MOST_TRIED]
    return tried[::-1] or [2]


def windows(equations: Transitions, span: int, padded: int) -> Windows:
    """The last transition of each span has no weight, since it leads to the next window."""
    count = len(equations.steps) // span

    def by_window(values: Array) -> Array:
        return values[..., : count * span].reshape(*values.shape[:-1], count, span)

    h = by_window(equations.steps) * (np.arange(span) < span - 1)
    middle = jnp.cumsum(h, axis=1) - h / 2
    weights = (h > 0) * middle * (h.sum(axis=1, keepdims=True) - middle)
    size = ((_earlier(weights) - weights) ** 2).sum(axis=1, keepdims=True)
    weights /= jnp.sqrt(jnp.where(size > 0, size, 1.0))

    def summed(rows: Array) -> Array:
        return jnp.pad((by_window(rows) * weights).sum(axis=-1), ((0, 0), (0, padded - count)))

    return Windows(
        jnp.array(1.0 * span),
        summed(equations.rows),
        None if equations.quadrature is None else summed(equations.quadrature),
        (size > 0).sum(dtype=float),
        _moments(weights, weights * h, averaged=bool(equations.averaged.any())),
        (weights**2 * h).sum(axis=1).max(initial=0.0),
    )


def _moments(weights: Array, held: Array, *, averaged: bool) -> Float[Array, "3 3"]:
    """The differences have a norm of 1. They meet the held values only in discrete time, where
    their product is −1/2 in every window, and the averaged ones only if the steps are uneven.
    """
    hold = (held**2).sum(axis=1).max(initial=0.0)
    if not averaged:
        return jnp.array([[1.0, 0.0, -0.5], [0.0, 0.0, 0.0], [-0.5, 0.0, hold]])
    mean = (held + _earlier(held)) / 2
    level = (mean**2).sum(axis=1).max(initial=0.0)
    cross = jnp.abs(((_earlier(weights) - weights) * mean).sum(axis=1)).max(initial=0.0)
    leaning = 1 + cross / jnp.sqrt(level + 1e-300)
    return jnp.diag(jnp.stack([leaning, leaning * level, hold]))


def _earlier(values: Array) -> Array:
    return jnp.pad(values[:, :-1], ((0, 0), (1, 0)))
