"""The reference route: cvxpylayers, with SCS and that library's own derivatives.

Its path through diffcp runs in Python, so it serves batch axes and jax.grad but not jit or vmap.
SCS is used at a tight tolerance because Clarabel gives wrong derivatives there on semidefinite cones.
"""

import functools
import warnings
from typing import Any

import cvxpy as cp
import diffcp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array, Bool, Float

from ddjax.arrays import select
from ddjax.errors import UnavailableError
from ddjax.sdp.cones import Constraints, Value
from ddjax.sdp.program import Layout, Program, Solution, Start
from ddjax.sdp.solver import Solver

SCS_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}


class LayersSolver(Solver):
    name = "cvxpylayers"
    traceable = False

    def solve(self, program: Program, start: Start) -> Solution:
        return self.minimise(jax.lax.stop_gradient(program), start)[1]

    def minimise(self, program: Program, start: Start) -> tuple[Float[Array, " batch"], Solution]:
        (x, *duals), returned = _run(program, program.objective, centred=False)
        value = (program.objective * x).sum(axis=-1)
        return value, _judge(*jax.lax.stop_gradient((program, x, duals)), returned)

    def centre(
        self, program: Program, start: Start, barrier: Float[Array, " batch"]
    ) -> Float[Array, "batch variables"]:
        (x,), returned = _run(program, program.objective / barrier[:, None], centred=True)
        return jnp.where(returned[:, None], x, jnp.nan)


def _run(program: Program, objective: Array, *, centred: bool) -> tuple[list[Array], Array]:
    """The layer's outputs, and which programs it returned any for."""
    parameters, finite = _parameters(program, objective)
    layer = _layer(program.layout, centred)
    try:
        outputs, returned = _call(layer, parameters)
    except (jax.errors.TracerArrayConversionError, NotImplementedError):
        raise UnavailableError(
            "cvxpylayers solves in Python, so it cannot run under jit, vmap or forward mode. "
            "Pass a recording with batch axes and use jax.grad, or use the solver native or jax."
        ) from None
    if outputs is None:
        outputs = [jnp.zeros((len(finite), *shape)) for shape in _shapes(program.layout, centred)]
    return outputs, finite & returned


def _call(layer: CvxpyLayer, parameters: list[Array]) -> tuple[Any, Bool[np.ndarray, " batch"]]:
    """diffcp gives up a whole batch for one failure, so a failed batch is split."""
    count = len(parameters[0])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solved/Inaccurate")  # `_judge` measures that
            return list(layer(*parameters)), np.ones(count, bool)
    except diffcp.SolverError:
        if count == 1:
            return None, np.zeros(1, bool)
    halves = [
        _call(layer, [p[part] for p in parameters]) for part in np.array_split(np.arange(count), 2)
    ]
    returned = np.concatenate([flags for _, flags in halves])
    like = next((outputs for outputs, _ in halves if outputs is not None), None)
    if like is None:
        return None, returned
    filled = [
        outputs or [jnp.zeros((len(flags), *output.shape[1:])) for output in like]
        for outputs, flags in halves
    ]
    return [jnp.concatenate(parts) for parts in zip(*filled, strict=True)], returned


def _shapes(layout: Layout, centred: bool) -> list[tuple[int, ...]]:
    duals = [(block.size, block.size) for block in layout.blocks] + [layout.scalars.shape[:1]]
    return [(layout.variables,), *([] if centred else duals)]


@jax.jit
@jax.vmap
def _parameters(program: Program, objective: Array) -> tuple[list[Array], Bool[Array, ""]]:
    """The objective, and each cone's dense coefficients with one column for each of (x, 1)."""
    parameters = [objective]
    for block in program.blocks():
        coefficients = jax.vmap(block, out_axes=-1)(jnp.eye(program.layout.variables + 1))
        parameters.append(coefficients[np.tril_indices(block.layout.size)])
    if program.layout.scalars.shape[0]:
        parameters.append(program.scalars())
    finite = jnp.stack([jnp.isfinite(parameter).all() for parameter in parameters]).all()
    return select(finite, parameters, [jnp.zeros_like(p) for p in parameters]), finite


@functools.lru_cache(maxsize=64)
def _layer(layout: Layout, centred: bool) -> CvxpyLayer:
    x, objective = cp.Variable(layout.variables), cp.Parameter(layout.variables)
    parameters, point = [objective], cp.hstack([x, np.ones(1)])

    def affine(rows: int) -> cp.Expression:
        parameters.append(cp.Parameter((rows, layout.variables + 1)))
        return parameters[-1] @ point

    blocks = []
    for size in (block.size for block in layout.blocks):
        index = np.zeros((size, size), dtype=int)
        index[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
        entries = affine(size * (size + 1) // 2)[np.maximum(index, index.T).ravel()]
        blocks.append(cp.reshape(entries, (size, size), order="C"))
    scalars = [affine(layout.scalars.shape[0])] if layout.scalars.shape[0] else []

    if centred:
        barrier = sum(map(cp.log_det, blocks)) + sum(cp.sum(cp.log(rows)) for rows in scalars)
        problem = cp.Problem(cp.Minimize(objective @ x - barrier))
        return CvxpyLayer(problem, parameters, [x], solver_args=SCS_SETTINGS)
    constraints = [block >> 0 for block in blocks] + [rows >= 0 for rows in scalars]
    outputs = [x, *(constraint.dual_variables[0] for constraint in constraints)]
    problem = cp.Problem(cp.Minimize(objective @ x), constraints)
    return CvxpyLayer(problem, parameters, outputs, solver_args=SCS_SETTINGS)


@jax.jit
@jax.vmap
def _judge(program: Program, x: Array, duals: list[Array], returned: Array) -> Solution:
    """The library returns no status, so the optimality conditions are measured here."""
    count = len(program.layout.blocks)
    Z = Value(tuple(duals[:count]), duals[count] if duals[count:] else jnp.zeros(0))
    F, c = Constraints(program), program.objective
    S = F(x)
    gap = jnp.abs(S.inner(Z)) / (1 + jnp.abs(c @ x))
    infeasibility = jnp.abs(F.adjoint(Z) - c).max() / (1 + jnp.abs(c).max())
    shifts = 10.0 ** jnp.arange(-12, 1)
    inside = jax.vmap(lambda shift: S.shifted(shift).is_interior())(shifts)
    violation = jnp.where(inside, shifts, jnp.inf).min()
    error = jnp.where(returned, jnp.maximum(gap, jnp.maximum(infeasibility, violation)), jnp.inf)
    return Solution(x, Z.blocks, Z.scalars, error, jnp.int32(0))
