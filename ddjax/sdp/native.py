"""Hand a batch of programs to the C++ kernel. ddjax/native/layout.h reads what is written here."""

import functools

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.numerics import kernels, xp
from ddjax.sdp.program import Layout, Program, Solution, Start


def solve(
    program: Program,
    start: Start,
    barrier: Float[Array, " batch"] | None,
    tolerance: float,
    max_iterations: int,
    goal: Float[Array, " batch"] | None = None,
    earlier: Solution | None = None,
) -> Solution:
    """A `goal` and an `earlier` solution are those of `NativeSolver.solve_until`."""
    part = [] if goal is None else [goal, xp.zeros((len(goal), 0))]
    if earlier is not None:
        assert earlier.shift is not None
        flat = [Z.reshape(len(Z), -1) for Z in earlier.duals]
        part[1] = xp.concatenate([*flat, earlier.scalar_duals], axis=1)
        start = start._replace(x=earlier.x, shift=earlier.shift, mu=0 * start.mu)
    layout = program.layout
    centring = barrier is not None
    end = xp.zeros_like(start.mu) if barrier is None else barrier
    early_stop = xp.zeros((len(end), 2)) if start.early_stop is None else start.early_stop
    numbers = [end, start.shift, start.mu, early_stop, start.x, program.objective]
    words, constraints = _constraints(program)
    numbers += constraints
    ends = np.cumsum([block.size**2 for block in layout.blocks], dtype=int)
    dual_size = sum(block.size**2 for block in layout.blocks) + layout.scalars.shape[0]
    x, duals, error, iterations, *shift = kernels.solve(
        words, numbers, layout.variables, dual_size, tolerance, max_iterations, centring, part
    )
    *flat, scalar_duals = xp.split(duals, ends, axis=-1)
    blocks = zip(flat, layout.blocks, strict=True)
    matrices = tuple(Z.reshape(-1, block.size, block.size) for Z, block in blocks)
    return Solution(x, matrices, scalar_duals, error, iterations.astype(xp.int32), *shift)


def holds_strictly(program: Program, x: Float[Array, "*batch variables"]) -> Bool[Array, "*batch"]:
    """`Program.holds_strictly`, whose many passes over tiny matrices are slow in XLA."""
    words, constraints = _constraints(program)
    return kernels.check(words, program.layout.rounding, x, *constraints)


def _constraints(program: Program) -> tuple[Int[np.ndarray, " words"], list[Array]]:
    numbers = [program.scalar_entries]
    for directions, entries in zip(program.directions, program.entries, strict=True):
        numbers += [directions, entries]
    return _encode(program.layout, tuple(U.shape[-1] for U in program.directions)), numbers


@functools.lru_cache(maxsize=256)
def _encode(layout: Layout, directions: tuple[int, ...]) -> Int[np.ndarray, " words"]:
    def starts(sorted_keys: tuple[int, ...], count: int) -> list[int]:
        return np.searchsorted(sorted_keys, np.arange(count + 1)).tolist()

    scalars, variables = layout.scalars, layout.variables
    words = [variables, len(layout.blocks), scalars.shape[0]]
    words += [*starts(scalars.rows, scalars.shape[0]), *scalars.columns]
    for block, count in zip(layout.blocks, directions, strict=True):
        pattern = block.coefficients
        words += [block.size, count, len(block.left), *block.left, *block.right]
        words += [*starts(pattern.columns, variables + 1), *pattern.rows]
    return np.array(words, dtype=np.int32)
