"""Laws with filters and limits on true networks and circuits."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg

from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.plants.audit import Promise, Verdict, audit
from ddjax.plants.circuit import Circuit
from ddjax.plants.circuit_experiment import record_circuit
from ddjax.plants.closed_loop import closed_loop_matrix, simulate, spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.network import Coupling, Network, Units
from tests.laws.literal import case, literal_run

KEY, ONE = jax.random.key(0), np.ones((2, 1, 1))
START = np.array([[1.0, -1.0], [1.0, 0.0]])


def heaters(pole):
    return Network(Units(pole * ONE, ONE, ONE, ONE), Coupling.from_matrix(np.zeros((2, 2)), [1, 1]))


@pytest.mark.parametrize("delay", [0, 2])
def test_a_simulation_is_the_literal_loop_at_its_limits_too(delay):
    network, law = case(delay)
    set_points = np.repeat([3, -5, 0.5], 30)[:, None, None] * [[1, 1], [1, 0]]
    run = simulate(network, law, START, 90, set_point=set_points)
    x, u, y = literal_run(network, law, START, set_points)
    for signal, expected in ((run.x[:-1], x), (run.u, u), (run.y, y)):
        np.testing.assert_allclose(signal, expected, atol=1e-10)
    assert (u[:, 0, 0].min(), u[:, 0, 0].max(), u[:, 1, 0].min()) == (-0.5, 0.6, -0.7)


def test_the_matrix_of_the_loop_is_that_without_limits():
    network, law = case()
    assert spectral_radius(network, law) < 1 < spectral_radius(network)
    A, free = closed_loop_matrix(network, law), dataclasses.replace(law, input_range=None)
    x, _, _ = literal_run(network, free, START, np.zeros((10, 2, 2)))
    later = np.linalg.matrix_power(A, 9)[:4, :4] @ START.ravel()
    np.testing.assert_allclose(later, x[9].ravel(), atol=1e-12)


def test_a_slow_filter_that_no_command_reads_breaks_no_promise():
    gain = np.array([[[0.0, 0.0]], [[0.1, 0.0]]])

    def verdict(poles):
        law = Law(-ONE, filter_gain=gain, filter_pole=poles)
        return audit(heaters(1.2), Promise(law, rate=0.6))

    assert verdict([0.99, 0.0]) == Verdict.SOUND
    assert verdict([0.0, 0.99]) == Verdict.FALSE


def test_an_integrator_does_not_wind_up():
    """The set point is out of reach for 200 steps. Then u leaves its limit at once."""
    law = Law(-0.2 * ONE, 0.05 * ONE, input_range=(-1, 1))
    set_points = np.repeat([20.0, 5.0], 200)[:, None, None]
    run = simulate(heaters(0.9), law, 0.0, 400, set_point=set_points)
    assert run.u.max() == run.u[199, 0, 0] == 1
    assert run.u[204:].max() < 1
    np.testing.assert_allclose(run.y[260:], 5, rtol=0.01)


def test_a_static_law_and_a_recording_keep_to_the_range():
    law = Law(-ONE, input_range=(-0.3, 0.4))
    run = simulate(heaters(1.2), law, [[1.0], [-1.0]], 3)
    np.testing.assert_allclose(run.u[..., 0], [[-0.3, 0.4]] * 3)
    np.testing.assert_allclose(run.x[1, :, 0], [0.9, -0.8])
    log = record(KEY, heaters(0.5), 100, feedback=law)
    assert (log.u.min(), log.u.max()) == (-0.3, 0.4)


def test_a_cost_is_differentiable_in_the_pole():
    network, law = case()

    def cost(pole):
        return (simulate(network, dataclasses.replace(law, filter_pole=pole), START).x ** 2).sum()

    difference = (cost(0.5 + 1e-6) - cost(0.5 - 1e-6)) / 2e-6
    assert float(jax.grad(cost)(0.5)) == pytest.approx(float(difference), rel=1e-5)


R, L, C, G, LINE = 0.2, 2e-3, 2e-3, -0.4, (0.5, 1e-4)
PAIR = Circuit.from_lines(
    [(0, 1)],
    resistance=[R, R],
    inductance=[L, L],
    capacitance=[C, C],
    load_conductance=[0, 0],
    load_power=[-G * 48**2] * 2,
    line_resistance=LINE[:1],
    line_inductance=LINE[1:],
)
PI = Law(ONE * [-3.0, -4.0], 600 * ONE, period=5e-5, delay=1, input_range=(-4, 4))


def test_a_circuit_follows_kirchhoffs_laws_to_its_set_point():
    V1, I1, V2, I2, line, u1, u2 = np.eye(7)
    rates = [(I1 - G * V1 - line) / C, (u1 - V1 - R * I1) / L, (I2 - G * V2 + line) / C]
    rates += [(u2 - V2 - R * I2) / L, (V1 - V2 - LINE[0] * line) / LINE[1], 0 * u1, 0 * u2]
    step = scipy.linalg.expm(5e-5 * np.array(rates))[:5]
    assert np.abs(np.linalg.eigvals(step[:, :5])).max() > 1
    run = simulate(PAIR, PI, [[1.0, 0.5], [0.0, 0.0]], 3000, set_point=[[1.0], [0.5]])
    states = np.column_stack([run.x[:-1].reshape(-1, 4), run.v[:, 1], run.u[..., 0]])
    np.testing.assert_allclose(states[:-1] @ step.T, states[1:, :5], atol=1e-11)
    np.testing.assert_allclose(states[:2, 5], [0, -4])
    np.testing.assert_allclose(run.y[-1, :, 0], [1, 0.5], atol=3e-3)
    assert run.dt == 5e-5
    with pytest.raises(InputError, match="needs a Law with a period"):
        simulate(PAIR, PI.gain, 1.0)


def test_noise_in_a_circuit_keeps_its_bounds():
    run = simulate(PAIR, PI, 0.0, 200, key=KEY, noise=0.0, coupling_noise=0.01)
    assert 0.15 < np.abs(run.v.sum(axis=1)).max() <= 0.2
    run = simulate(PAIR, PI, 0.0, 1, key=KEY, noise=0.01, coupling_noise=0.0)
    assert (
        0
        < np.linalg.norm(run.x[1], axis=-1).min()
        <= np.linalg.norm(run.x[1], axis=-1).max()
        <= 0.1
    )


def test_a_circuit_is_recorded_under_a_whole_law():
    log = record_circuit(KEY, PAIR, 500, feedback=PI, dither=5.0)
    assert np.abs(log.u[..., 0] - PAIR.operating_point[1]).max() == pytest.approx(4)
    with pytest.raises(InputError, match="has a period of"):
        record_circuit(KEY, PAIR, feedback=PI, period=1e-4)
