import jax
import numpy as np
import pytest
import scipy.signal

from ddjax.errors import InputError
from ddjax.plants.closed_loop import closed_loop_matrix, spectral_radius
from ddjax.plants.discretization import discretize
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid
from ddjax.plants.network import Coupling, Network, Units
from ddjax.plants.unstable import unstable_network

KEY = jax.random.key(1)


@pytest.mark.parametrize("period", [1e-6, 0.3, 2000.0])
def test_zoh_matches_scipy(period):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(5, 3, 3)) - 4 * np.eye(3), rng.normal(size=(5, 3, 3))
    sampled = discretize(Units(A, B[..., :2], B[..., 2:], np.ones((5, 1, 3))), period)
    for i in range(5):
        Ad, Bd, *_ = scipy.signal.cont2discrete((A[i], B[i], np.eye(3), 0 * B[i]), period)
        np.testing.assert_allclose(sampled.A[i], Ad, atol=1e-14)
        np.testing.assert_allclose(np.hstack([sampled.B1[i], sampled.B2[i]]), Bd, rtol=1e-10)


def test_zoh_gives_nan_beyond_its_range():
    one = np.ones((2, 1, 1))
    sampled = discretize(Units(-one * [[[1.0]], [[1e7]]], one, one, one), 1.0)
    assert np.isnan(sampled.A).ravel().tolist() == [False, True]


def test_euler_gives_the_papers_matrices():
    R, L, C, Y, Ts = 0.2, 5e-4, 1e-2, 0.21, 1e-3
    fixed = {"resistance": R, "inductance": L, "capacitance": C, "conductance": Y}
    ranges = {name: (value, value) for name, value in fixed.items()}
    grid = microgrid(KEY, discretization="euler", **ranges)
    A = [[1 - Ts * Y / C, Ts / C], [-Ts / L, 1 - Ts * R / L]]
    np.testing.assert_allclose(grid.units.A[7], A)
    np.testing.assert_allclose(grid.units.B1[7], [[0], [Ts / L]])
    np.testing.assert_allclose(grid.units.B2[7], [[Ts / C], [0]])
    np.testing.assert_allclose(grid.units.C[7], [[1, 0]])


def test_lines_form_a_laplacian_with_resistances_in_range():
    M = np.asarray(microgrid(KEY).coupling.matrix())
    lines = 1 / M[np.triu(M, 1) != 0]
    assert (M == M.T).all()
    np.testing.assert_allclose(M.sum(axis=1), 0, atol=1e-15)
    assert len(set(lines)) == 70
    assert 3.6 <= lines.min() < 3.7 < 4.3 < lines.max() <= 4.4


def test_constant_power_loads_destabilise_the_grid():
    assert spectral_radius(microgrid(KEY)) < 0.95
    assert spectral_radius(microgrid(KEY, conductance=CONSTANT_POWER_LOADS)) > 1.1


def test_random_networks_are_unstable_and_symmetric_but_not_diffusive():
    def facts(key):
        network = unstable_network(key, sizes=(3, 2, 2), feedthrough=True)
        return spectral_radius(network), network.coupling.matrix()

    radii, M = jax.jit(jax.vmap(facts))(jax.random.split(KEY, 100))
    assert radii.min() > 1.02
    assert (M.mT == M).all()
    assert np.abs(M.sum(axis=-1)).mean() > 0.1


def test_unlike_units_close_the_loop_as_their_dense_matrices_do():
    first, second = np.arange(12).reshape(3, 4) / 20, np.arange(12).reshape(3, 4)[::-1] / 30
    M = np.array([[0.1, 0.2, 0.3], [0.2, 0.0, 0.4], [0.3, 0.4, -0.5]])
    units = Units.stack([first, second], [(2, 1, 1), (1, 1, 2)])
    found = closed_loop_matrix(Network(units, Coupling.from_matrix(M, [1, 2])))
    join = scipy.linalg.block_diag
    A, B = join(first[:2, :2], second[:1, :1]), join(first[:2, 3:], second[:1, 2:])
    C, D = join(first[2:, :2], second[1:, :1]), join(first[2:, 3:], second[1:, 2:])
    expected = A + B @ np.linalg.solve(np.eye(3) - M @ D, M @ C)
    np.testing.assert_allclose(found, join(expected, 0), atol=1e-14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: microgrid(KEY, inductance=(0, 1)), "inductance must be above 0"),
        (lambda: microgrid(KEY, conductance=(2, 1)), "from low to high"),
        (lambda: microgrid(KEY, discretization="tustin"), "zoh, euler"),
        (lambda: Units(*[np.ones((3, 2, 2))] * 3, np.ones((3, 1, 2))), "C has shape"),
        (lambda: unstable_network(KEY, sizes=(1, 0, 1)), "sizes must be"),
    ],
)
def test_malformed_models_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
