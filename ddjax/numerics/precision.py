"""Certificates need float64, and importing ddjax changes no JAX setting."""

import functools
from collections.abc import Callable, Iterator, Set, ValuesView
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ddjax.errors import UnavailableError
from ddjax.numerics.meshes import sealed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")

EPSILON = float(np.finfo(np.float64).eps)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed by jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether an operation runs at once. Inside jit not even one on constants does."""
    return not is_traced(jax.device_put(0))


def is_concrete(tree: Any) -> bool:
    """Whether all values are at hand, as they are under grad, but not under jit or vmap."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return all(leaf.to_concrete_value() is not None for leaf in traced) and is_eager()


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run an entry point in float64 whatever JAX's own setting is.

    With the setting off the result holds NumPy arrays, which JAX cannot round behind the caller's
    back. Traced arguments have been rounded already, so they are refused. Arrays of a lower
    precision are widened, and the result then holds for their values as they are. On a mesh of
    devices the function is `sealed`, so that none of its code has to know of sharding.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        args = widened(tuple(map(_listed, args)))  # type: ignore[assignment]
        kwargs = widened({k: _listed(v) for k, v in kwargs.items()})  # type: ignore[assignment]
        if jax.config.read("jax_enable_x64"):
            return sealed(function, *args, **kwargs)
        if not is_traced((args, kwargs)):
            with jax.enable_x64(True):
                result = function(*args, **kwargs)
                if not is_traced(result):
                    return jax.tree.map(_to_numpy, result)
        raise UnavailableError(
            f"{function.__name__} needs float64 under jit, vmap or grad, and it is off. "
            'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
        )

    return wrapped


def widened(tree: Tree) -> Tree:
    """With float64 in place of any narrower float, such as JAX makes while float64 is off."""

    def is_narrow(leaf: Any) -> bool:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        return is_array and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 8

    def widen(leaf: Any) -> Any:
        if not is_narrow(leaf):
            return leaf
        return leaf.astype(float) if is_traced(leaf) else np.asarray(leaf, np.float64)

    return jax.tree.map(widen, tree) if any(map(is_narrow, jax.tree.leaves(tree))) else tree


def _listed(value: Any) -> Any:
    """JAX does not look into a generator, a set or a view."""
    return list(value) if isinstance(value, Iterator | Set | ValuesView) else value


def _to_numpy(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key else leaf
