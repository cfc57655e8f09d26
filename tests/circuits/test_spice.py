import shutil

import numpy as np
import pytest

from ddjax.plants.dense import sample, under_law
from ddjax.plants.performance import decay_rate
from scripts import spice
from tests.circuits.grids import PERIOD, fast_law, six_converters

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")

GRID = six_converters(line_inductance=np.geomspace(1e-7, 1e-3, 7), load_power=np.full(6, 1500.0))


def at(times, run, signal):
    return np.stack([np.interp(times, run.time, column) for column in signal.T], axis=1)


@pytest.mark.parametrize("law", [fast_law(), fast_law(delay=2, pending=[-0.1, -0.3])])
def test_the_sampled_loop_follows_ngspice_through_a_small_load_step(law):
    run = spice.closed_loop(GRID, law, 100 * PERIOD, [spice.LoadStep(10 * PERIOD, 0, 4.8)])
    dynamics = np.asarray(under_law(sample(GRID, PERIOD), GRID.units, law).dynamics)
    states = [np.zeros(len(dynamics))]
    for k in range(99):
        states.append(dynamics @ np.r_[states[-1], -0.1 * (k >= 10), np.zeros(5)])
    V, u = np.array(states)[:, 0:12:2], np.array(states)[:, 25:31]
    times = PERIOD * np.arange(100)
    np.testing.assert_allclose(at(times, run, run.voltage) - 48, V, atol=2e-3 * abs(V).max())
    held = at(times + PERIOD / 2, run, run.u) - GRID.operating_point[1]
    np.testing.assert_allclose(held, u, atol=2e-3 * abs(u).max())


def test_the_voltage_returns_after_a_large_step_and_open_lines():
    events = [spice.LoadStep(1e-3, 0, 750.0), *(spice.Opening(4e-3, line) for line in range(3))]
    run = spice.closed_loop(six_converters(), fast_law(), 0.016, events)
    assert 48 - run.voltage[run.time < 4e-3].min() == pytest.approx(2.15, abs=0.05)
    assert run.u[run.time < 4e-3].max() == pytest.approx(81.5, abs=0.5)
    np.testing.assert_allclose(run.voltage[-1], 48, rtol=1e-3)
    assert abs(run.port[run.time < 4e-3, 0]).max() > 1
    assert abs(run.port[run.time > 4.01e-3, 0]).max() < 1e-4
    assert run.current[-1, 0] == pytest.approx(4.8 + 850 / 48, rel=1e-2)


def test_a_delay_that_the_model_calls_unstable_grows_at_its_rate():
    law = fast_law(2.0, delay=3)
    run = spice.closed_loop(GRID, law, 0.006, [spice.LoadStep(PERIOD, 4, 0.01)])
    swing = [abs(run.voltage[abs(run.time - t) < 5e-4] - 48).max() for t in (3.5e-3, 5.5e-3)]
    assert swing[1] > 2 * swing[0]
    np.testing.assert_allclose(np.log(swing[0] / swing[1]) / 2e-3, decay_rate(GRID, law), 0.15)


def test_the_log_has_uneven_steps_and_obeys_the_true_model():
    grid = six_converters()
    log = spice.dithered_log(grid, 0.02, dither=0.2)
    assert log.steps.max() > 100 * log.steps.min()
    assert log.steps.sum() == pytest.approx(0.02, rel=1e-3)
    current, source = grid.operating_point
    x = log.x - np.c_[np.full(6, 48), current]
    v = np.concatenate([log.v, log.v[-1:]])
    middle = [(x[1:] + x[:-1]) / 2, log.u - source[:, None], (v[1:] + v[:-1]) / 2]
    rates = np.einsum("uij,tuj->tui", grid.system[:, :2], np.concatenate(middle, axis=-1))
    integral = np.cumsum(log.steps[:, None, None] * rates, axis=0)
    np.testing.assert_allclose(integral, x[1:] - x[0], atol=5e-3 * abs(x).max())
