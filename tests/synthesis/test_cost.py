"""The certified cost, against SciPy's Lyapunov and Riccati solvers on the true model."""

import jax
import numpy as np
import pytest
from scipy import linalg

import ddjax
from ddjax.plants.audit import Promise, Verdict, audit
from ddjax.plants.closed_loop import closed_loop_matrix
from tests.plug.test_plug import own_view
from tests.proof.cases import NOISE, case
from tests.synthesis.circuits import DIGITAL, circuit_log, unstable_circuit


def true_cost(network, gain, R):
    A, K = np.asarray(closed_loop_matrix(network, gain)), linalg.block_diag(*gain)
    covariance = linalg.solve_discrete_lyapunov(A, np.eye(len(A)))
    return (np.trace(covariance) + R * np.trace(K @ covariance @ K.T)) / len(gain)


def optimal_cost(network, R):
    A = np.asarray(closed_loop_matrix(network, np.zeros((6, 1, 2))))
    B = linalg.block_diag(*network.units.B1)
    return np.trace(linalg.solve_discrete_are(A, B, np.eye(12), R * np.eye(6))) / 6


@pytest.mark.parametrize(
    ("options", "R", "most"),
    [
        ({}, 1.0, 1.1),
        ({}, 100.0, 1.3),
        ({"method": "general"}, 1.0, 1.1),
        ({"noise_model": "per-sample", "cost_scale": 40.0}, 1.0, 1.1),
        ({"solver": "jax", "cost_scale": 40.0}, 1.0, 1.1),
        ({"solver": "cvxpylayers", "cost_scale": 40.0}, 1.0, 1.1),
    ],
)
def test_the_gains_are_near_the_optimum_and_the_bound_holds(options, R, most):
    network, recording, _ = case("diffusive")
    found = ddjax.design(recording, NOISE, state_weight=1.0, input_weight=R, **options)
    cost, optimum = true_cost(network, found.gain, R), optimal_cost(network, R)
    assert optimum < cost < min(most * optimum, found.cost_bound)
    assert found.cost_bound < 2 * cost
    assert ddjax.verify(found, recording)


def test_the_tuned_scale_is_as_good_as_a_scan_and_leans_towards_the_true_cost():
    network, recording, _ = case("diffusive")
    tuned = ddjax.design(recording, NOISE, input_weight=100.0)
    scan = [
        ddjax.design(recording, NOISE, input_weight=100.0, cost_scale=scale, alpha=alpha).cost_bound
        for scale in np.geomspace(10, 1e3, 15)
        for alpha in (0.6, 0.8, 1.0, 1.3)
    ]
    assert tuned.cost_bound < 1.01 * np.nanmin(scan)
    scales = float(tuned.specification.cost_scale) * np.array([1, 2**-0.2])
    kept, least = (ddjax.design(recording, NOISE, input_weight=100.0, cost_scale=s) for s in scales)
    assert least.cost_bound < kept.cost_bound
    assert true_cost(network, kept.gain, 100.0) < 0.99 * true_cost(network, least.gain, 100.0)


def test_the_gradient_of_a_batch_matches_differences():
    batch = ddjax.stack([case("diffusive")[1]] * 2)

    def outcome(R):
        found = ddjax.design(batch, np.array([[NOISE], [2 * NOISE]]), input_weight=R)
        return (found.cost_bound + found.gain.sum(axis=(1, 2, 3))).sum()

    both = jax.jit(jax.value_and_grad(outcome))
    difference = (both(3.0003)[0] - both(2.9997)[0]) / 6e-4
    np.testing.assert_allclose(both(3.0)[1], difference, rtol=1e-3)


def test_units_designed_apart_need_one_scale():
    network, recording, _ = case("diffusive")
    with pytest.raises(ddjax.InputError, match="share one cost scale"):
        ddjax.join(
            ddjax.design(own_view(recording, i), NOISE, input_weight=1.0, cost_scale=40.0 + i)
            for i in range(6)
        )
    views = [own_view(recording, i) for i in range(6)]
    joined = ddjax.join(ddjax.design(v, NOISE, input_weight=1.0, cost_scale=40.0) for v in views)
    assert true_cost(network, joined.gain, 1.0) < joined.cost_bound
    assert ddjax.verify(joined, *views)


def test_unlike_units_with_matrices_a_delay_and_the_other_requirements(tmp_path):
    network, recording, _ = case("unlike")
    Q = {
        name: np.eye(size.n) + 0.3
        for name, size in zip(recording.unit_names, recording.sizes, strict=True)
    }
    found = ddjax.design(
        recording,
        1e-7,
        state_weight=Q,
        delay=1,
        rate=0.99,
        load_range=(-0.01, 0.01),
        cost_scale=1e4,
    )
    ddjax.save_design(found, tmp_path / "design.json")
    loaded = ddjax.load_design(tmp_path / "design.json")
    np.testing.assert_array_equal(loaded.pending_gain, found.pending_gain)
    assert ddjax.verify(loaded, recording), found
    assert audit(network, Promise.of(loaded)) == Verdict.SOUND


def test_a_circuit_trades_effort_against_deviation():
    designs = [ddjax.design(circuit_log(), **DIGITAL, input_weight=R) for R in (1e-3, 1.0)]
    assert np.abs(designs[0].gain).sum() > 1.5 * np.abs(designs[1].gain).sum()
    for found in designs:
        assert ddjax.verify(found, circuit_log())
        assert audit(unstable_circuit(), Promise.of(found)) == Verdict.SOUND


def test_a_weight_must_be_semidefinite():
    with pytest.raises(ddjax.InputError, match="positive semidefinite"):
        ddjax.design(case("diffusive")[1], NOISE, state_weight=[[1.0, 2.0], [2.0, 1.0]])
