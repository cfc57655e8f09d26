"""Keys that give the very numbers of JAX's default keys, from the native kernel.

On a CPU, JAX makes a loop of Threefry's rounds, which is several times slower.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

from ddjax.numerics import kernels

_DEFAULT = "threefry2x32"


def wrapped(words: UInt32[Array, "*keys 2"], *, native: bool) -> PRNGKeyArray:
    """The keys with this data. JAX's older order of the blocks has no native counterpart."""
    native &= jax.config.values["jax_threefry_partitionable"]
    return jax.random.wrap_key_data(words, impl=_NATIVE if native else _DEFAULT)


def seeded(seed: Array) -> UInt32[Array, "2"]:
    return jax.random.key_data(jax.random.key(seed, impl=_DEFAULT))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return jnp.stack(kernels.threefry(key, jnp.uint32(0), math.prod(shape)), -1).reshape(*shape, 2)


def _fold_in(key: Array, data: Any) -> Array:
    return jnp.concatenate(kernels.threefry(key, jnp.asarray(data, jnp.uint32), 1))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    dtype = jnp.dtype(f"uint{width}")
    if not 0 < math.prod(shape) < 2**32:
        return jax.random.bits(wrapped(key, native=False), shape, dtype)
    high, low = (
        words.astype(dtype) for words in kernels.threefry(key, jnp.uint32(0), math.prod(shape))
    )
    return (high << 32 | low if width == 64 else high ^ low).reshape(shape)


_NATIVE = define_prng_impl(
    key_shape=(2,),
    seed=seeded,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="ddjax_threefry",
    tag="ddjax",
)
