import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.plants.closed_loop import closed_loop_cost, closed_loop_matrix, simulate
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import microgrid
from ddjax.plants.network import Coupling, Network, Units
from ddjax.plants.unstable import unstable_network

KEY = jax.random.key(2)
UNLIKE = [(3, 2, 2), (1, 1, 1), (2, 1, 2), (2, 2, 1)]


@pytest.fixture(scope="module")
def unlike():
    return unstable_network(KEY, 4, 1, sizes=UNLIKE, feedthrough=True)


def residuals(network, recording):
    """The noise (w1, w2) and ξ that the model's equations leave over."""
    units, (x, u, v, y) = network.units, map(np.asarray, jax.tree.leaves(recording)[:4])

    def times(matrix, signal):
        return 0 if matrix is None else np.einsum("uij,tuj->tui", matrix, signal)

    w1 = x[1:] - times(units.A, x[:-1]) - times(units.B1, u) - times(units.B2, v)
    w2 = y - times(units.C, x[:-1]) - times(units.D1, u) - times(units.D2, v)
    coupled = y.reshape(len(y), -1) @ np.asarray(network.coupling.matrix()).T
    return np.concatenate([w1, w2], axis=-1), v - coupled.reshape(v.shape)


def test_noise_is_uniform_in_its_ball_and_inputs_are_held():
    grid = microgrid(KEY)
    recording = record(KEY, grid, 200, 4e-2, coupling_noise=1e-4)
    w, xi = residuals(grid, recording)
    radius = np.linalg.norm(w, axis=-1) / 0.2
    assert radius.max() < 1
    assert np.abs(xi).max() < 1e-2
    held = np.asarray(recording.u).reshape(40, 5, 50)
    assert (held == held[:, :1]).all()
    # By Archimedes, one coordinate of a uniform direction in three dimensions is uniform.
    direction = w[..., 2] / radius / 0.2
    for sample in (2 * radius**3 - 1, direction, xi / 1e-2, held[:, 0], recording.x[0]):
        assert scipy.stats.kstest(np.ravel(sample), "uniform", args=(-1, 2)).pvalue > 1e-3
    streams = np.vstack([w.reshape(-1, 3).T, xi.ravel(), np.roll(w[..., 0], 100, axis=0).ravel()])
    assert np.abs(np.corrcoef(streams) - np.eye(5)).max() < 0.04


def test_boundary_noise_fills_each_units_own_ball(unlike):
    levels = np.array([1e-2, 1e-3, 0.0, 1e-4])
    recording = record(KEY, unlike, 20, levels, boundary=True)
    for noise in residuals(unlike, recording):
        energy = (noise**2).sum(axis=-1)
        np.testing.assert_allclose(energy, np.tile(levels, (20, 1)), rtol=1e-8, atol=1e-24)
        assert (energy <= levels + 1e-24).all()
    assert recording.sizes == tuple(UNLIKE)
    assert not any(np.any(signal[:, 1, 1:]) for signal in jax.tree.leaves(recording)[:4])


def test_a_large_algebraic_loop_is_solved_and_differentiated():
    network = unstable_network(KEY, 300, 100, sizes=(1, 1, 1), feedthrough=True)
    units = network.units

    def strong(scale):
        return Network(Units(units.A, units.B1, units.B2, units.C, None, scale), network.coupling)

    D2 = 12 * units.D2
    loop = np.asarray(D2).reshape(-1, 1) * network.coupling.matrix()
    assert np.abs(np.linalg.eigvals(loop)).max() > 1  # a fixed-point iteration would diverge
    for noise in residuals(strong(D2), record(KEY, strong(D2), 2, 0.0)):
        assert np.abs(noise).max() < 1e-10
    cost = jax.jit(jax.value_and_grad(lambda s: closed_loop_cost(strong(s * units.D2), None, 1, 3)))
    slope = (cost(2 + 1e-5)[0] - cost(2 - 1e-5)[0]) / 2e-5
    assert cost(2.0)[1] == pytest.approx(float(slope), rel=1e-5)


def test_a_loop_without_a_solution_gives_no_numbers():
    one = np.ones((1, 1, 1))
    coupling = Coupling(Topology.from_edges(1, []), one, 0 * one[None])
    recording = record(KEY, Network(Units(*[one] * 6), coupling), 2)
    assert not np.isfinite(recording.y).any()


def test_gradients_match_differences_and_are_finite_without_noise():
    inputs = np.random.default_rng(0).uniform(-1, 1, (12, 4, 1))

    @jax.jit
    @jax.value_and_grad
    def energy(point):
        grid = microgrid(KEY, 4, 1, conductance=(point[0], 1.0))
        run = record(KEY, grid, noise=point[1], coupling_noise=point[2], inputs=point[3] * inputs)
        return jnp.sum(run.x**2) + jnp.sum(run.v**2)

    point = np.array([0.2, 1e-2, 2e-2, 1.0])
    slopes = [(energy(point + h)[0] - energy(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(energy(point)[1], slopes, rtol=1e-5)
    assert np.isfinite(energy(point * [1, 0, 0, 1])[1]).all()


def test_simulation_follows_the_dense_closed_loop(unlike):
    used = unlike.units.used("m")[:, :, None] & unlike.units.used("n")[:, None, :]
    gain = 0.3 * np.random.default_rng(0).normal(size=(4, 2, 3)) * used
    run = simulate(unlike, gain, 1.0, 10)
    power = np.linalg.matrix_power(closed_loop_matrix(unlike, gain), 10)
    np.testing.assert_allclose(run.x[-1].ravel(), power @ run.x[0].ravel(), atol=1e-11)
    cost = closed_loop_cost(unlike, gain, 1.0, 10, input_weight=3.0)
    assert cost == pytest.approx(float(np.sum(run.x[:-1] ** 2) + 3 * np.sum(run.u**2)) / 4)
    for noise in residuals(unlike, simulate(unlike, gain, 1.0, 10, key=KEY, noise=1e-2)):
        assert 0.5e-2 < (noise**2).sum(axis=-1).max() < 1e-2


def test_float64_is_used_even_where_it_is_off():
    expected = record(KEY, microgrid(KEY), 200).x
    with jax.enable_x64(False):
        found = record(KEY, microgrid(KEY), 200).x
    assert found.dtype == np.float64
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: record(KEY, network, 0), "at least one sample"),
        (lambda network: record(KEY, network, noise=-1), "not negative"),
        (lambda network: record(KEY, network, noise=[1, 2]), r"each unit \(4\)"),
        (lambda network: record(KEY, network, inputs=np.ones((9, 2, 4))), "inputs must have"),
        (lambda network: simulate(network, None, 1.0, noise=1e-3), "needs a random key"),
        (lambda network: simulate(network, np.ones((4, 3, 2)), 1.0), "gains must have shape"),
        (lambda network: record(KEY, jax.tree.map(lambda a: a[None], network)), "jax.vmap"),
    ],
)
def test_malformed_experiments_are_refused(unlike, call, message):
    with pytest.raises(InputError, match=message):
        call(unlike)
