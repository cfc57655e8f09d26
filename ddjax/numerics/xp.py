"""The array library of a design's mathematics, which is written once.

`xp.where` and the like are JAX's, so the code runs under jit, vmap and grad and on any device.
Within `on_host` they are NumPy's. Someone who designs a single network then waits for no tracing
and no compiling. The few things that the two libraries spell differently are defined here.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ddjax.numerics import lanes

Tree = TypeVar("Tree")
Function = Callable[..., Any]

_on_host = contextvars.ContextVar("on_host", default=False)
is_on_host = _on_host.get
_LONG = 256


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(np if is_on_host() else jnp, name)


@contextlib.contextmanager
def on_host(enabled: bool = True) -> Iterator[None]:
    """All arrays must then be NumPy's. As in JAX, a NaN or an overflow draws no warning."""
    token = _on_host.set(enabled)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_host.reset(token)


def _either(on_device: Function, in_numpy: Function) -> Function:
    @functools.wraps(in_numpy)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (in_numpy if is_on_host() else on_device)(*args, **kwargs)

    return call


def jit(function: Function, static_argnums: int | tuple[int, ...] = ()) -> Function:
    return _either(jax.jit(function, static_argnums=static_argnums), function)


def vmap(function: Function) -> Function:
    """Over the first axis of all arguments."""
    return _either(jax.vmap(function), functools.partial(lanes.vmap, function))


class custom_jvp(jax.custom_jvp):
    def __call__(self, *args: Any) -> Any:  # type: ignore[override]
        return self.fun(*args) if is_on_host() else super().__call__(*args)


def stop_gradient(tree: Tree) -> Tree:
    return tree if is_on_host() else jax.lax.stop_gradient(tree)


def settled(tree: Tree) -> Tree:
    """Computed once and stored. On a CPU, XLA would compute it anew in each loop that reads it."""
    if is_on_host() or jax.default_backend() != "cpu":
        return tree
    return jax.lax.optimization_barrier(tree)


def joined(parts: Sequence[Any], axis: int = 0) -> Any:
    """`concatenate`. On a CPU, a loop over long rows is slow if one is fused into it."""
    if is_on_host():
        return np.concatenate(parts, axis)
    if max(part.shape[-1] for part in parts) < _LONG:
        return jnp.concatenate(parts, axis)
    return settled(jnp.concatenate(settled(list(parts)), axis))


def scan(step: Function, carry: Any, xs: Any = None, length: int | None = None) -> tuple[Any, Any]:
    if not is_on_host():
        return jax.lax.scan(step, carry, xs, length=length)
    outputs = []
    for x in [None] * length if length is not None else xs:
        carry, output = step(carry, x)
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs) if outputs else None


def while_loop(goes_on: Function, step: Function, state: Tree) -> Tree:
    """On the host, the condition must be one for all units."""
    if not is_on_host():
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def assign(array: Any, index: Any, values: Any) -> Any:
    """A copy with these values at the index, which `np.s_` spells."""
    if is_on_host():
        return lanes.updated(array, index, values, add=False)
    return jnp.asarray(array).at[index].set(values)


def add_at(array: Any, index: Any, values: Any) -> Any:
    """A copy with these values added at an index that is within bounds. Repeats add up."""
    if is_on_host():
        return lanes.updated(array, index, values, add=True)
    return jnp.asarray(array).at[index].add(values, mode="promise_in_bounds")


def picked(tree: Tree, index: Any) -> Tree:
    """Entry `index` along the first axis of each array."""
    if is_on_host():
        return jax.tree.map(lambda leaf: lanes.picked(leaf, index), tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)


def asarray(values: Any, dtype: Any = None) -> Any:
    if isinstance(values, lanes.Lanes):
        return values if dtype is None else values.astype(dtype)
    return (np if is_on_host() else jnp).asarray(values, dtype)


def full(shape: Any, value: Any, dtype: Any = None) -> Any:
    if isinstance(value, lanes.Lanes):
        return np.broadcast_to(asarray(value, dtype), shape)  # type: ignore[call-overload]
    return (np if is_on_host() else jnp).full(shape, value, dtype)


def rsqrt(values: Any) -> Any:
    return 1 / np.sqrt(values) if is_on_host() else jax.lax.rsqrt(values)


def gammaln(values: Any) -> Any:
    if not is_on_host():
        from jax.scipy.special import gammaln

        return gammaln(values)
    if isinstance(values, lanes.Lanes):
        return lanes.Lanes(_gammaln(values.values))
    return _gammaln(values)


_gammaln = np.vectorize(lambda x: math.lgamma(x) if x > 0 else math.inf, otypes=[float])


def highest(scores: Any, count: int) -> Any:
    """The indices of that many of a vector's highest entries, from the top down."""
    if is_on_host():
        return np.argsort(-scores, kind="stable")[:count].astype(np.int32)
    return jax.lax.top_k(scores, count)[1]
