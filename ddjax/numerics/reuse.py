"""A search designs many times from one log. What depends on the log alone is computed once."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from ddjax.numerics import xp
from ddjax.numerics.lanes import Lanes
from ddjax.numerics.precision import Arguments, Result

_results = contextvars.ContextVar[dict[Hashable, Any] | None]("results", default=None)
# An array with more bytes is known by its place in memory, and a smaller one by its values.
_SMALL = 2**16


@contextlib.contextmanager
def reusing(enabled: bool = True) -> Iterator[None]:
    """No array may be changed in place meanwhile."""
    results = _results.get()
    token = _results.set(({} if results is None else results) if enabled else None)
    try:
        yield
    finally:
        _results.reset(token)


def is_reusing() -> bool:
    return _results.get() is not None


def reused(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Within `reusing` and on the host, a call with the same arrays gives the earlier result."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if (results := _results.get()) is None or not xp.is_on_host():
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        key = (function, structure, *map(_identity, leaves))
        if key not in results:
            # The arguments are kept, so that no other array can take their place in memory.
            results[key] = function(*args, **kwargs), leaves
        return results[key][0]

    return call


def _identity(leaf: Any) -> tuple[Any, ...]:
    values = leaf.values if isinstance(leaf, Lanes) else leaf
    if not isinstance(values, np.ndarray | np.generic):
        return type(leaf), leaf
    values = np.asarray(values)
    place = values.tobytes() if values.nbytes <= _SMALL else (values.ctypes.data, values.strides)
    return type(leaf), values.dtype, values.shape, place
