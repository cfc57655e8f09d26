"""A cvxpylayers layer that runs under jit and vmap, and keeps a failure to its own program.

The library compiles a cvxpy problem into a linear map from its parameters to a cone program. Its
back end diffcp solves that with SCS and differentiates the solution, here in NumPy on the host.
"""

import contextlib
import functools
import io
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TextIO

import cvxpy as cp
import diffcp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array, Bool, Float

from ddjax.native.cores import core_count
from ddjax.orders import first_order_only
from ddjax.sdp.affine import triangle_index
from ddjax.sdp.host import Rows, on_host
from ddjax.sdp.solver import ACCEPTABLE

Vector = Float[np.ndarray, " _"]

_THREAD_NAME = "ddjax-scs"
# One batch takes all cores, and the standard output, which is shared by the whole process.
_ONE_BATCH = threading.Lock()


class ConeLayer:
    """Minimise c'x subject to A x + s = b, with s in a cone and y in its dual.

    A point is (x, y, s) in one vector, which is NaN if SCS returned none.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: list[cp.Parameter],
        outputs: list[cp.Variable],
        tolerance: float,
        max_iterations: int,
    ) -> None:
        compiled: Any = CvxpyLayer(problem, parameters, outputs).ctx
        self._order = np.argsort(compiled.user_order_to_col_order)
        self._outputs = compiled.var_recover
        self._to_objective = compiled.q.tocsr()[:-1]
        self._to_constraints = compiled.reduced_A.reduced_mat
        self._structure = compiled.solver_ctx.A_structure
        self._shape = compiled.solver_ctx.A_shape
        self._cones = dims_to_solver_dict(compiled.solver_ctx.dims)
        self._settings = {"eps": tolerance, "max_iters": max_iterations}
        rows, variables = self._shape[0], self._shape[1] - 1
        self._splits = [variables, variables + rows]
        self.width = variables + 2 * rows

    def __call__(self, parameters: list[Array]) -> tuple[list[Array], Bool[Array, " batch"]]:
        """The outputs for a batch, and for which programs there are any. The rest are zero."""
        count = len(parameters[0])
        columns = [parameters[k].reshape(count, -1, order="F") for k in self._order]
        flat = jnp.concatenate([*columns, jnp.ones((count, 1))], axis=1)
        point = _point(self, first_order_only(flat, "a second derivative through cvxpylayers"))
        returned = jnp.isfinite(point).all(axis=1)
        x, y, _ = jnp.split(jnp.where(returned[:, None], point, 0.0), self._splits, axis=1)
        return [_recover(output, x, y) for output in self._outputs], returned

    def solve(self, parameters: Vector) -> Vector:
        try:
            return np.concatenate(diffcp.solve_only(*self._program(parameters), **self._settings))
        except diffcp.SolverError as error:
            _raise_if_interrupted(error)
            return np.full(self.width, np.nan)

    def pull_back(self, parameters: Vector, point: Vector, cotangent: Vector) -> Vector:
        """diffcp only differentiates what it has just solved, so it starts again at the answer."""
        # It takes a small cotangent for zero.
        size = np.abs(cotangent).max()
        if size == 0 or not np.isfinite(point).all():
            return np.zeros_like(parameters)
        settings = {**self._settings, "eps": ACCEPTABLE}
        try:
            *_, adjoint = diffcp.solve_and_derivative(
                *self._program(parameters), warm_start=np.split(point, self._splits), **settings
            )
        except diffcp.SolverError as error:
            _raise_if_interrupted(error)
            return np.zeros_like(parameters)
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


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _point(layer: ConeLayer, parameters: Float[Array, "batch _"]) -> Float[Array, "batch width"]:
    return on_host(functools.partial(_each, layer.solve), layer.width, parameters)


def _point_forward(layer: ConeLayer, parameters: Array) -> tuple[Array, tuple[Array, Array]]:
    point = _point(layer, parameters)
    return point, (parameters, point)


def _point_backward(layer: ConeLayer, kept: tuple[Array, Array], cotangent: Array) -> tuple[Array]:
    pull_back = functools.partial(_each, layer.pull_back)
    return (on_host(pull_back, kept[0].shape[-1], *kept, cotangent),)


_point.defvjp(_point_forward, _point_backward)


def _recover(output: Any, x: Float[Array, "batch _"], y: Float[Array, "batch _"]) -> Array:
    """A vector, or the dual of a block, which SCS packs by columns with √2 off the diagonal."""
    values = x[:, output.primal] if output.source == "primal" else y[:, output.dual]
    if output.unpack_fn != "svec_dual":
        return values.reshape(len(values), *output.shape)
    size = output.shape[0]
    index = values.shape[1] - 1 - triangle_index(size)[::-1, ::-1]
    return values[:, index] * np.where(np.eye(size), 1.0, np.sqrt(0.5))


def _raise_if_interrupted(error: diffcp.SolverError) -> None:
    """While SCS runs it takes Ctrl-C for itself, and reports it as a status."""
    if "interrupted" in str(error).lower():
        raise KeyboardInterrupt from None


def _each(function: Callable[..., Vector], *arguments: Rows) -> Rows:
    """The function of each row, on all cores. An exception drops the rows that have not begun."""
    # SCS reports a failure on stdout and diffcp warns of an inaccuracy. The caller measures both.
    warnings.filterwarnings("ignore", "Solved/Inaccurate", module="diffcp")
    with (
        _ONE_BATCH,
        contextlib.redirect_stdout(_WithoutSolver(sys.stdout)),
        ThreadPoolExecutor(core_count(), _THREAD_NAME) as pool,
    ):
        return np.array(list(pool.map(function, *arguments)))


class _WithoutSolver:
    """A stream that drops what the solver's threads write, and passes on everything else."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        ours = threading.current_thread().name.startswith(_THREAD_NAME)
        return getattr(io.StringIO() if ours else self._stream, name)
