"""The reference route: cvxpylayers, with SCS and that library's own derivatives.

It solves on the host, also under jit and vmap, and has first derivatives in reverse mode only.
It uses SCS at a tight tolerance, since with Clarabel the derivatives of these programs are wrong.
"""

import functools

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.numerics import linalg
from ddjax.numerics.arrays import select
from ddjax.numerics.stages import substage
from ddjax.sdp.affine import triangle_index
from ddjax.sdp.cone_layer import ConeLayer
from ddjax.sdp.cones import Constraints, Value, relative_gap
from ddjax.sdp.program import Layout, Program, Solution, Start
from ddjax.sdp.solver import Solver


class LayersSolver(Solver):
    tolerance: float = eqx.field(static=True, default=1e-9)
    max_iterations: int = eqx.field(static=True, default=20_000)

    name = "cvxpylayers"
    exportable = False
    eager = True

    def solve(self, program: Program, start: Start) -> Solution:
        return self.minimise(jax.lax.stop_gradient(program), start)[1]

    def minimise(self, program: Program, start: Start) -> tuple[Float[Array, " batch"], Solution]:
        parameters, finite = layer_parameters(program)
        (x, *duals), returned = _optimum_layer(program.layout, self)(parameters)
        value = (parameters[0] * x).sum(axis=-1)
        return value, _judge(*jax.lax.stop_gradient((program, x, duals)), finite & returned)

    def centre(
        self, program: Program, start: Start, barrier: Float[Array, " batch"]
    ) -> Float[Array, "batch variables"]:
        parameters, finite, axes = _whitened_parameters(program, start, barrier)
        (step,), returned = _centre_layer(program.layout, self)(parameters)
        return _moved(start.x, step, axes, finite & returned)


@jax.jit
@jax.vmap
def _moved(x: Array, step: Array, axes: Array, returned: Bool[Array, ""]) -> Array:
    return jnp.where(returned, x + step @ axes, jnp.nan)


def _coefficients(program: Program) -> Value:
    """F_k for each of (x, 1), along a leading axis."""
    return Value(tuple(block.dense().F for block in program.blocks()), program.scalars().T)


def _pack(objective: Array, F: Value) -> tuple[list[Array], Bool[Array, ""]]:
    """The layer's parameters, which are zero unless they are all finite, and whether they are."""
    triangles = [block[:, *np.tril_indices(block.shape[-1])].T for block in F.blocks]
    parameters = [objective, *triangles, *([F.scalars.T] if F.scalars.size else [])]
    finite = jnp.stack([jnp.isfinite(parameter).all() for parameter in parameters]).all()
    return select(finite, parameters, [jnp.zeros_like(p) for p in parameters]), finite


@substage
@jax.jit
@jax.vmap
def layer_parameters(program: Program) -> tuple[list[Array], Bool[Array, ""]]:
    return _pack(program.objective, _coefficients(program))


@substage
@jax.jit
@jax.vmap
def _whitened_parameters(
    program: Program, start: Start, barrier: Float[Array, ""]
) -> tuple[list[Array], Bool[Array, ""], Float[Array, "variables variables"]]:
    """The same centre in coordinates where the barrier's Hessian at the start is the identity.

    A first-order solver needs that near the boundary. The centre does not depend on coordinates,
    so they are held fixed under differentiation.
    """
    fixed = Constraints(jax.lax.stop_gradient(program))
    S = fixed(start.x).shifted(start.shift)
    S_inverse = S.inverse()
    frame = (fixed.schur_root(S_inverse, S_inverse), [*map(linalg.inverse_root, S.blocks)])
    axes, roots, row_scales = jax.tree.map(jnp.nan_to_num, (*frame, S_inverse.scalars))
    change = jnp.block([[axes, jnp.zeros((len(axes), 1))], [start.x[None], jnp.ones((1, 1))]])
    F = jax.tree.map(lambda cone: jnp.tensordot(change, cone, 1), _coefficients(program))
    blocks = tuple(W @ block @ W.T for W, block in zip(roots, F.blocks, strict=True))
    return *_pack(axes @ program.objective / barrier, Value(blocks, F.scalars * row_scales)), axes


class Template:
    """A cvxpy model of a layout, whose parameters are those of `_pack`."""

    def __init__(self, layout: Layout) -> None:
        self.x = cp.Variable(layout.variables)
        self.parameters = [cp.Parameter(layout.variables)]
        self.objective = self.parameters[0] @ self.x
        self.blocks = [self._symmetric(block.size) for block in layout.blocks]
        rows = layout.scalars.shape[0]
        self.scalars = [self._affine(rows)] if rows else []

    def _affine(self, rows: int) -> cp.Expression:
        self.parameters.append(cp.Parameter((rows, self.x.size + 1)))
        return self.parameters[-1] @ cp.hstack([self.x, np.ones(1)])

    def _symmetric(self, size: int) -> cp.Expression:
        triangle = self._affine(size * (size + 1) // 2)
        return cp.reshape(triangle[triangle_index(size).ravel()], (size, size), order="C")

    def constraints(self) -> list[cp.Constraint]:
        return [block >> 0 for block in self.blocks] + [rows >= 0 for rows in self.scalars]


@functools.lru_cache(maxsize=32)
def _optimum_layer(layout: Layout, solver: LayersSolver) -> ConeLayer:
    model = Template(layout)
    constraints = model.constraints()
    outputs = [model.x, *(constraint.dual_variables[0] for constraint in constraints)]
    problem = cp.Problem(cp.Minimize(model.objective), constraints)
    return ConeLayer(problem, model.parameters, outputs, solver.tolerance, solver.max_iterations)


@functools.lru_cache(maxsize=32)
def _centre_layer(layout: Layout, solver: LayersSolver) -> ConeLayer:
    model = Template(layout)
    logarithms = [*map(cp.log_det, model.blocks), *(cp.sum(cp.log(g)) for g in model.scalars)]
    problem = cp.Problem(cp.Minimize(model.objective - sum(logarithms)))
    return ConeLayer(problem, model.parameters, [model.x], solver.tolerance, solver.max_iterations)


@substage
@jax.jit
@jax.vmap
def _judge(program: Program, x: Array, duals: list[Array], returned: Array) -> Solution:
    """The library returns no status, so the optimality conditions are measured here."""
    count = len(program.layout.blocks)
    Z = Value(tuple(duals[:count]), duals[count] if duals[count:] else jnp.zeros(0))
    F, c = Constraints(program), program.objective
    S = F(x)
    shifts = 10.0 ** jnp.arange(-12, 1)
    inside = jax.vmap(lambda shift: S.shifted(shift).is_interior(unroll=False))(shifts)
    violation = jnp.where(inside, shifts, jnp.inf).min()
    error = jnp.stack([relative_gap(S, Z, c, x), F.dual_infeasibility(Z, c), violation]).max()
    return Solution(x, Z.blocks, Z.scalars, jnp.where(returned, error, jnp.inf), jnp.int32(0))
