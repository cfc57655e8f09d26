"""Array idioms that the whole package shares."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import backends
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.numerics import xp
from ddjax.numerics.lanes import Lanes
from ddjax.numerics.precision import is_traced

# Containers hold NumPy arrays while float64 is off, and JAX arrays otherwise.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray | np.generic | Lanes

Tree = TypeVar("Tree")

SMALL = 16


def as_floats(values: ArrayLike) -> AnyArray:
    """An array of the values that is never rounded to float32 on the way."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, dtype=float)
    if isinstance(values, jax.Array) and values.dtype == np.float64:
        return values
    return np.asarray(values, dtype=np.float64)


def namespace(*trees: Any) -> Any:
    """NumPy if all the arrays are its own, since JAX would compile each operation; else JAX."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def product(
    left: Float[AnyArray, "*#b i k"], right: Float[AnyArray, "*#b k j"]
) -> Float[Array, "*b i j"]:
    """left @ right. XLA fuses the spelled-out sum, which beats a batch of tiny matrix products."""
    inner = left.shape[-1]
    if xp.is_on_host() or not 0 < inner <= SMALL:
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


def select(condition: Bool[Array, "*b"], chosen: Tree, otherwise: Tree) -> Tree:
    """jnp.where over two pytrees whose leaves start with the axes of the condition."""

    def leaf(a: Array, b: Array) -> Array:
        extra = (None,) * (np.ndim(a) - condition.ndim)
        return namespace(condition, a, b).where(condition[..., *extra], a, b)

    return jax.tree.map(leaf, chosen, otherwise)


def safe_sqrt(value: Float[Array, "*b"]) -> Float[Array, "*b"]:
    """The root of the positive part, with a finite derivative everywhere."""
    return xp.where(value > 0, xp.sqrt(xp.where(value > 0, value, 1.0)), 0.0)


def pick(values: AnyArray, index: Int[np.ndarray, "..."]) -> AnyArray:
    """values[..., index] for a static index without negative entries; a slice where possible."""
    if index.ndim == 1 and len(index) and np.array_equal(index, index[0] + np.arange(len(index))):
        return values[..., int(index[0]) : int(index[-1]) + 1]
    if isinstance(values, np.ndarray | Lanes):
        return values[..., index]
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_tiles(function: Callable[..., Tree], tile: int, *arguments: Any) -> Tree:
    """A function of a leading batch axis, applied to one tile at a time so that it stays in cache.

    That holds if the device that runs it is a CPU. Any other takes all at once.
    """
    if len(jax.tree.leaves(arguments)[0]) <= 2 * tile:
        return function(*arguments)
    tiled = functools.partial(_tile_by_tile, function, tile)
    if set(backends()) == {"cpu"}:  # which saves tracing the function for a second shape
        return tiled(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=tiled, default=function)


def _tile_by_tile(function: Callable[..., Tree], tile: int, *arguments: Any) -> Tree:
    """Copies fill up the last tile, so the function is compiled once."""
    count = len(jax.tree.leaves(arguments)[0])
    tiles = -(-count // tile)
    tile = -(-count // tiles)

    def split(leaf: Array) -> Array:
        filler = jnp.repeat(leaf[:1], tiles * tile - count, axis=0)
        return jnp.concatenate([leaf, filler]).reshape(tiles, tile, *leaf.shape[1:])

    results = jax.lax.map(lambda part: function(*part), jax.tree.map(split, arguments))
    return jax.tree.map(lambda leaf: leaf.reshape(tiles * tile, *leaf.shape[2:])[:count], results)


def member(tree: Tree, index: Any, batch: tuple[int, ...], rank: int | None = None) -> Tree:
    """Index the axes of the batch. Arrays with `rank` axes of their own may lack them."""
    parts = index if isinstance(index, tuple) else (index,)
    masks = (np.ndim(part) for part in parts if getattr(part, "dtype", None) == np.bool)
    used = len(parts) + sum(ndim - 1 for ndim in masks)
    if used > len(batch) or any(part is None or part is Ellipsis for part in parts):
        raise InputError(f"an index picks networks from a batch, and this has the shape {batch}")
    if not is_traced(parts):
        np.broadcast_to(0, batch)[parts]  # JAX would clamp an index that is out of range

    def pick(values: AnyArray) -> AnyArray:
        if rank is None:
            return values[parts]
        if values.ndim <= rank:
            return values
        return values.__array_namespace__().broadcast_to(values, batch + values.shape[-rank:])[
            parts
        ]

    return jax.tree.map(pick, tree)
