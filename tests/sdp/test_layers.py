"""cvxpylayers under JAX's transformations, and its calls to the host."""

import os
import subprocess
import sys

import diffcp
import jax
import numpy as np
import pytest

from ddjax.errors import UnavailableError
from ddjax.sdp import cone_layer
from ddjax.sdp.solver import ACCEPTABLE
from ddjax.sdp.solvers import choose_solver
from tests.sdp.programs import cold_start, dense_program
from tests.sdp.test_solvers import random_data, random_programs


def total(programs, name):
    value, solution = choose_solver(name).minimise(programs, cold_start(programs))
    return 1e-12 * value.sum(), solution.error < ACCEPTABLE


def test_a_batch_of_gradients_reaches_the_host_whole_and_survives_a_failure(monkeypatch, capfd):
    objective, blocks = random_data(6)
    blocks[1][4], blocks[1][4, -1] = 0.0, -1.0  # −1 ≥ 0
    programs = jax.vmap(dense_program)(objective, blocks)
    programs = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), programs)
    batches, each = [], cone_layer._each
    monkeypatch.setattr(
        cone_layer, "_each", lambda f, *rows: batches.append(len(rows[0])) or each(f, *rows)
    )

    def gradients(name):
        return jax.jit(jax.vmap(jax.grad(lambda p: total(p, name), has_aux=True)))(programs)

    (found, solved), (expected, _) = gradients("cvxpylayers"), gradients("native")
    assert solved.tolist() == [[True, True, True], [True, False, True]]
    assert batches == [6, 6]
    assert np.abs(expected.objective).max() > 1e-14
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-16)
    assert capfd.readouterr().out == ""


def test_a_second_derivative_is_refused():
    with pytest.raises(UnavailableError, match="second derivative through cvxpylayers"):
        jax.eval_shape(jax.hessian(lambda p: total(p, "cvxpylayers")[0]), random_programs())


def test_an_interrupted_solve_is_no_failed_program(monkeypatch):
    def interrupted(*_, **__):
        raise diffcp.SolverError("Solver scs returned status interrupted")

    monkeypatch.setattr(diffcp, "solve_only", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jax.block_until_ready(total(random_programs(), "cvxpylayers"))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose the cores")
def test_in_a_thread_of_xla_on_one_core_with_float64_off():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from ddjax.sdp.host import on_host

def run(function):
    with jax.enable_x64(True):
        x = np.full((701, 701), 1 + 1e-12)
        return np.asarray(jax.jit(lambda x: on_host(function, 701, x @ x.T))(x))

def interrupted(rows):
    raise KeyboardInterrupt

print(run(lambda rows: rows - 701)[0, 0])
try:
    run(interrupted)
except KeyboardInterrupt:
    print("interrupted")
"""
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=300)
    excess, ending = output.decode().split()
    assert float(excess) == pytest.approx(701 * 2e-12, rel=0.05)
    assert ending == "interrupted"
