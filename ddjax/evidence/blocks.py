"""A long log is worked through in blocks of samples, which bounds the working memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import Tree

# The samples in a block. A log that is no longer than this is short, and is taken whole.
SAMPLES = 2**16
# As many units are taken together as have this many numbers in their data.
NUMBERS = 2**23
# A transition's equation looks this many samples back and ahead.
_MARGIN = 2


class Block(NamedTuple):
    """`size` samples from `start` on, or without a `start` the whole log."""

    start: Int[Array, ""] | int | None = None
    size: int = 0

    def positions(self, length: int) -> Int[Array, " cut"]:
        """Of the samples that `cut` takes from a log of this length."""
        if self.start is None:
            return xp.arange(length)
        return self.start + xp.arange(-_MARGIN, self.size + _MARGIN)

    def cut(self, values: Float[Array, "*rows samples"], missing: float) -> Array:
        """With a margin on both sides. Beyond the ends of the log every value is `missing`."""
        if self.start is None:
            return values
        index = self.positions(length := values.shape[-1])
        inside = (index >= 0) & (index < length)
        return xp.where(inside, xp.take(values, index, axis=-1, mode="clip"), missing)

    def trimmed(self, values: Float[Array, "*rows cut"]) -> Array:
        """Without the margins."""
        return values if self.start is None else values[..., _MARGIN:-_MARGIN]


WHOLE = Block()


def glimpse(length: int) -> Block:
    """A short log whole, and of a long one just enough to show the form of a result."""
    return WHOLE if length <= SAMPLES else Block(0, 1)


def in_blocks(function: Callable[[Block], Tree], length: int, span: int = 1) -> Tree:
    """The function's arrays for all blocks of a log, joined along their last axes.

    No block divides `span` samples, which must be a power of two. The last block may reach beyond
    the log, so the caller cuts the results to their length.
    """
    size = max(SAMPLES, span)
    if length <= size:
        return function(WHOLE)
    if xp.is_on_host():
        blocks = [function(Block(start, size)) for start in range(0, length, size)]
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *blocks)
    each = jax.checkpoint(lambda start: function(Block(start, size)), prevent_cse=False)
    return jax.tree.map(
        lambda leaf: xp.moveaxis(leaf, 0, -2).reshape(
            *leaf.shape[1:-1], len(leaf) * leaf.shape[-1]
        ),
        jax.lax.map(each, xp.arange(0, length, size)),
    )


def slices(length: int) -> list[slice]:
    """Blocks of nearly one size, for NumPy."""
    count = max(-(-length // SAMPLES), 1)
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]


def units_at_once(numbers_each: int) -> int:
    return max(NUMBERS // numbers_each, 1)
