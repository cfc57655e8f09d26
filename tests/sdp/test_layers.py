"""cvxpylayers by its public call, under JAX's transformations, and with Ctrl-C."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import scs
from cvxpylayers.jax import CvxpyLayer

import ddjax
from ddjax.errors import UnavailableError
from ddjax.sdp import layers, scs_threads
from ddjax.sdp.choice import choose_solver
from ddjax.sdp.solver import ACCEPTABLE
from ddjax.sdp.traced_layer import TracedLayer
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
    batches, each = [], scs_threads.each
    monkeypatch.setattr(
        scs_threads, "each", lambda f, *rows: batches.append(len(rows[0])) or each(f, *rows)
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


@pytest.fixture
def public_calls(monkeypatch):
    """The number of programs in each call of a layer."""
    calls, call = [], CvxpyLayer.__call__

    def counted(layer, *parameters, **settings):
        calls.append(len(parameters[0]))
        return call(layer, *parameters, **settings)

    monkeypatch.setattr(CvxpyLayer, "__call__", counted)
    return calls


def test_a_design_and_its_gradient_take_the_public_call_alone(public_calls, monkeypatch):
    monkeypatch.setattr(TracedLayer, "points", None)
    grid = ddjax.microgrid(jax.random.key(0), 3, 0, conductance=ddjax.CONSTANT_POWER_LOADS)
    recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)

    def gains(alpha, solver):
        return ddjax.design(recording, 1e-4, alpha=alpha, solver=solver).gain.sum()

    np.testing.assert_allclose(gains(0.8, "cvxpylayers"), gains(0.8, "native"), rtol=1e-5)
    assert sum(public_calls) == 6  # the margin and the centre of each unit
    difference = (gains(0.801, "native") - gains(0.799, "native")) / 0.002
    np.testing.assert_allclose(jax.grad(gains)(0.8, "cvxpylayers"), difference, rtol=2e-3)
    assert sum(public_calls) == 12


@pytest.mark.parametrize("make", [layers._optimum_layer, layers._centre_layer])
def test_a_traced_layer_has_the_values_and_gradients_of_the_public_call(make, public_calls):
    objective, blocks = random_data(3)
    blocks[1][1], blocks[1][1, -1] = 0.0, -1.0  # −1 ≥ 0
    programs = jax.vmap(dense_program)(objective, blocks)
    layer = make(programs.layout, choose_solver("cvxpylayers"))
    parameters, _ = layers.layer_parameters(programs)

    def loss(parameters):
        outputs, returned = layer(parameters)
        return 1e-12 * sum(jax.numpy.sin(part).sum() for part in outputs), (outputs, returned)

    public = jax.grad(loss, has_aux=True)(parameters)
    assert public[1][1].tolist() == [True, False, True]
    assert sum(public_calls) >= 3
    public_calls.clear()
    traced = jax.jit(jax.grad(loss, has_aux=True))(parameters)
    assert not public_calls
    for found in (traced, jax.jacrev(loss, has_aux=True)(parameters)):
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(public), strict=True):
            assert theirs.any()
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5 * np.abs(theirs).max())


@pytest.fixture
def on_ctrl_c():
    """Sets the handler, which is not Python's own in a shell's background job."""
    before = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


@pytest.fixture(params=["public", "traced"])
def interrupted_once(request, monkeypatch):
    """Solves some programs, of which SCS gives up the first as it does after Ctrl-C."""
    solve, answers = scs.solve, [{"info": {"status": "interrupted"}}]

    def interruptible(*given, **settings):
        try:
            return answers.pop()
        except IndexError:
            return solve(*given, **settings)

    def run(programs):
        return total(programs, "cvxpylayers")[1]

    monkeypatch.setattr(scs, "solve", interruptible)
    return lambda: np.asarray(
        (jax.jit(run) if request.param == "traced" else run)(random_programs())
    )


def test_an_interrupted_solve_is_no_failed_program(on_ctrl_c, interrupted_once):
    on_ctrl_c(signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        interrupted_once()


def test_an_ignored_interrupt_loses_no_program(on_ctrl_c, interrupted_once):
    on_ctrl_c(signal.SIG_IGN)
    assert interrupted_once().all()


def test_a_handler_of_the_user_is_called_and_the_solves_go_on(on_ctrl_c, interrupted_once):
    received = []
    on_ctrl_c(lambda number, _: received.append(number))
    assert interrupted_once().all()
    assert received == [signal.SIGINT]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose the cores")
def test_in_a_thread_of_xla_on_one_core_with_float64_off():
    code = """
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from ddjax.sdp.traced_layer import on_host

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
