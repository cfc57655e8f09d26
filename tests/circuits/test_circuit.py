import dataclasses
import functools

import control
import jax
import numpy as np
import pytest
import scipy.linalg

from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.plants.audit import Promise, Verdict, audit, promises_kept
from ddjax.plants.circuit import RANGES, circuit
from ddjax.plants.circuit_experiment import calming_gain, record_circuit
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.dense import sample, with_load
from ddjax.plants.performance import decay_rate, disturbance_gain, lqr_cost, mean_cost
from tests.circuits.grids import PERIOD, fast_law, six_converters

KEY = jax.random.key(5)
GRID = six_converters(line_inductance=np.geomspace(1e-7, 1e-3, 7), load_power=np.full(6, 1500.0))
Q = np.array([[2.0, 0.3], [0.3, 0.5]])


def equations(grid):
    """A, and B for u and for extra port currents, written out element by element."""
    A, B, E = np.zeros((19, 19)), np.zeros((19, 6)), np.zeros((19, 6))
    for i, (R, L, C) in enumerate(
        zip(grid.resistance, grid.inductance, grid.capacitance, strict=True)
    ):
        load = grid.load_conductance[i] - grid.load_power[i] / 48**2
        A[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = [[-load / C, 1 / C], [-1 / L, -R / L]]
        B[2 * i + 1, i], E[2 * i, i] = 1 / L, 1 / C
    for e, (i, j) in enumerate(grid.ends):
        A[12 + e, [2 * i, 2 * j, 12 + e]] = np.r_[1, -1, -grid.line_resistance[e]]
        A[12 + e] /= grid.line_inductance[e]
        A[[2 * i, 2 * j], 12 + e] = -1 / grid.capacitance[i], 1 / grid.capacitance[j]
    return A, B, E


def held(grid, time):
    """The map of (x, u) over this time, and the covariance that unit noise adds."""
    A, B, _ = equations(grid)
    flow = scipy.linalg.expm(time * np.block([[A, B], [np.zeros((6, 25))]]))
    noise = np.diag(1.0 * (np.arange(19) < 12))
    step = flow[:19, :19]
    return flow, scipy.linalg.solve_continuous_lyapunov(A, step @ noise @ step.T - noise)


def loop(grid, law):
    """For one period of delay, on (x, u, z)."""
    V, each = np.eye(31)[0:12:2], scipy.linalg.block_diag
    command = np.hstack([each(*law.gain), np.zeros((6, 13)), each(*law.integral_gain)])
    plant = np.pad(held(grid, PERIOD)[0][:19], ((0, 0), (0, 6)))
    return np.vstack([plant, command, np.eye(31)[25:] - PERIOD * V])


def test_a_period_matches_the_matrix_exponential():
    flow, noise = held(GRID, PERIOD)
    found = sample(GRID, PERIOD)
    np.testing.assert_allclose(found.dynamics[:, :25], flow[:19], atol=1e-12)
    np.testing.assert_allclose(found.noise, noise, atol=1e-7 * noise.max())


@pytest.mark.parametrize("load", [0.0, np.linspace(-0.4, 0.4, 6)])
def test_the_decay_is_that_of_the_loop_written_out(load):
    loaded = dataclasses.replace(GRID, load_conductance=GRID.load_conductance + load)
    expected = -np.log(abs(np.linalg.eigvals(loop(loaded, fast_law()))).max()) / PERIOD
    assert decay_rate(with_load(GRID, load), fast_law()) == pytest.approx(expected, rel=1e-8)


def test_the_cost_counts_the_time_between_samples():
    weight = scipy.linalg.block_diag(*[Q] * 6, np.zeros((7, 7)), 0.01 * np.eye(6))
    noise = np.pad(held(GRID, PERIOD)[1], (0, 12))
    X = scipy.linalg.solve_discrete_lyapunov(loop(GRID, fast_law()), noise, "bilinear")[:25, :25]
    nodes, shares = np.polynomial.legendre.leggauss(8)
    flows = [held(GRID, PERIOD * (node + 1) / 2) for node in nodes]
    costs = [np.trace(weight @ (flow @ X @ flow.T + np.pad(N, (0, 6)))) for flow, N in flows]
    assert mean_cost(GRID, fast_law(), Q, 0.01) == pytest.approx(shares @ costs / 12, rel=1e-6)
    assert mean_cost(GRID, fast_law(-1.0), Q, 0.01) == np.inf


def test_the_lqr_cost_matches_scipy():
    A, B, _ = equations(GRID)
    weight = scipy.linalg.block_diag(*[Q] * 6, np.zeros((7, 7)))
    X = scipy.linalg.solve_continuous_are(A, B, weight, 0.01 * np.eye(6))
    assert lqr_cost(GRID, Q, 0.01) == pytest.approx(np.trace(X[:12, :12]) / 6, rel=1e-7)


def test_the_gain_approaches_that_of_the_continuous_loop():
    A, B, E = equations(GRID)
    law, V = dataclasses.replace(fast_law(delay=0), period=1e-7), np.eye(19)[0:12:2]
    K = np.pad(scipy.linalg.block_diag(*law.gain), ((0, 0), (0, 7)))
    closed = np.block([[A + B @ K, 26070 * B], [-V, np.zeros((6, 6))]])
    system = control.ss(closed, np.vstack([E, np.zeros((6, 6))]), np.eye(25)[0:12:2], 0)
    response = np.moveaxis(system(1j * np.geomspace(100, 1e4, 1000)), -1, 0)
    peak = np.linalg.norm(response, 2, axis=(1, 2)).max()
    assert disturbance_gain(GRID, law) == pytest.approx(peak, rel=1e-3)


@pytest.fixture(scope="module")
def circuits():
    return jax.vmap(circuit)(jax.random.split(KEY, 100))


def test_the_family_spans_its_ranges_and_is_often_unstable(circuits):
    for name, (low, high) in RANGES.items():
        assert low <= getattr(circuits, name).min() < getattr(circuits, name).max() <= high
    decades = np.histogram(np.log10(circuits.line_inductance), np.arange(-7, -2))[0]
    assert decades.min() > 130
    first = jax.tree.map(lambda leaf: np.asarray(leaf[0]), circuits)
    assert sorted(map(tuple, first.ends.tolist())) == first.topology.edges()
    for (i, j), resistance in zip(first.ends, first.line_resistance, strict=True):
        assert first.weights()[j][first.topology.neighbours[j] == i] == pytest.approx(
            1 / resistance
        )

    def decays(grid):
        gain = calming_gain(grid)
        return *(decay_rate(grid, Law(K, period=PERIOD)) for K in (0 * gain, gain)), gain.any()

    open_loop, calmed, fed_back = jax.jit(jax.vmap(decays))(circuits)
    assert 0.3 < (open_loop < 0).mean() < 0.8
    assert calmed.min() >= 20
    assert (fed_back == (open_loop < 20)).all()


def deviations(log):
    current, source = GRID.operating_point
    return log.x - np.c_[np.full(6, 48), current], log.u[..., 0] - source


def test_a_log_is_the_true_response_to_its_inputs_with_sensor_noise():
    log = record_circuit(KEY, GRID, 400)
    (x, u), gain = deviations(log), calming_gain(GRID)
    dither = (u - np.einsum("uj,tuj->tu", gain[:, 0], x[:-1])).reshape(10, 40, 6)
    assert gain.any()
    np.testing.assert_allclose(dither, 2 * np.sign(dither[:, :1]) + 0 * dither, atol=1e-9)
    flow, states = held(GRID, PERIOD)[0][:19], [np.zeros(19)]
    for inputs in u[:-1]:
        states.append(flow @ np.r_[states[-1], inputs])
    states = np.array(states)
    v = states[:, 12:] @ equations(GRID)[0][0:12:2, 12:].T * GRID.capacitance
    errors = np.c_[x[:-1].reshape(400, 12) - states[:, :12], log.v[..., 0] - v] / 0.02
    np.testing.assert_allclose(errors.T @ errors / 400, np.eye(18), atol=0.25)
    assert errors.std() == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(log.y, log.x[:-1, :, :1])
    assert log.dt == PERIOD


def test_process_noise_gives_the_predicted_cost():
    law = Law(fast_law().gain, period=PERIOD)
    options = {"sensor_std": 0, "noise_std": 3.0, "dither": 0, "feedback": law.gain}
    x, _ = deviations(record_circuit(KEY, GRID, 20_000, **options))
    np.testing.assert_allclose((x**2).sum(axis=-1).mean(), 9 * mean_cost(GRID, law, 1, 0), 0.05)


def test_the_audit_measures_each_promise_at_the_ends_of_the_load_range():
    law, worst = fast_law(), with_load(GRID, -0.4)
    true = {
        "decay": min(decay_rate(grid, law) for grid in (GRID, worst)),
        "cost_bound": mean_cost(worst, law, Q, 0.01),
        "disturbance_gain": disturbance_gain(worst, law),
        "max_gain": np.hypot(25.7, 6.6),
    }
    looser = {name: 0.98 if name == "decay" else 1.02 for name in true}
    fixed = {"line_time_constant": 2e-3, "state_weight": Q, "input_weight": 0.01}
    limits = {name: np.float64(true[name] * looser[name]) for name in true}
    promise = Promise(law, load_range=np.array([-0.4, 0]), **limits, **fixed)

    def broken(**changes):
        kept = promises_kept(GRID, dataclasses.replace(promise, **changes))
        return {name for name in kept if not kept[name]}

    assert broken() == set()
    for name in true:
        assert broken(**{name: np.float64(true[name] / looser[name])}) == {name}
    assert broken(decay=np.float64(1e4), line_time_constant=1e-3) == set()
    assert "stability" in broken(load_range=np.array([-9.0, 0]), line_time_constant=1e-3)
    assert audit(GRID, promise) == Verdict.SOUND
    assert audit(GRID, dataclasses.replace(promise, law=fast_law(np.nan))) == Verdict.FALSE


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (functools.partial(circuit, KEY, line_inductance=(0, 1)), "above 0"),
        (functools.partial(six_converters, line_resistance=[1.0]), "line_resistance must have"),
        (functools.partial(spectral_radius, GRID, fast_law().gain), "with a period"),
        (functools.partial(record_circuit, KEY, GRID, sensor_std=-1), "not negative"),
        (functools.partial(record_circuit, KEY, GRID, period=0.0), "period"),
        (functools.partial(with_load, GRID, [1, 2]), r"one load, or one for each unit \(6\)"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
