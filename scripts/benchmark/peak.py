"""The kernel's arithmetic rate against that of the same core on a large matrix product."""

import numpy as np

from ddjax.native.library import instruction_set
from ddjax.sdp.implicit import NativeSolver
from ddjax.sdp.program import Program
from scripts.benchmark.solvers import NOISE, timed
from scripts.benchmark.workload import TOLERANCE, recordings, seconds, table, unit_problems


def multiplications(program: Program) -> float:
    """The multiply-adds of one iteration, to leading order. Vector work is not counted."""
    total = program.layout.variables**3 / 6
    for block, U in zip(program.layout.blocks, program.directions, strict=True):
        s, d = block.size, U.shape[-1]
        products, step_tests, inverse = 5 * s**3, 14 * s**3 / 6, s**3 / 2
        maps = 7 * s * s * d + s * d * d  # three evaluations, two adjoints, two Gram matrices
        schur = 2 * len(block.coefficients.rows) * len(block.left)
        total += products + step_tests + inverse + maps + schur
    return total


def share_of_peak() -> None:
    problems, solver = unit_problems(recordings(40, NOISE), NOISE), NativeSolver(TOLERANCE)
    iterations = np.asarray(solver.solve(problems.program, problems.start).iterations)
    took, _ = timed(solver, problems, repeats=101)
    rate = 2e-9 * multiplications(problems.program) * iterations.sum() / took
    matrix = np.random.default_rng(0).normal(size=(2, 2000, 2000))
    peak = 2e-9 * 2000**3 / seconds(lambda: matrix[0] @ matrix[1])
    row = [instruction_set(), iterations.mean(), rate, peak, 100 * rate / peak]
    table(["instructions", "iterations", "kernel, GFLOP/s", "matrix product", "share, %"], [row])
