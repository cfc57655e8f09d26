"""Run a NumPy function on a whole batch from inside jit and vmap.

On a CPU the function reads and writes XLA's own buffers. jax.pure_callback would copy them through
JAX, which waits forever on one core, and rounds to float32 in a thread where float64 is off.
"""

import _thread
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float

Rows = Float[np.ndarray, "rows _"]


class _InterruptedError(Exception):
    """Ends the compiled program, and then presses Ctrl-C again.

    XLA turns any exception into a runtime error of its own and drops the original. Only from that
    moment can a KeyboardInterrupt reach the caller, so the finaliser must run no Python code.
    """

    __del__ = staticmethod(_thread.interrupt_main)


def on_host(
    function: Callable[..., Rows], width: int, *arguments: Float[Array, "*batch _"]
) -> Float[Array, "*batch width"]:
    """`function` gets all batch axes, those of vmap too, as rows. It must not call JAX."""

    def run(*buffers: Any) -> np.ndarray:
        with contextlib.suppress(KeyboardInterrupt):
            arrays = [np.asarray(buffer) for buffer in buffers]
            rows = function(*(array.reshape(-1, array.shape[-1]) for array in arrays))
            return rows.reshape(*arrays[0].shape[:-1], width)
        raise _InterruptedError("interrupted by Ctrl-C")

    def fill(_: object, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = run(*buffers)

    result = jax.ShapeDtypeStruct((*arguments[0].shape[:-1], width), np.float64)
    return jax.lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(fill, result, vmap_method="broadcast_all"),
        default=functools.partial(jax.pure_callback, run, result, vmap_method="broadcast_all"),
    )
