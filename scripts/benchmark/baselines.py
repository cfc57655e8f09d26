"""Other solvers on ddjax's own programs. Each returns its seconds and the optimal values."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ddjax.sdp.program import Program

Timed = tuple[float, np.ndarray]


class Dense(NamedTuple):
    """Minimise c'x. The last axis of each cone runs over the coefficients of (x, 1)."""

    c: np.ndarray
    scalars: np.ndarray
    blocks: list[np.ndarray]

    def conic(self, by_columns: bool = False) -> tuple[scipy.sparse.csc_matrix, np.ndarray]:
        """A and b with b − A x in the cones. Lower triangles are read by rows or by columns."""
        rows = [self.scalars]
        for block in self.blocks:
            i, j = (np.triu_indices if by_columns else np.tril_indices)(len(block))
            rows.append(block[i, j] * np.where(i == j, 1, np.sqrt(2))[:, None])
        F = np.concatenate(rows)
        return scipy.sparse.csc_matrix(-F[:, :-1]), F[:, -1]


def dense_programs(programs: Program, trim: bool = True) -> Iterator[Dense]:
    """With `trim`, without the rows that only pad a block: other solvers need no padding."""

    def coefficients(program: Program) -> tuple[Any, Any]:
        return program.scalars(), [
            jnp.moveaxis(block.dense().F, 0, -1) for block in program.blocks()
        ]

    scalars, blocks = jax.tree.map(np.asarray, jax.jit(jax.vmap(coefficients))(programs))
    for c, rows, *parts in zip(np.asarray(programs.objective), scalars, *blocks, strict=True):
        used = [F[..., :-1].any(axis=(1, 2)) | (not trim) for F in parts]
        yield Dense(c, rows, [F[np.ix_(keep, keep)] for F, keep in zip(parts, used, strict=True)])


def with_clarabel(programs: Program, tolerance: float) -> Timed:
    """Only the call of solve is timed. Set-up and the symbolic factorisation come before it."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    no_quadratic = scipy.sparse.csc_matrix((programs.layout.variables,) * 2)
    seconds, values = 0.0, []
    for dense in dense_programs(programs):
        cones = [clarabel.NonnegativeConeT(len(dense.scalars))]
        cones += [clarabel.PSDTriangleConeT(len(block)) for block in dense.blocks]
        solver = clarabel.DefaultSolver(no_quadratic, dense.c, *dense.conic(), cones, settings)
        start = time.perf_counter()
        values.append(solver.solve().obj_val)
        seconds += time.perf_counter() - start
    return seconds, np.array(values)


def with_scs(programs: Program, tolerance: float) -> Timed:
    import scs

    seconds, values = 0.0, []
    for dense in dense_programs(programs):
        A, b = dense.conic(by_columns=True)
        cones = {"l": len(dense.scalars), "s": [len(block) for block in dense.blocks]}
        settings = {"eps_abs": tolerance, "eps_rel": tolerance, "verbose": False}
        solver = scs.SCS({"A": A, "b": b, "c": dense.c}, cones, **settings)
        start = time.perf_counter()
        values.append(solver.solve()["info"]["pobj"])
        seconds += time.perf_counter() - start
    return seconds, np.array(values)


def with_cvxpy(programs: Program, tolerance: float) -> Timed:
    """One parametrised problem, compiled beforehand and solved by Clarabel."""
    import cvxpy as cp

    from ddjax.sdp.layers import Template, layer_parameters

    model = Template(programs.layout)
    problem = cp.Problem(cp.Minimize(model.objective), model.constraints())
    settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)

    def solve(numbers: tuple[np.ndarray, ...]) -> float:
        for parameter, value in zip(model.parameters, numbers, strict=True):
            parameter.value = value
        return problem.solve(cp.CLARABEL, **settings)

    batch = list(zip(*map(np.asarray, layer_parameters(programs)[0]), strict=True))
    solve(batch[0])
    start = time.perf_counter()
    values = [solve(numbers) for numbers in batch]
    return time.perf_counter() - start, np.array(values)


def with_moreau(programs: Program, tolerance: float) -> Timed:
    """One compiled solver for the whole batch."""
    import moreau

    batch = list(dense_programs(programs, trim=False))
    A, b = (
        np.stack(part)
        for part in zip(*((A.toarray(), b) for A, b in map(Dense.conic, batch)), strict=True)
    )
    pattern = scipy.sparse.csr_matrix(A.any(axis=0))
    rows, variables = pattern.shape
    cones = moreau.Cones(
        num_nonneg_cones=len(batch[0].scalars), psd_dims=[len(block) for block in batch[0].blocks]
    )
    accuracy = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    settings = moreau.Settings(device="cpu", batch_size=len(batch), ipm_settings=accuracy)
    no_quadratic = ([0] * (variables + 1), [])
    solver = moreau.CompiledSolver(
        variables, rows, *no_quadratic, pattern.indptr, pattern.indices, cones, settings
    )
    solver.setup(np.zeros((len(batch), 0)), A[:, *pattern.nonzero()])
    c = np.asarray(programs.objective)
    start = time.perf_counter()
    solution = solver.solve(c, b)
    return time.perf_counter() - start, (c * solution.x).sum(axis=1)
