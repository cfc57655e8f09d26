"""The kernels as JAX functions. Each takes any leading batch axes, and so works under vmap."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.errors import UnavailableError
from ddjax.native import library


def _call(
    target: str, results: Sequence[jax.ShapeDtypeStruct], *arguments: Array, **attributes: object
) -> Sequence[Array]:
    if (reason := library.why_unavailable()) is not None:
        raise UnavailableError(reason)
    return jax.ffi.ffi_call(target, results, vmap_method="broadcast_all")(*arguments, **attributes)


def _floats(batch: tuple[int, ...], *shapes: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*batch, *shape), jnp.float64) for shape in shapes]


def regress(
    data: Float[Array, "*batch channels samples"], r: int, dependent: float, largest: float
) -> Sequence[Array]:
    """The fields of a Regression, from ddjax/native/regression.h."""
    batch, q = data.shape[:-2], data.shape[-2] - r
    results = _floats(batch, (q, r), (r, r), (q, q), (r + q,), (), ())
    return _call(
        "ddjax_regress", results, data, dependent=np.float64(dependent), largest=np.float64(largest)
    )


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
) -> Sequence[Array]:
    """x, the flat duals, the error and the iteration count of ddjax/native/interior_point.h.

    The first of `numbers` has one entry for each program.
    """
    results = _floats(numbers[0].shape, (variables,), (dual_size,), (), ())
    return _call(
        "ddjax_solve",
        results,
        *numbers,
        layout=layout,
        tolerance=np.float64(tolerance),
        max_iterations=np.int32(max_iterations),
        centring=centring,
    )
