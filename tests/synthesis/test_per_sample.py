import cvxpy as cp
import numpy as np
import pytest

from ddjax import Status, design
from tests.support import assert_proved
from tests.synthesis.grids import assert_stabilised, changed, grid, true_radius, with_entry


def per_sample(recording, noise, **options):
    return design(recording, noise, noise_model="per-sample", **options)


@pytest.mark.parametrize("method", ["diffusive", "general"])
def test_certifies_where_the_energy_bound_cannot(method):
    network, recording = grid(noise=2e-2)
    assert not design(recording, 2e-2, method=method).certified
    result = per_sample(recording, 2e-2, method=method)
    assert_stabilised(network, result)
    assert_proved(result, recording)


def test_degree_and_smallest_bound_are_the_optima_of_their_programs():
    _, recording = grid(noise=2e-2)
    result = per_sample(recording, 2e-2)
    x, u, v, y = (np.asarray(getattr(recording, name)) for name in "xuvy")
    for unit in range(6):
        neighbours = [j for j in recording.topology.neighbours[unit].tolist() if j >= 0]
        weights = cp.Variable(len(neighbours), nonneg=True)
        misfit = v[:, unit, 0] - (y[:, neighbours, 0] - y[:, unit]) @ weights
        degree = cp.Problem(cp.Maximize(cp.sum(weights)), [cp.abs(misfit) <= np.sqrt(2e-2)])
        assert result.degree_bound[unit] == pytest.approx(degree.solve(cp.CLARABEL), rel=1e-5)
        R, Z = (
            np.hstack([x[:-1, unit], u[:, unit], v[:, unit]]),
            np.hstack([x[1:, unit], y[:, unit]]),
        )
        minimax = cp.Problem(cp.Minimize(cp.max(cp.norm(Z - R @ cp.Variable((4, 3)), axis=1))))
        assert result.fit.smallest_noise[unit] == pytest.approx(
            minimax.solve(cp.CLARABEL) ** 2, rel=1e-5
        )


@pytest.mark.parametrize("signal", ["y", "v"])
def test_one_outlier_empties_the_set_though_the_energy_is_within_bounds(signal):
    _, recording = grid()
    values = getattr(recording, signal)
    spoilt = changed(recording, **{signal: with_entry(values, (20, 2, 0), values[20, 2, 0] + 0.03)})
    assert design(spoilt, 1e-4).certified
    result = per_sample(spoilt, 1e-4)
    assert result.status[2] == Status.NOISE_BOUND_CONTRADICTED
    assert max(result.fit.smallest_noise[2], result.fit.smallest_coupling_noise[2]) > 1e-4


def test_a_long_log_keeps_the_benefit_and_checks_every_sample():
    network, recording = grid(noise=2.5e-2, samples=5000, conductance=(0.18, 0.22))
    assert not design(recording, 2.5e-2).certified
    result = per_sample(recording, 2.5e-2)
    assert result.certified
    assert true_radius(network, result.gain) < 1
    assert_proved(result, recording)
    spoilt = changed(recording, y=with_entry(recording.y, (4321, 0), recording.y[4321, 0] + 0.5))
    assert per_sample(spoilt, 2.5e-2).status[0] == Status.NOISE_BOUND_CONTRADICTED


@pytest.mark.parametrize("solver", ["jax", "cvxpylayers"])
def test_every_solver_serves_it_with_a_rate_and_a_gain_limit(solver):
    _, recording = grid(samples=20)
    options = {"rate": 0.98, "max_gain": 8.0}
    expected, result = (
        per_sample(recording, 1e-4, solver=name, **options) for name in ("native", solver)
    )
    assert result.certified
    np.testing.assert_allclose(result.margin, expected.margin, atol=1e-5)
    assert_proved(result, recording)
