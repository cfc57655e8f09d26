"""A rough design has every verdict and each network's least margin of an exact one."""

import jax
import numpy as np
import pytest

import ddjax
from ddjax import Status
from ddjax.sdp.implicit import NativeSolver
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from scripts.benchmark.workload import unit_problems


def small_grids(levels):
    def draw(key, level):
        return ddjax.record(jax.random.fold_in(key, 1), ddjax.microgrid(key, 12, 3), 40, level)

    return jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), len(levels)), levels)


@pytest.mark.parametrize("noise_model", ["energy", "per-sample"])
def test_verdicts_and_least_margins_are_those_of_exact_solves(noise_model):
    levels = np.geomspace(1e-4, 3e-2, 24)
    batch = small_grids(levels)
    # Every third network's bound is so low that some of its units contradict it.
    too_low = 0.85 if noise_model == "per-sample" else 0.3
    claimed = (levels * np.resize([1, 1, too_low], 24))[:, None]

    def designed(order, rough):
        problem = specify(batch[order], claimed[order], noise_model=noise_model)
        return synthesize(batch[order], problem, smooth=False, rough=rough)

    exact, rough = (designed(np.arange(24), rough) for rough in (False, True))
    np.testing.assert_array_equal(rough.status, exact.status)
    assert set(np.ravel(exact.status)) >= set(tuple(Status)[:3])
    least, exact_least = rough.margin.min(axis=1), exact.margin.min(axis=1)
    np.testing.assert_allclose(least, exact_least, rtol=0.011, atol=1e-6)
    assert (least <= exact_least + 1e-6).all()
    assert (rough.margin < 0.95 * exact.margin)[exact.margin > 0].mean() > 0.2
    backwards = designed(np.arange(24)[::-1], rough=True)
    np.testing.assert_allclose(backwards.margin[::-1], rough.margin, rtol=1e-6, atol=1e-7)


def test_a_solve_in_two_parts_is_the_solve_in_one():
    unit, solver = unit_problems(small_grids(np.full(2, 1e-4)), 1e-4), NativeSolver()
    program, start = unit.program, unit.start
    first = solver.solve_until(program, start, np.full(24, -1e-3))
    assert solver.holds_strictly(program, first.x).all()
    assert (first.x[:, 0] >= 1e-3).all()

    left_out = np.arange(24) % 5 == 0
    rest = solver.solve_until(program, start, np.where(left_out, np.inf, -np.inf), first)
    whole = solver.solve(program, start)
    np.testing.assert_array_equal(rest.x, np.where(left_out[:, None], first.x, whole.x))
    iterations = np.where(left_out, 0, whole.iterations - first.iterations)
    np.testing.assert_array_equal(rest.iterations, iterations)
    assert (first.iterations < whole.iterations).all()
