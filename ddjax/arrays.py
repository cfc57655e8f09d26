"""Array idioms that the whole package shares."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Containers hold NumPy arrays while float64 is off, and JAX arrays otherwise.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray

SMALL = 16


def as_floats(values: Any) -> AnyArray:
    """An array of the values that is never rounded to float32 on the way."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, dtype=float)
    if isinstance(values, jax.Array) and values.dtype == np.float64:
        return values
    return np.asarray(values, dtype=np.float64)


def product(
    left: Float[Array, "*#b i k"], right: Float[Array, "*#b k j"]
) -> Float[Array, "*b i j"]:
    """left @ right. XLA fuses the spelled-out sum, which beats a batch of tiny matrix products."""
    inner = left.shape[-1]
    if not 0 < inner <= SMALL:
        return left @ right
    total = left[..., :, :1] * right[..., :1, :]
    for k in range(1, inner):
        total += left[..., :, k : k + 1] * right[..., k : k + 1, :]
    return total


def over_axes(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """The function mapped over the first `count` axes of all its arguments."""
    for _ in range(count):
        function = jax.vmap(function)
    return function
