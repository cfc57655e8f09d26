"""The native keys give the numbers of JAX's own."""

import jax
import numpy as np
import pytest

from ddjax.numerics import keys


def draws(key):
    first, second, third = jax.random.split(jax.random.fold_in(key, 2**32 - 1), 3)
    shapes = [(), (0,), (31,), (32,), (3, 43)]
    return (
        [jax.random.bits(first, shape, np.uint64) for shape in shapes],
        [jax.random.bits(second, (70,), dtype) for dtype in (np.uint8, np.uint32)],
        jax.random.key_data(jax.random.split(third, (2, 3))),
        jax.random.uniform(third, (5,)),
    )


@pytest.mark.parametrize("partitionable", [True, False])
def test_every_draw_is_the_same_bit_for_bit(partitionable):
    words = np.random.default_rng(0).integers(0, 2**32, (3, 2), np.uint32)
    with jax.threefry_partitionable(partitionable):
        ours, theirs = keys.wrapped(words, native=True), jax.random.wrap_key_data(words)
        assert (ours.dtype != theirs.dtype) == partitionable
        jax.tree.map(np.testing.assert_array_equal, *map(jax.jit(jax.vmap(draws)), (ours, theirs)))
