"""Pick networks from a batch."""

from typing import Any

import jax
import numpy as np

from ddjax.arrays import AnyArray, Tree
from ddjax.errors import InputError
from ddjax.precision import is_traced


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
