"""Put networks together into a batch."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import SHARED_BY_BATCH, Recording
from ddjax.numerics.precision import in_float64, is_traced


@in_float64
def stack(recordings: Iterable[Recording]) -> Recording:
    """One batch from recordings with the same units, so that one call designs them all.

    Their graphs and lengths may differ. A shorter recording is filled up with missing values.

    Args:
        recordings: each of one network, or each a batch of the same shape.

    Returns:
        A `Recording` with one more axis in front, in float64 whatever JAX's setting is.

    Raises:
        InputError: if there is none, or they differ in their units or in what they hold.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2)
        >>> runs = [ddjax.record(jax.random.key(seed), grid, noise=1e-4) for seed in (1, 2)]
        >>> ddjax.stack(runs).batch_shape
        (2,)
    """
    listed = list(recordings)
    if not listed or not all(isinstance(recording, Recording) for recording in listed):
        raise InputError("stack takes one or more Recordings")
    if len({recording.topology.directed for recording in listed}) > 1:
        raise InputError("some of the recordings have a directed graph, and some an undirected one")
    if len({recording.has_v for recording in listed}) > 1:
        raise InputError("some of the recordings have v, and some do not")
    if len({jax.tree.structure(recording) for recording in listed}) > 1:
        raise InputError("the recordings differ in their units' names or sizes, or in their fields")
    batch, xp = listed[0].batch_shape, jnp if is_traced(listed) else np

    def together(path: Any, *arrays: Any) -> Any:
        name, growing = path[0].name, len(batch)
        if name in SHARED_BY_BATCH:
            arrays, growing = tuple(xp.broadcast_to(a, batch + a.shape[-2:]) for a in arrays), -1
        if arrays[0].ndim > len(batch):
            empty_slot = -1 if path[-1].name == "neighbours" else 0
            filler = empty_slot if name in SHARED_BY_BATCH else np.nan
            longest = max(array.shape[growing] for array in arrays)
            arrays = tuple(_filled(xp, array, growing, longest, filler) for array in arrays)
        if len(shapes := sorted({array.shape for array in arrays})) > 1:
            raise InputError(f"the recordings differ in {name}: shapes {shapes[0]} and {shapes[1]}")
        return xp.stack(arrays)

    return jax.tree.map_with_path(together, *listed)


def _filled(xp: Any, array: Any, axis: int, length: int, filler: float) -> Any:
    widths = np.zeros((array.ndim, 2), int)
    widths[axis, 1] = length - array.shape[axis]
    return xp.pad(array, widths, constant_values=filler)
