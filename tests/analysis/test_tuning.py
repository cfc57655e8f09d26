import jax
import numpy as np
import optax
import pytest

from ddjax.analysis.cost import QuadraticCost, estimated_network
from ddjax.analysis.limits import largest_noise
from ddjax.analysis.tuning import tune
from ddjax.errors import InputError, UnavailableError
from ddjax.io.logs.reading import read_log
from ddjax.plants.closed_loop import closed_loop_matrix, spectral_radius
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.io.samples import NOISE, grid
from tests.support import assert_proved


def tuned(*arguments, **options):
    network, recording = grid()
    tuning = tune(recording, *arguments, solver="auto", **options)
    if tuning.design.certified:
        assert_proved(tuning.design, recording)
        assert spectral_radius(network, tuning.design.gain) < 1
    return tuning


@pytest.mark.parametrize("start", [0.3, 3.0, 30.0, -20.0])
def test_the_noise_bound_peaks_at_alpha_one(start):
    tuning = tuned(NOISE, alpha=start)
    assert tuning.design.certified
    assert tuning.start.certified == (0 < start < 10)
    assert tuning.alpha == pytest.approx(1, abs=0.02)
    assert tuning.value == pytest.approx(float(largest_noise(grid()[1]).network), rel=0.01)
    assert tuning.design.specification.noise.level == tuning.value


@pytest.mark.parametrize("solver", ["native", "jax", "cvxpylayers"])
def test_every_solver_finds_the_known_bound(shared, solver):
    case = shared / "cases" / "constant-power-loads"
    recording = read_log(case / "log.csv", case / "edges.csv")
    for start in (0.3, 3.0):
        tuning = tune(recording, 1e-4, alpha=start, solver=solver)
        assert (tuning.design.certified, tuning.design.solver) == (True, solver)
        assert tuning.alpha == pytest.approx(1, abs=0.05)
        assert tuning.value == pytest.approx(8.89e-3, rel=0.03)
        assert_proved(tuning.design, recording)


@pytest.mark.parametrize(
    ("noise", "status"), [(1.0, Status.INFEASIBLE), (1e-9, Status.NOISE_BOUND_CONTRADICTED)]
)
def test_a_stated_bound_that_fails_is_left_as_it_is(noise, status):
    tuning = tuned(noise, steps=3)
    stated = tuning.design.specification
    assert (stated.noise.level, stated.coupling_noise.level) == (noise, noise)
    assert (tuning.design.status == status).all()
    assert np.isnan(tuning.value)


@pytest.mark.parametrize("raised", ["local", "coupling"])
def test_one_bound_can_be_raised_alone(raised):
    stated = tuned(NOISE, raised=raised, steps=2).design.specification
    levels = {"local": stated.noise.level, "coupling": stated.coupling_noise.level}
    assert levels.pop(raised) > 10 * NOISE
    assert list(levels.values()) == [NOISE]


def test_unlike_bounds_rise_by_one_factor():
    stated = NOISE * np.arange(1.0, 7.0)
    tuning = tuned(stated, steps=1)
    factor = (largest_noise(grid()[1]).units / stated).min()
    np.testing.assert_allclose(tuning.design.specification.noise.level, factor * stated, rtol=1e-4)


def test_tuning_for_the_rate_certifies_a_faster_one():
    tuning = tuned(NOISE, "rate", alpha=3.0, steps=6)
    assert spectral_radius(grid()[0], tuning.design.gain) < tuning.design.specification.rate
    assert tuning.design.specification.rate == tuning.value < 0.95 * tuning.values[0]


def test_the_cost_is_that_of_the_dense_closed_loop():
    network, recording = grid()
    result = design(recording, NOISE)
    initial = np.random.default_rng(0).normal(size=(16, 6, 2))
    A, x, expected = closed_loop_matrix(network, result.gain), initial.reshape(16, -1), 0.0
    for _ in range(50):
        u = np.einsum("imn,rin->rim", result.gain, x.reshape(16, 6, 2))
        expected += (2 * (x**2).sum() + 3 * (u**2).sum()) / (16 * 6)
        x = x @ A.T
    np.testing.assert_allclose(QuadraticCost(network, initial, 2, 3)(result), expected)
    np.testing.assert_allclose(QuadraticCost(None, initial, 2, 3)(result), expected, rtol=0.05)
    estimate = estimated_network(result).coupling.matrix()
    np.testing.assert_allclose(estimate, network.coupling.matrix(), atol=0.02)


@pytest.mark.parametrize("start", [1.0, 30.0])
def test_the_cost_ends_below_a_scan_of_alpha(start):
    tuning = tuned(NOISE, QuadraticCost(grid()[0]), alpha=start)
    scan = tuning.landscape(np.arange(-2.0, 13.0))
    assert np.isnan(scan).any()
    assert tuning.value <= 1.005 * np.nanmin(scan)
    assert tuning.design.specification.noise.level == NOISE


def test_a_users_objective_and_optimizer():
    def distance(result):
        return ((result.gain - target) ** 2).sum()

    target = design(grid()[1], NOISE, alpha=2.0).gain
    assert tuned(NOISE, distance).alpha == pytest.approx(2, abs=0.02)
    slowly = tuned(NOISE, distance, optimizer=optax.sign_sgd(0.01), steps=3)
    np.testing.assert_allclose(np.diff(np.arcsinh(slowly.alphas)), 0.01)


def test_an_objective_that_leaves_the_certified_alphas_stops_at_their_edge():
    tuning = tuned(NOISE, lambda result: -result.specification.alpha + 0 * result.gain.sum())
    assert tuning.design.certified
    assert not design(grid()[1], NOISE, alpha=1.02 * float(tuning.alpha)).certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "margin"}, "objective must be"),
        ({"objective": lambda result: result.margin}, "one number for each network"),
        ({"objective": "rate", "rate": 0.9}, "give no rate"),
        ({"objective": "cost", "raised": "local"}, "only the objective noise"),
        ({"alpha": np.ones(6)}, "one start for alpha"),
        ({"steps": 0}, "at least one step"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        tuned(NOISE, **options)


def test_tuning_says_that_it_cannot_be_traced():
    with pytest.raises(UnavailableError, match="batch axes"):
        jax.jit(lambda recording: tune(recording, NOISE).alpha)(grid()[1])
