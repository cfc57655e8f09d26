"""The kernels as functions of arrays. Each takes any batch axes, and so works under vmap."""

import ctypes
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ddjax.errors import UnavailableError
from ddjax.native import library
from ddjax.numerics import lanes, xp


def _call(
    target: str,
    results: Sequence[jax.ShapeDtypeStruct],
    *arguments: Array,
    sizes: Sequence[int] = (),
    **attributes: Any,
) -> Sequence[Array]:
    """The last result has one number for each problem. XLA reads the `sizes` off the results."""
    if (reason := library.why_unavailable()) is not None:
        raise UnavailableError(reason)
    if not xp.is_on_host():
        call = jax.ffi.ffi_call(target, results, vmap_method="broadcast_all")
        return call(*arguments, **attributes)

    def on_host(*inputs: np.ndarray, batch: tuple[int, ...] = ()) -> list[np.ndarray]:
        inputs = tuple(np.ascontiguousarray(array, float) for array in inputs)
        outputs = [np.empty((*batch, *result.shape), result.dtype) for result in results]
        numbers, problems = sum(array.size for array in inputs), outputs[-1].size
        if not library.function(f"{target}_on_host")(
            _pointers(inputs),
            ctypes.c_int64(numbers),
            _pointers(outputs),
            ctypes.c_int64(problems),
            *map(_in_c, (*attributes.values(), *sizes)),
        ):
            raise MemoryError("ddjax's native kernel ran out of memory")
        return outputs

    return lanes.all_at_once(on_host, *arguments)


def _pointers(arrays: Sequence[np.ndarray]) -> Any:
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))


def _in_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(int(value))


def _floats(batch: tuple[int, ...], *shapes: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*batch, *shape), jnp.float64) for shape in shapes]


def regress(
    data: Float[Array, "*batch channels samples"], r: int, dependent: float, largest: float
) -> Sequence[Array]:
    """The fields of a Regression, from ddjax/native/regression.h."""
    batch, q = data.shape[:-2], data.shape[-2] - r
    results = _floats(batch, (q, r), (r, r), (q, q), (r + q,), (), ())
    limits: dict[str, Any] = {"dependent": np.float64(dependent), "largest": np.float64(largest)}
    return _call("ddjax_regress", results, data, sizes=(r + q, r), **limits)


def window_sums(
    steps: Float[Array, "*batch samples"], rows: Array, errors: Array, spans: Sequence[int]
) -> Sequence[Array]:
    """The results of ddjax/native/windows.h: three for each span, and then the duration."""
    samples, heights = steps.shape[-1], (rows.shape[-2], errors.shape[-2])
    shapes = [(height, samples // span) for span in spans for height in (*heights, 5)]
    shape = np.array([samples, *heights, len(spans), *spans], np.int32)
    results = _floats(steps.shape[:-1], *shapes, ())
    return _call("ddjax_windows", results, steps, rows, errors, shape=shape)


def threefry(key: UInt32[Array, "2"], first: UInt32[Array, ""], count: int) -> Sequence[Array]:
    """The two words of `count` blocks from number `first` on. It takes JAX's arrays only."""
    return _call("ddjax_threefry", [jax.ShapeDtypeStruct((count,), np.uint32)] * 2, key, first)


def check(
    layout: Int[np.ndarray, " words"], rounding: Sequence[float], x: Array, *numbers: Array
) -> Bool[Array, "*batch"]:
    """The verdict of ddjax/native/check.h on each program's point x."""
    results = [jax.ShapeDtypeStruct(x.shape[:-1], bool)]
    return _call("ddjax_check", results, x, *numbers, layout=layout, rounding=np.array(rounding))[0]


def solve(
    layout: Int[np.ndarray, " words"],
    numbers: Sequence[Array],
    variables: int,
    dual_size: int,
    tolerance: float,
    max_iterations: int,
    centring: bool,
    part: Sequence[Array] = (),
) -> Sequence[Array]:
    """x, the flat duals, the error and the iteration count of ddjax/native/interior_point.h.

    The first of `numbers` has one entry for each program. A `part` of a solve has its goals and its
    first duals, takes JAX's arrays only, and gives the last shift too.
    """
    results = _floats(numbers[0].shape, (variables,), (dual_size,), (), (), *[()] * bool(part))
    return _call(
        "ddjax_solve_part" if part else "ddjax_solve",
        results,
        *part,
        *numbers,
        layout=layout,
        tolerance=np.float64(tolerance),
        max_iterations=np.int32(max_iterations),
        centring=centring,
    )
