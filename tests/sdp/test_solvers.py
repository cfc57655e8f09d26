import doctest
import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.native import library
from ddjax.sdp import choice
from ddjax.sdp.affine import Affine
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.model import Model
from ddjax.sdp.solver import ACCEPTABLE
from scripts.benchmark.baselines import with_clarabel
from tests.sdp.programs import batch_of_one, cold_start, dense_program, read_sdpa

OURS = ["native", "jax"]
ALL = [*OURS, "cvxpylayers"]


def random_data(count, sizes=(4, 1, 3, 1), variables=5):
    """Strictly feasible at x = 0, and bounded because Z = I is feasible for the dual."""
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(count, variables + 1, size, size)) for size in sizes]
    blocks = [block + block.mT for block in blocks]
    for block in blocks:
        block[:, -1] = np.eye(block.shape[-1])
    return sum(np.trace(block[:, :-1], axis1=-2, axis2=-1) for block in blocks), blocks


def random_programs(count=19, **shape):
    return jax.vmap(dense_program)(*random_data(count, **shape))


@pytest.mark.parametrize("name", ALL)
def test_reaches_clarabels_optimum(name):
    programs = random_programs()
    value, solution = choose_solver(name).minimise(programs, cold_start(programs))
    np.testing.assert_allclose(value, with_clarabel(programs, 1e-9)[1], rtol=1e-6)
    assert (solution.error < 1e-6).all()


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("sizes", [(1,) * 12, (14, 2)], ids=["linear", "not-unrolled"])
def test_other_cones(name, sizes):
    programs = random_programs(3, sizes=sizes, variables=3)
    value, _ = choose_solver(name).minimise(programs, cold_start(programs))
    np.testing.assert_allclose(value, with_clarabel(programs, 1e-9)[1], rtol=1e-6)


def program_of_samples(directions, rows, shared):
    """Multipliers of rank one amid other variables, dense rows, and rows that repeat a variable."""
    (size, count), model = directions.shape, Model()
    before, weights, after = model.symmetric(size), model.matrix(count - 2, 1), model.scalar()
    block = model.inequality()
    block.add(block.rows(size), Affine.constant(np.eye(size)) - before)
    first, own, last = np.split(block.directions(directions), [1, -1])
    block.add(first, before.trace())
    block.add(own, -weights.diagonal_matrix() * 0.7)
    block.add_pair(own[2:3] if shared else first, after, last)
    model.semidefinite(before)
    model.nonnegative(weights)
    model.nonnegative(np.ones((len(rows), 1)) - weights.premultiplied(rows))
    model.nonnegative(
        np.ones((2, 1)) - after.times(np.ones((2, 1))) * 2.0 - after.times(rows[:2, :1])
    )
    return model.minimise(-weights.sum() - before.trace() - after)


@pytest.mark.parametrize("shared", [False, True])
def test_the_kernels_shortcuts_change_no_step(shared):
    rng = np.random.default_rng(1)
    data = 0.3 * rng.normal(size=(11, 4, 13)), rng.uniform(size=(11, 53, 11))
    programs = jax.vmap(functools.partial(program_of_samples, shared=shared))(*data)
    start = cold_start(programs)
    ours, plain = (
        choose_solver(SolverOptions(name, max_iterations=6)).solve(programs, start).x
        for name in OURS
    )
    np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9)
    values, solution = choose_solver("native").minimise(programs, start)
    np.testing.assert_allclose(values, with_clarabel(programs, 1e-9)[1], rtol=1e-6)
    points = solution.x * rng.uniform(0.9, 1.1, size=(11, 1))
    verdicts = [jax.vmap(choose_solver(name).holds_strictly)(programs, points) for name in OURS]
    assert 0 < verdicts[0].sum() < 11
    np.testing.assert_array_equal(*verdicts)


@pytest.mark.parametrize("name", ALL)
def test_centre_zeroes_the_barriers_gradient(name):
    objective, blocks = random_data(19)
    programs, barrier = random_programs(), np.linspace(0.05, 2, 19)
    start = cold_start(programs)._replace(shift=jnp.zeros(19), mu=jnp.ones(19))
    x = choose_solver(name).centre(programs, start, barrier)
    point = np.append(x, np.ones((19, 1)), axis=1)
    pull = sum(
        np.einsum("bij,bkij->bk", np.linalg.inv(np.einsum("bk,bkij->bij", point, F)), F[:, :-1])
        for F in blocks
    )
    np.testing.assert_allclose(barrier[:, None] * pull, objective, atol=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_bad_programs_are_not_solved_and_spoil_no_other(name):
    objective, blocks = random_data(19)
    blocks[0][3, 1] = np.nan
    blocks[1][7], blocks[1][7, -1] = 0.0, -1.0  # −1 ≥ 0
    for block in blocks:
        block[11, 0] = np.eye(block.shape[-1])
    objective[11, 0] = -1.0  # unbounded along the first variable
    solver, programs, sound = (
        choose_solver(name),
        jax.vmap(dense_program)(objective, blocks),
        random_programs(),
    )
    solution = solver.solve(programs, cold_start(programs))
    good = np.setdiff1d(np.arange(19), [3, 7, 11])
    np.testing.assert_array_equal(np.flatnonzero(solution.error < ACCEPTABLE), good)
    np.testing.assert_array_equal(solution.x[good], solver.solve(sound, cold_start(sound)).x[good])


def test_native_results_do_not_depend_on_lane_or_thread():
    programs = random_programs(500)
    start, order = cold_start(programs), np.random.default_rng(1).permutation(500)
    solve = choose_solver("native").solve
    shuffled = solve(*jax.tree.map(lambda leaf: leaf[order], (programs, start)))
    np.testing.assert_array_equal(shuffled.x, solve(programs, start).x[order])


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize(
    ("problem", "optimum", "tolerance"),
    [
        ("truss1", -8.999996, 9e-5),
        ("truss4", -9.009996, 9e-5),
        ("control1", 17.78463, 1.7e-4),
        ("hinf2", 10.967, 5e-4),
        ("infp1", None, None),
        ("infd1", None, None),
    ],
)
def test_sdplib(shared, name, problem, optimum, tolerance):
    program = batch_of_one(dense_program(*read_sdpa(shared / "data/sdplib" / f"{problem}.dat-s")))
    value, solution = choose_solver(name).minimise(program, cold_start(program))
    assert bool(solution.error[0] < ACCEPTABLE) == (optimum is not None)
    if optimum is not None:
        assert value[0] == pytest.approx(optimum, abs=tolerance)


@pytest.mark.parametrize("limit", ["portable", "avx2"])
def test_narrower_instruction_sets_agree(limit):
    code = """
from ddjax.native import library
from tests.sdp.test_solvers import *
programs = random_programs()
values, _ = choose_solver("native").minimise(programs, cold_start(programs))
print(library.instruction_set(), *values)
"""
    environment = {**os.environ, "DDJAX_SIMD": limit, "JAX_ENABLE_X64": "1"}
    ran, *values = subprocess.check_output([sys.executable, "-c", code], env=environment).split()
    assert ran.decode() in (limit, "portable")
    reference = with_clarabel(random_programs(), 1e-9)[1]
    np.testing.assert_allclose(np.array(values, dtype=float), reference, rtol=1e-6)


@pytest.mark.parametrize("name", OURS)
def test_the_check_refuses_what_rounding_could_explain(name):
    block = np.array([np.eye(3), np.ones((3, 3))])  # x·I + a singular matrix
    points = np.array([1e-10, 1e-14, 0.0, -1e-10, np.nan, np.inf])[:, None]
    verdicts = checked(name, dense_program(np.ones(1), [block]), points)
    assert verdicts == [True, False, False, False, False, False]


def checked(name, program, points):
    holds = jax.vmap(choose_solver(name).holds_strictly, (None, 0))
    return jax.jit(holds)(program, points).tolist()


@pytest.mark.parametrize("size", [2, 9, 13])
def test_both_checks_leave_the_same_room_for_rounding(size):
    """The block is x·I + U D U', and the columns of U cancel in pairs. Their magnitudes do not."""
    U = np.tile(np.random.default_rng(size).normal(size=(size, 2)), 2)
    model = Model()
    x = model.scalar()
    block = model.inequality()
    block.add(block.rows(size), x.times_identity(size))
    block.add(block.directions(U), Affine.constant(np.diag([1.0, -1.0, -1.0, 1.0])))
    program = model.minimise(x)
    room = program.layout.rounding[0] * (abs(U) @ abs(U).T).sum(axis=1).max()
    points = room * np.array([[0.5], [0.95], [1.05], [2.0]])
    for name in OURS:
        assert checked(name, program, points) == [False, False, True, True]


def test_auto_picks_by_block_size():
    assert choose_solver("auto").name == "native"
    assert choose_solver("auto", 350).name == "jax"
    with pytest.raises(InputError, match="solver must be one of"):
        choose_solver("mosek")


def test_without_the_kernel_jax_takes_over_and_says_so_once(monkeypatch, recwarn):
    monkeypatch.setattr(library, "_load", lambda: "the native kernel was not built")
    choice._say_once.cache_clear()
    assert [choose_solver(name).name for name in ("auto", "native", "auto")] == ["jax"] * 3
    assert ["not built" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.parametrize("name", ALL)
def test_a_tolerance_and_an_iteration_limit_take_effect(name):
    programs = random_programs()

    def error(**settings):
        solver = choose_solver(SolverOptions(name, **settings))
        return np.median(solver.solve(programs, cold_start(programs)).error)

    assert 10 * error() < error(tolerance=1e-5) < ACCEPTABLE < error(max_iterations=2)


@pytest.mark.parametrize(
    "settings",
    [
        *({"tolerance": value} for value in (0, -1e-8, 1e-3, np.nan, "1e-8", np.full(2, 1e-8))),
        *({"max_iterations": value} for value in (0, 2.5, True, 2**31)),
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))} must be"):
        SolverOptions(**settings)


def test_the_example_of_solver_options_runs():
    assert doctest.testmod(choice) == (0, 2)
