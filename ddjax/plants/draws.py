"""The random signals of an experiment, which are most of a study's random numbers.

They are drawn at float32 resolution, two from each block of the generator, with the unit as the
last axis.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ddjax.numerics.arrays import AnyArray, safe_sqrt
from ddjax.numerics.xp import joined, settled

# Keeps a sample on the boundary inside its ball once it is added to a state and rounded.
_INSIDE = 1 - 1e-9
# XLA may compute a float32 value twice and round it differently, so such a sample needs more room.
_SINGLE = np.float32(1 - 2e-6)


def symmetric_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform in (−1, 1) as float32, and never 0 or ±1."""
    rows = math.prod(shape[:-1])
    bits = jax.random.bits(key, ((rows + 1) // 2, shape[-1]), jnp.uint64)
    words = joined([bits.astype(jnp.int32), (bits >> 32).astype(jnp.int32)])
    odd = (words[:rows].reshape(shape) >> 7) | 1
    return odd.astype(jnp.float32) * np.float32(2.0**-24)


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """The resolution ends the tails at 5.4 deviations, beyond which lie 6 in 10⁸ of the mass."""
    count = math.prod(shape)
    # Two long rows vectorise well. The barriers have each value computed, and rounded, only once.
    uniform = jax.lax.optimization_barrier(symmetric_uniform(key, (2, (count + 1) // 2)))
    normal = jax.lax.optimization_barrier(jax.scipy.special.erfinv(uniform))
    return math.sqrt(2) * normal.ravel()[:count].reshape(shape).astype(float)


def draws_for_ball(channels: int) -> int:
    """A direction and a radius; a single channel is both."""
    return 1 if channels == 1 else channels + 1


def in_ball(
    draws: Float[Array, "draws steps units"],
    used: Bool[AnyArray, "_ channels"],
    level: Any,
    boundary: bool,
) -> Float[Array, "steps channels units"]:
    """Samples uniform in the ball |w|² ≤ level of each unit's own channels, or on its boundary."""
    channels = used.shape[1]
    if channels == 1:
        ball = (jnp.sign(draws) if boundary else draws).astype(float)
    else:
        normal = jax.scipy.special.erfinv(
            draws[:channels].astype(float if boundary else np.float32)
        )
        normal = settled(normal).astype(float) * used.T[:, None, :]
        # XLA's reciprocal root is slower than a root and a division.
        scale = 1 / settled(jnp.sqrt(sum(row * row for row in normal)))
        if not boundary:
            dimension = used.sum(axis=1).astype(np.float32)
            scale *= jnp.minimum(jnp.exp(jnp.log(jnp.abs(draws[channels])) / dimension), _SINGLE)
        ball = normal * settled(scale)
    return (_INSIDE * safe_sqrt(level) * ball).swapaxes(0, 1)
