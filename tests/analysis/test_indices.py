import functools

import jax
import numpy as np
import pytest

from ddjax.analysis.indices import l2_gain, passivity_index
from ddjax.errors import InputError
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import microgrid
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.proof.cases import NOISE, case, changed
from tests.support import assert_proved

CIRCLE = np.exp(1j * np.linspace(0, np.pi, 4001))[:, None, None, None]


def response(network, gain=None):
    """The true transfer function from v to y, indexed (frequency, unit)."""
    units = jax.tree.map(np.asarray, network.units)
    A = units.A if gain is None else units.A + units.B1 @ np.asarray(gain)
    return (units.C @ np.linalg.inv(CIRCLE * np.eye(2) - A) @ units.B2)[..., 0, 0]


@functools.cache
def stable_grid():
    return microgrid(jax.random.key(0), 6, 2)


def recorded(noise):
    return record(jax.random.key(1), stable_grid(), 50, noise)


def test_given_gains_are_certified_as_they_are_or_refused():
    network, recording, found = case("diffusive")
    gains = np.array(found.gain).round(2)
    gains[0] = 0.0
    judged = design(recording, NOISE, gain=gains)
    assert judged.status.tolist() == [Status.INFEASIBLE] + [Status.CERTIFIED] * 5
    assert spectral_radius(network, gains) > 1
    np.testing.assert_array_equal(judged.gain[1:], gains[1:])
    assert_proved(judged, recording)


@pytest.mark.parametrize(("noise", "slack"), [(0.0, 1e-3), (1e-12, 1e-3), (1e-6, 0.5)])
def test_indices_bound_the_true_ones_and_meet_them_without_noise(noise, slack):
    recording, T = recorded(noise), response(stable_grid())
    peak = np.abs(T).max(axis=0)
    gamma = l2_gain(recording, noise).value
    assert (peak <= gamma).all()
    np.testing.assert_allclose(gamma, peak, rtol=slack)

    nu = passivity_index(recording, noise).value
    assert (nu <= T.real.min(axis=0)).all()
    assert (nu >= T.real.min(axis=0) - slack * peak).all()

    other = 1.5 * T.real.min() - 0.1
    rho = passivity_index(recording, noise, "output", other=other).value
    true_rho = ((T.real - other) / np.abs(T) ** 2).min(axis=0)
    assert (rho <= true_rho).all()
    np.testing.assert_allclose(rho, true_rho, rtol=slack)


def test_an_unstable_unit_has_a_gain_only_under_control():
    network, recording, found = case("diffusive")
    open_loop = l2_gain(recording, NOISE)
    unstable = np.abs(np.linalg.eigvals(network.units.A)).max(axis=1) > 1
    assert unstable.sum() >= 3
    assert (open_loop.status[unstable] == Status.INFEASIBLE).all()
    assert np.isposinf(open_loop.value[unstable]).all()
    assert (np.abs(response(network)).max(axis=0) <= open_loop.value).all()

    T = response(network, found.gain)
    gamma = l2_gain(recording, NOISE, gain=found.gain).value
    assert (np.abs(T).max(axis=0) <= gamma).all()
    assert np.isfinite(gamma).all()
    # The design proved the input index F, so the best one is at least that.
    nu = passivity_index(recording, NOISE, gain=found.gain).value
    assert (found.certificate.F[:, 0, 0] <= nu).all()
    assert (nu <= T.real.min(axis=0)).all()


def test_a_unit_without_feedthrough_has_no_output_index_of_its_own():
    index = passivity_index(recorded(1e-6), 1e-6, "output")
    assert (index.status == Status.INFEASIBLE).all()
    assert np.isneginf(index.value).all()
    with pytest.raises(InputError, match="kind"):
        passivity_index(recorded(1e-6), 1e-6, "both")
    with pytest.raises(InputError, match="needs a bound"):
        passivity_index(recorded(1e-6), "estimate")


def test_bad_data_get_a_status_and_spoil_no_other_unit():
    clean = recorded(1e-6)
    x, v = np.array(clean.x), np.array(clean.v)
    x[9, 0], x[9, 1], v[:, 2] = np.inf, 5.0, 0.0
    index = l2_gain(changed(clean, x=x, v=v), 1e-6)
    refusals = [Status.INVALID_DATA, Status.NOISE_BOUND_CONTRADICTED, Status.TOO_LITTLE_EXCITATION]
    assert index.status[:3].tolist() == refusals
    np.testing.assert_allclose(index.value[3:], l2_gain(clean, 1e-6).value[3:])


def test_an_open_loop_index_needs_no_input_and_follows_physical_units():
    idle = record(jax.random.key(1), stable_grid(), noise=1e-10, inputs=np.zeros((50, 6, 1)))
    gamma = l2_gain(idle, 1e-10).value
    assert np.isfinite(gamma).all()
    assert (np.abs(response(stable_grid())).max(axis=0) <= gamma).all()
    rescaled = changed(idle, x=idle.x * 1e6, y=idle.y * 1e6, v=idle.v * 1e-6)
    np.testing.assert_allclose(l2_gain(rescaled, 1e2).value, gamma * 1e12, rtol=1e-5)


def test_per_sample_bounds_tighten_the_gain_in_a_batch():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), recorded(1e-6), recorded(1e-5))
    tight = l2_gain(batch, np.array([[1e-6], [1e-5]]), noise_model="per-sample").value
    loose = np.stack([l2_gain(recorded(noise), noise).value for noise in (1e-6, 1e-5)])
    assert (np.abs(response(stable_grid())).max(axis=0) <= tight).all()
    assert (tight < loose).all()


@pytest.mark.parametrize(("solver", "rtol"), [("auto", 1e-3), ("cvxpylayers", 1e-2)])
def test_the_gradient_matches_differences(solver, rtol):
    recording = recorded(1e-6)

    def total(log_noise, solver="auto"):
        return l2_gain(recording, 10.0**log_noise, solver=solver).value.sum()

    value, slope = jax.value_and_grad(total)(-5.5, solver)
    np.testing.assert_allclose(value, total(-5.5), rtol=1e-4)
    np.testing.assert_allclose(slope, (total(-5.49) - total(-5.51)) / 0.02, rtol=rtol)


def test_the_portable_solver_agrees():
    values = [l2_gain(recorded(1e-6), 1e-6, solver=solver).value for solver in ("auto", "jax")]
    assert np.isfinite(values).all()
    np.testing.assert_allclose(*values, rtol=1e-5)
