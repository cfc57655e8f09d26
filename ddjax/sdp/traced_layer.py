"""What a cvxpylayers layer computes, under jit and vmap, where its own call cannot run.

Nor can that call run in a callback, since it calls JAX, which would wait for the program that waits
for it. So this reads the layer's linear map from parameters to a cone program, and hands that to
the library's back end diffcp, in NumPy on the host. Nothing else looks inside a layer.

On a CPU the callback reads and writes XLA's own buffers. jax.pure_callback would copy them through
JAX, which waits forever on one core, and rounds to float32 in a thread where float64 is off.
"""

import _thread
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import diffcp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.jax import CvxpyLayer
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float

from ddjax.sdp import scs_threads
from ddjax.sdp.affine import triangle_index
from ddjax.sdp.solver import ACCEPTABLE

Vector = Float[np.ndarray, " _"]
Points = Float[Array, "batch width"]
Rows = Float[np.ndarray, "rows _"]


class TracedLayer:
    """Minimise c'x subject to A x + s = b, with s in a cone and y in its dual.

    A point is (x, y, s) in one vector, which is NaN if SCS returned none.
    """

    def __init__(self, layer: CvxpyLayer, settings: dict[str, Any]) -> None:
        compiled: Any = layer.ctx
        self._order = np.argsort(compiled.user_order_to_col_order)
        self._outputs = compiled.var_recover
        self._to_objective = compiled.q.tocsr()[:-1]
        self._to_constraints = compiled.reduced_A.reduced_mat
        self._structure = compiled.solver_ctx.A_structure
        self._shape = compiled.solver_ctx.A_shape
        self._cones = dims_to_solver_dict(compiled.solver_ctx.dims)
        self._settings = settings
        rows, variables = self._shape[0], self._shape[1] - 1
        self._splits = [variables, variables + rows]
        self._width = variables + 2 * rows

    def points(self, parameters: list[Array]) -> Points:
        return _on_each(self._solve, np.full(self._width, np.nan), self._flat(parameters))

    def outputs(self, points: Points) -> list[Array]:
        x, y, _ = jnp.split(points, self._splits, axis=1)
        return [_recover(output, x, y) for output in self._outputs]

    def pull_back(
        self, parameters: list[Array], points: Points, cotangents: list[Array]
    ) -> list[Array]:
        flat, to_parameters = jax.vjp(self._flat, parameters)
        (of_points,) = jax.vjp(self.outputs, points)[1](cotangents)
        of_flat = _on_each(self._pull_back, np.zeros(flat.shape[1]), flat, points, of_points)
        return to_parameters(of_flat)[0]

    def _flat(self, parameters: list[Array]) -> Float[Array, "batch _"]:
        count = len(parameters[0])
        columns = [parameters[k].reshape(count, -1, order="F") for k in self._order]
        return jnp.concatenate([*columns, jnp.ones((count, 1))], axis=1)

    def _solve(self, parameters: Vector) -> Vector:
        return np.concatenate(diffcp.solve_only(*self._program(parameters), **self._settings))

    def _pull_back(self, parameters: Vector, point: Vector, cotangent: Vector) -> Vector:
        """diffcp only differentiates what it has just solved, so it starts again at the answer."""
        # It takes a small cotangent for zero.
        size = np.abs(cotangent).max()
        if size == 0 or not np.isfinite(point).all():
            return np.zeros_like(parameters)
        settings = {**self._settings, "eps": ACCEPTABLE}
        *_, adjoint = diffcp.solve_and_derivative(
            *self._program(parameters), warm_start=np.split(point, self._splits), **settings
        )
        dA, db, dc = adjoint(*np.split(cotangent / size, self._splits))
        rows, starts = self._structure
        columns = np.repeat(np.arange(self._shape[1]), np.diff(starts))
        entries = np.column_stack([-dA.toarray(), db])[rows, columns]
        return size * (entries @ self._to_constraints + dc @ self._to_objective)

    def _program(self, parameters: Vector) -> tuple[Any, Vector, Vector, dict[str, Any]]:
        """A, b, c and the cones. The library keeps the first two as one matrix [−A b]."""
        entries = self._to_constraints @ parameters
        both = scipy.sparse.csc_matrix((entries, *self._structure), shape=self._shape)
        b = both[:, -1].toarray().ravel()
        return -both[:, :-1], b, self._to_objective @ parameters, self._cones


def _on_each(function: Callable[..., Vector], failure: Vector, *arguments: Array) -> Array:
    def on_rows(*rows: Rows) -> Rows:
        results = scs_threads.each(function, *rows)
        return np.array([failure if result is None else result for result in results])

    return on_host(on_rows, len(failure), *arguments)


def _recover(output: Any, x: Float[Array, "batch _"], y: Float[Array, "batch _"]) -> Array:
    """A vector, or the dual of a block, which SCS packs by columns with √2 off the diagonal."""
    values = x[:, output.primal] if output.source == "primal" else y[:, output.dual]
    if output.unpack_fn != "svec_dual":
        return values.reshape(len(values), *output.shape)
    size = output.shape[0]
    index = values.shape[1] - 1 - triangle_index(size)[::-1, ::-1]
    return values[:, index] * np.where(np.eye(size), 1.0, np.sqrt(0.5))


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
