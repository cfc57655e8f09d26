"""A cvxpylayers layer that keeps a failure to its own program, and also runs under jit and vmap.

Numbers that are at hand go through the library's public call and its derivative. That call cannot
be traced, so traced ones take the way of ddjax/sdp/traced_layer.py.
"""

import functools
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array, Bool, Float, Int

from ddjax.native.machine import core_count
from ddjax.numerics.arrays import select
from ddjax.numerics.orders import first_order_only
from ddjax.numerics.precision import is_concrete
from ddjax.sdp import scs_threads
from ddjax.sdp.traced_layer import TracedLayer

# One array for each of a layer's parameters or outputs, with the batch as its first axis.
Batch = list[Float[Array, "batch ..."]]

# About this many programs share a call, which costs as much as solving several of them.
_TILE = 32


class _Call(NamedTuple):
    rows: Int[np.ndarray, " rows"]
    outputs: Any
    pullback: Any


class ConeLayer:
    def __init__(
        self,
        problem: cp.Problem,
        parameters: list[cp.Parameter],
        outputs: list[cp.Variable],
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._settings = {"eps": tolerance, "max_iters": max_iterations}
        with jax.ensure_compile_time_eval(), jax.default_device("cpu"):
            self._layer = CvxpyLayer(problem, parameters, outputs, solver_args=self._settings)
        self._shapes = [output.shape for output in outputs]

    def __call__(self, parameters: Batch) -> tuple[Batch, Bool[Array, " batch"]]:
        """The outputs for a batch, and for which programs there are any. The rest are zero."""
        guarded = first_order_only(parameters, "a second derivative through cvxpylayers")
        return _finite_part(_outputs(self, guarded))

    @functools.cached_property
    def traced(self) -> TracedLayer:
        return TracedLayer(self._layer, self._settings)

    def solve(self, parameters: Batch, *, differentiate: bool) -> tuple[Batch, list[_Call]]:
        """The outputs, which are NaN where SCS fails, and the calls that returned any."""
        arrays, count = [*map(np.asarray, parameters)], len(parameters[0])
        serial = {"n_jobs_forward": 1} | ({"n_jobs_backward": 1} if differentiate else {})
        layer = functools.partial(self._layer, solver_args=serial)

        def call(rows: np.ndarray) -> _Call:
            chosen = [jnp.asarray(array[rows]) for array in arrays]
            return _Call(
                rows, *(jax.vjp(layer, *chosen) if differentiate else (layer(*chosen), None))
            )

        tiles = np.array_split(np.arange(count), min(count, max(core_count(), count // _TILE)))
        calls = scs_threads.each(call, tiles)
        # The library raises for a whole call if one program fails, so those are tried one by one.
        failed = [rows for rows, done in zip(tiles, calls, strict=True) if done is None]
        calls += scs_threads.each(call, [row for rows in failed for row in rows[:, None]])
        calls = [done for done in calls if done is not None]
        outputs = [np.full((count, *shape), np.nan) for shape in self._shapes]
        for done in calls:
            for output, part in zip(outputs, done.outputs, strict=True):
                output[done.rows] = part
        return [*map(jnp.asarray, outputs)], calls


def _pull_back(parameters: Batch, calls: list[_Call], cotangents: Batch) -> Batch:
    """diffcp takes a small cotangent for zero, so each program's is scaled to 1."""
    arrays = [np.asarray(cotangent).T for cotangent in cotangents]  # with the batch last
    size = np.abs(np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays])).max(axis=0)
    scaled = [(array / np.where(size > 0, size, 1.0)).T for array in arrays]
    gradients = [np.zeros(parameter.shape) for parameter in parameters]

    def pull_back(call: _Call) -> None:
        rows = np.asarray(call.rows)
        parts = call.pullback(tuple(array[rows] for array in scaled))
        for gradient, part in zip(gradients, parts, strict=True):
            gradient[rows] = (np.asarray(part).T * size[rows]).T

    scs_threads.each(pull_back, calls)
    return [*map(jnp.asarray, gradients)]


@jax.jit
def _finite_part(outputs: Batch) -> tuple[Batch, Bool[Array, " batch"]]:
    returned = jnp.isfinite(jnp.hstack([part.reshape(len(part), -1) for part in outputs])).all(1)
    return select(returned, outputs, [*map(jnp.zeros_like, outputs)]), returned


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _outputs(layer: ConeLayer, parameters: Batch) -> Batch:
    if is_concrete(parameters):
        return layer.solve(parameters, differentiate=False)[0]
    return layer.traced.outputs(layer.traced.points(parameters))


def _forward(layer: ConeLayer, parameters: Batch) -> tuple[Batch, tuple[Any, ...]]:
    if is_concrete(parameters):
        outputs, calls = layer.solve(parameters, differentiate=True)
        return outputs, (parameters, None, calls)
    points = layer.traced.points(parameters)
    return layer.traced.outputs(points), (parameters, points, None)


def _backward(layer: ConeLayer, kept: tuple[Any, ...], cotangents: Batch) -> tuple[Batch]:
    """The cotangents alone may be traced, as under jax.jacrev."""
    parameters, points, calls = kept
    if points is None and is_concrete(cotangents):
        return (_pull_back(parameters, calls, cotangents),)
    points = layer.traced.points(parameters) if points is None else points
    return (layer.traced.pull_back(parameters, points, cotangents),)


_outputs.defvjp(_forward, _backward)
