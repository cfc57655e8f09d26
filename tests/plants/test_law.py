"""Discrete networks under laws with an integrator and a delay."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.plants.audit import Promise, Verdict, audit, prove_locally
from ddjax.plants.closed_loop import simulate, spectral_radius
from ddjax.plants.dense import with_load
from ddjax.plants.experiment import record
from ddjax.plants.network import Coupling, Network, Units
from ddjax.plants.performance import (
    System,
    disturbance_gain,
    gain_is_within,
    lqr_cost,
    mean_cost,
    peak_gain,
)
from tests.plants.test_audit import heaters
from tests.plants.test_experiment import residuals

KEY = jax.random.key(4)
SIZES = [(2, 2, 2), (1, 1, 1)]
Q = np.array([[2.0, 0.3], [0.3, 0.5]])


@pytest.fixture(scope="module")
def case():
    """Two unlike units with feedthrough, unstable without control, and a law with all its parts."""
    rng = np.random.default_rng(0)

    def near(matrix):
        return matrix + 0.02 * rng.normal(size=np.shape(matrix))

    systems = [near(np.kron([[1.05, 1, 0.3], [1, 0.05, 0.1]], np.eye(n))) for n, _, _ in SIZES]
    M = near(0.2 * np.array([[-1, 0, 1], [0, 0, 0], [1, 0, -1]]))
    network = Network(Units.stack(systems, SIZES), Coupling.from_matrix(M, [2, 1]))
    own = np.array([np.ones((2, 2)), np.diag([1, 0])])
    K, Ki, oldest, newest = (own * near(k * np.eye(2)) for k in (-0.9, 0.3, -0.8, -0.7))
    return network, Law(K, Ki, np.concatenate([oldest, newest], axis=-1), 0.5, 2)


def literal(network, law, load=0.0):
    """The loop without padding, on (x, z, oldest, newest, w), from one step of its equations."""

    def dense(blocks):
        return scipy.linalg.block_diag(*blocks)[:3, :3]

    units, M = network.units, network.coupling.matrix()[:3, :3] - np.diag(load + np.zeros(3))
    A, B1, B2, C, D1, D2 = map(dense, (units.A, units.B1, units.B2, units.C, units.D1, units.D2))
    x, z, u, newest, w = np.split(np.eye(15), 5)
    y = np.linalg.solve(np.eye(3) - D2 @ M, C @ x + D1 @ u + D2 @ w)
    gains = (law.gain, law.integral_gain, *np.split(law.pending_gain, 2, axis=-1))
    command = np.hstack([dense(gain) for gain in gains]) @ np.eye(12, 15)
    return np.vstack([A @ x + B1 @ u + B2 @ (M @ y + w), z - 0.5 * y, newest, command]), y


def swept(A, B, C, D):
    points = np.exp(1j * np.linspace(0, np.pi, 4000))[:, None, None]
    return np.linalg.norm(D + C @ np.linalg.solve(points * np.eye(len(A)) - A, B), 2, (1, 2)).max()


def test_radius_cost_and_gain_are_those_of_the_literal_loop(case):
    network, law = case
    loaded = with_load(network, [0.1, -0.1])
    step, y = literal(network, law, np.array([0.1, 0.1, -0.1]))
    A = step[:, :12]
    assert spectral_radius(loaded, law) == pytest.approx(abs(np.linalg.eigvals(A)).max())
    assert spectral_radius(loaded, law) < 1 < spectral_radius(loaded)
    X = scipy.linalg.solve_discrete_lyapunov(A, np.diag(1.0 * (np.arange(12) < 3)))
    cost = np.trace(scipy.linalg.block_diag(Q, 2) @ X[:3, :3]) + 7 * np.trace(X[6:9, 6:9])
    assert mean_cost(loaded, law, Q, 7) == pytest.approx(cost / 2)
    peak = swept(A, step[:, 12:], y[:, :12], y[:, 12:])
    assert disturbance_gain(loaded, law) == pytest.approx(peak, rel=1e-4)
    unstable = dataclasses.replace(law, gain=-law.gain)
    assert mean_cost(loaded, unstable, Q, 7) == disturbance_gain(loaded, unstable) == np.inf


def test_the_lqr_cost_matches_scipy(case):
    step, _ = literal(*case)
    weights = scipy.linalg.block_diag(Q, 2), 7 * np.eye(3)
    X = scipy.linalg.solve_discrete_are(step[:3, :3], step[:3, 6:9], *weights)
    assert lqr_cost(case[0], Q, 7) == pytest.approx(np.trace(X) / 2)


def test_the_peak_is_found_wherever_it_lies():
    rng = np.random.default_rng(1)
    A, B, C, D = (rng.normal(size=(30, *shape)) for shape in ((5, 5), (5, 2), (2, 5), (2, 2)))
    A *= (rng.uniform(0.3, 0.97, 30) / abs(np.linalg.eigvals(A)).max(axis=1))[:, None, None]
    systems, peaks = System(A, B, C, D), np.array(list(map(swept, A, B, C, D)))
    np.testing.assert_allclose(jax.jit(jax.vmap(peak_gain))(systems), peaks, rtol=2e-4)
    within = jax.jit(jax.vmap(gain_is_within))
    for share in (0.01, 0.3, 0.7, 0.999, 1.001, 5):
        assert (within(systems, share * peaks) == (share > 1)).all()


def test_a_simulation_follows_the_loop_and_settles_at_the_set_point(case):
    network, law = case
    run = simulate(network, law, 1.0, 300, set_point=0.0)
    step, _ = literal(network, law)
    state = np.linalg.matrix_power(step[:, :12], 7) @ (np.arange(12) < 3)
    np.testing.assert_allclose(run.x[7].ravel()[:3], state[:3])
    np.testing.assert_allclose(run.u[7].ravel()[:3], state[6:9])
    settled = simulate(network, law, 1.0, 300, set_point=[[2, 3], [4, 0]]).y[-1]
    np.testing.assert_allclose(settled, [[2, 3], [4, 0]], atol=1e-6)


def test_gaussian_process_noise_gives_the_predicted_cost(case):
    network, law = case
    log = record(KEY, network, noise=0, inputs=np.zeros((20_000, 2, 2)), noise_std=3, feedback=law)
    w, xi = residuals(network, log)
    assert max(abs(w[..., 2:]).max(), abs(xi).max(), abs(w[:, 1, 1]).max()) < 1e-12
    assert scipy.stats.kstest(w[:, 0, :2].ravel() / 3, "norm").pvalue > 1e-3
    cost = (np.einsum("tui,ij,tuj", log.x, Q, log.x) + 7 * (log.u**2).sum()) / 40_000
    np.testing.assert_allclose(cost, 9 * mean_cost(network, law, Q, 7), rtol=0.05)


def test_feedback_acts_on_the_measurements_and_an_output_shares_its_states_sensor():
    network, _ = heaters(6)
    log = record(KEY, network, 4000, 0, feedback=-np.ones((6, 1, 1)), sensor_std=0.02)
    np.testing.assert_array_equal(log.y, log.x[:-1])
    np.testing.assert_allclose(log.u + log.x[:-1], record(KEY, network, 4000).u, atol=1e-12)
    # With errors e in x and f in v, these are e⁺ − 1.2 e − f and f − M e.
    w, xi = residuals(network, log)
    assert (w[..., 0] / 0.02).var() == pytest.approx(1 + 1.2**2 + 1, rel=0.04)
    assert (xi / 0.02).var() == pytest.approx(1 + 0.2**2 + 2 * 0.1**2, rel=0.04)


def test_any_other_output_has_a_sensor_of_its_own(case):
    true, measured = (record(KEY, case[0], 300, sensor_std=[std, std]) for std in (0.0, 1.0))
    errors = [
        np.subtract(getattr(measured, s), getattr(true, s))[:300].reshape(300, 4) for s in "xvy"
    ]
    expected = np.diag(np.tile([1, 1, 1, 0], 3))
    np.testing.assert_allclose(np.cov(np.hstack(errors).T), expected, atol=0.3)


def test_bounded_sensor_errors_lie_on_the_ball_of_each_units_own_sensors():
    network, _ = heaters(6)
    true, measured = (
        record(KEY, network, 20, 0, sensor_noise=e, boundary=True) for e in (0.0, 0.3)
    )
    np.testing.assert_array_equal(measured.y, measured.x[:-1])
    squares = (measured.x - true.x)[:-1] ** 2 + (measured.v - true.v) ** 2
    assert squares.max() <= 0.3
    np.testing.assert_allclose(squares, 0.3)


def test_a_local_proof_never_stands_for_more_than_it_covers():
    network, plain = heaters(6)
    one = np.ones((6, 1, 1))
    assert prove_locally(network, plain)
    for changes in (
        {"law": Law(-one, delay=1)},
        {"law": Law(-one, -0.1 * one)},
        {"law": Law(-one, period=0.1), "decay": 16.2},
        {"load_range": np.array([0, 0.9])},
        {"cost_bound": 2.0},
        {"disturbance_gain": 1.24},
    ):
        assert not prove_locally(network, dataclasses.replace(plain, **changes))

    # The modes are 0.2, 0.1, 0.1, −0.1, −0.1 and −0.2, less the load.
    def verdict(high=0.1, decay=12.0, cost_bound=2.2, disturbance_gain=1.43):
        limits = {"decay": decay, "cost_bound": cost_bound, "disturbance_gain": disturbance_gain}
        return audit(network, Promise(Law(-one, period=0.1), load_range=(0.0, high), **limits))

    assert verdict() == Verdict.SOUND
    for changes in (
        {"high": 0.2},
        {"decay": 12.1},
        {"cost_bound": 2.0},
        {"disturbance_gain": 1.42},
    ):
        assert verdict(**changes) == Verdict.FALSE, changes


def test_the_gain_limit_is_on_the_largest_singular_value(case):
    network, law = case
    size = np.linalg.norm(law.gain, 2, axis=(1, 2))
    assert audit(network, Promise(law, max_gain=1.001 * size)) == Verdict.SOUND
    assert audit(network, Promise(law, max_gain=[1.001, 0.999] * size)) == Verdict.FALSE


def test_a_law_that_does_not_fit_is_refused(case):
    network, law = case
    with pytest.raises(InputError, match="pending_gains must have shape"):
        spectral_radius(network, dataclasses.replace(law, delay=1))
    with pytest.raises(InputError, match="delay must be"):
        Law(law.gain, delay=0.5)
    with pytest.raises(InputError, match="set point needs"):
        simulate(network, law.gain, 0.0, set_point=1.0)
    with pytest.raises(InputError, match="a weight must be"):
        mean_cost(network, law, np.ones(2))
