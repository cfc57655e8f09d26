import dataclasses

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from ddjax.errors import InputError
from ddjax.plants.closed_loop import closed_loop_matrix, spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import microgrid
from ddjax.plants.unstable import unstable_network
from ddjax.sdp.choice import choose_solver
from ddjax.sdp.implicit import JaxSolver
from ddjax.studies.paper.tables import global_noise_level
from ddjax.synthesis.centralized import design_centrally
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status

NOISE = 1e-4
SAMPLES = 200


def bound(level=NOISE, **limits):
    return Specification(level, level, **limits)


def unstable_grid(seed, **options):
    """Only just unstable, so that a recording long enough for the baseline stays in range."""
    plant_key, experiment_key = jax.random.split(jax.random.key(seed))
    network = microgrid(plant_key, 6, 2, discretization="euler", conductance=(-1.8, -1.5))
    return network, record(experiment_key, network, SAMPLES, NOISE, **options)


@pytest.fixture(scope="module")
def grid():
    network, recording = unstable_grid(0)
    assert spectral_radius(network) > 1
    return network, recording


def flat(recording):
    """The data matrices X, U and X⁺."""
    x, u = (np.reshape(signal, (len(signal), -1)).T for signal in (recording.x, recording.u))
    return x[:, :-1], u, x[:, 1:]


@pytest.mark.parametrize("boundary", [False, True])
def test_the_bound_holds_in_the_experiment_and_the_gains_stabilise(boundary):
    for seed in range(10):
        network, recording = unstable_grid(seed, boundary=boundary)
        found = design_centrally(recording, bound())
        assert 0.1 * NOISE < global_noise_level(network, recording) < NOISE
        assert found.status == Status.CERTIFIED
        A, P = np.asarray(closed_loop_matrix(network, found.gain)), block_diag(*found.P)
        assert np.linalg.eigvalsh(P).min() > 0
        assert np.linalg.eigvalsh(P - A @ P @ A.T).min() > 0


def test_systems_on_the_boundary_of_the_consistent_set_are_stabilised(grid):
    level = 10 * NOISE
    found = design_centrally(grid[1], bound(level))
    X, U, following = flat(grid[1])
    R = np.vstack([X, U])
    fit = np.linalg.lstsq(R.T, following.T)[0].T
    residual = following - fit @ R
    left = np.linalg.cholesky(SAMPLES * level * np.eye(12) - residual @ residual.T)
    right = np.linalg.inv(np.linalg.qr(R.T)[1]).T
    feedback, P = np.vstack([np.eye(12), block_diag(*found.gain)]), block_diag(*found.P)
    for draw in np.random.default_rng(0).normal(size=(200, 18, 12)):
        system = fit + left @ np.linalg.qr(draw)[0].T @ right
        assert np.linalg.norm(following - system @ R, 2) ** 2 == pytest.approx(SAMPLES * level)
        A = system @ feedback
        assert np.linalg.eigvalsh(P - A @ P @ A.T).min() > 0


def literal_margin(recording, level):
    """The S-lemma LMI on the raw data, as docs/paper.md prints it, by Clarabel."""
    X, U, following = (signal / SAMPLES**0.5 for signal in flat(recording))
    n, m = len(X), len(U)
    P = cp.multiply(np.kron(np.eye(m), np.ones((2, 2))), cp.Variable((n, n), symmetric=True))
    L = cp.multiply(np.kron(np.eye(m), np.ones((1, 2))), cp.Variable((m, n)))
    data = np.vstack([following, -X, -U, np.zeros_like(X)])
    J = block_diag(level * np.eye(n), np.zeros((2 * n + m,) * 2)) - data @ data.T
    O, o = np.zeros((n, n)), np.zeros((m, n))  # noqa: E741
    M = cp.bmat([[P, O, o.T, O], [O, -P, -L.T, O], [o, -L, o @ o.T, L], [O, O, L.T, P]])
    margin = cp.Variable()
    problem = cp.Problem(cp.Maximize(margin), [M - J >> margin * np.eye(len(J))])
    return problem.solve(solver="CLARABEL")


def test_the_verdict_changes_where_that_of_the_literal_lmi_does():
    key = jax.random.key(1)
    recording = record(key, microgrid(key, 6, 2, discretization="euler"), SAMPLES, NOISE)
    low, high = NOISE, 1.0
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        certified = design_centrally(recording, bound(middle)).status == Status.CERTIFIED
        low, high = (middle, high) if certified else (low, middle)
    assert literal_margin(recording, 0.95 * low) > 0 > literal_margin(recording, 1.05 * high)


def test_each_network_of_a_batch_gets_its_own_verdict(grid):
    _, recording = grid
    x, u = np.array(recording.x), np.array(recording.u)
    gap, huge = x.copy(), x.copy()
    gap[70, 2, 0], huge[70, 2, 0] = np.nan, np.inf
    network = grid[0]
    dead = eqx.tree_at(lambda old: old.units.B1, network, 0 * network.units.B1)
    unmoved = record(jax.random.key(1), dead, SAMPLES, NOISE)
    loud = record(jax.random.key(1), network, SAMPLES, 10 * NOISE)
    cases = [
        (x, u, Status.CERTIFIED),
        (gap, u, Status.CERTIFIED),
        (huge, u, Status.INVALID_DATA),
        (x, 0 * u, Status.TOO_LITTLE_EXCITATION),
        (loud.x, loud.u, Status.NOISE_BOUND_CONTRADICTED),
        (unmoved.x, unmoved.u, Status.INFEASIBLE),
    ]
    xs, us, expected = (
        np.reshape(part, (2, 3, *np.shape(part[0]))) for part in zip(*cases, strict=True)
    )
    found = design_centrally(type(recording)(xs, us, us, us, recording.topology), bound())
    np.testing.assert_array_equal(found.status, expected)
    for offer in (found.gain, found.P):
        np.testing.assert_array_equal(np.isfinite(offer).any(axis=(2, 3, 4)), expected == 0)
    np.testing.assert_array_equal(found.margin > 0, expected == 0)


def test_noise_that_a_short_recording_hides_in_its_fit_is_refused(grid):
    inputs = np.random.default_rng(0).uniform(-1, 1, (SAMPLES, 6, 1))
    recording = record(jax.random.key(0), grid[0], noise=3 * NOISE, inputs=inputs)
    x = np.array(recording.x)
    x[21:] = np.nan
    X, U, following = (signal[:, :20] for signal in flat(recording))
    R = np.vstack([X, U])
    residual = following - following @ np.linalg.pinv(R) @ R
    assert np.linalg.norm(residual, 2) ** 2 < 20 * NOISE
    found = design_centrally(eqx.tree_at(lambda old: old.x, recording, x), bound())
    assert found.status == Status.NOISE_BOUND_CONTRADICTED


def test_a_solver_that_claims_success_is_not_believed(grid):
    class Boastful(JaxSolver):
        def solve(self, program, start):
            honest = choose_solver().solve(program, start)
            return honest._replace(x=honest.x.at[:, -12:].set(0.0))

    found = design_centrally(grid[1], bound(), Boastful())
    assert found.status == Status.SOLVER_FAILURE
    assert np.isnan(found.gain).all()


def test_unlike_units_keep_a_rate_and_a_gain_limit():
    sizes = [(1, 1, 1), (2, 2, 1), (2, 1, 1)]
    network = unstable_network(jax.random.key(0), 3, 0, sizes=sizes)
    recording = record(jax.random.key(1), network, 60, 1e-8)
    level = 2 * global_noise_level(network, recording)
    asked = bound(level, rate=0.9, max_gain=100.0)
    loose = design_centrally(recording, asked)
    limit = 0.8 * np.linalg.matrix_norm(loose.gain, ord=2).max()
    found = design_centrally(recording, dataclasses.replace(asked, max_gain=limit))
    assert found.status == Status.CERTIFIED
    assert spectral_radius(network, found.gain) < 0.9 < 1 < spectral_radius(network)
    assert np.linalg.matrix_norm(found.gain, ord=2).max() <= limit
    assert not np.any(found.gain[0, 1:]) and not np.any(found.gain[0, :, 1:])


@pytest.mark.parametrize(
    "asked",
    [bound(np.full(6, NOISE)), bound(noise_model="per-sample"), bound(operating_point="estimate")],
)
def test_what_the_baseline_cannot_do_is_refused(grid, asked):
    with pytest.raises(InputError, match="the centralized method"):
        design_centrally(grid[1], asked)
