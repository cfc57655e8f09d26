import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ddjax.plants.microgrid import PERIOD, microgrid
from ddjax.studies.paper.published import Conditions
from ddjax.studies.paper.responses import held_input_response
from ddjax.studies.paper.setup import Setup
from ddjax.studies.paper.tables import Tally


def test_the_ten_cells_make_the_papers_three_tables():
    sweeps = Setup().sweeps()
    assert {name: [getattr(cell, name) for cell in cells] for name, cells in sweeps.items()} == {
        "noise": [1e-3, 2.5e-3, 5e-3, 1e-2],
        "samples": [20, 30, 40, 50],
        "extra_edges": [20, 50, 75, 100],
    }
    assert all(Conditions() in cells for cells in sweeps.values())


def test_rates_differ_only_beyond_their_intervals():
    assert Tally(22, 100).differs_from(Tally(85, 100))
    assert Tally(85, 100).differs_from(Tally(22, 100))
    assert not Tally(68, 100).differs_from(Tally(75, 100))
    assert not Tally(1, 3).differs_from(Tally(75, 100))


def test_the_continuous_response_solves_the_circuits_equations():
    grid = jax.tree.map(np.asarray, microgrid(jax.random.key(0), 6, 2, discretization=None))
    units, M = grid.units, np.asarray(grid.coupling.matrix())
    gain = np.tile([-0.5, -0.2], (6, 1, 1))
    initial = np.random.default_rng(0).uniform(-1, 1, (6, 2))

    def slope(_, flat, u):
        x = flat.reshape(6, 2, 1)
        v = (M @ x[:, 0])[..., None]
        return (units.A @ x + units.B1 @ u + units.B2 @ v).ravel()

    def one_period(x):
        u, times = gain @ x.reshape(6, 2, 1), np.linspace(0, PERIOD, 11)[1:]
        run = solve_ivp(slope, (0, PERIOD), x, t_eval=times, args=(u,), rtol=1e-10, atol=1e-12)
        return list(run.y.T)

    expected = [initial.ravel()]
    for _ in range(3):
        expected += one_period(expected[-1])
    response = held_input_response(grid, gain, initial)
    np.testing.assert_allclose(response.x[:31].reshape(31, -1), expected, atol=1e-7)
    assert response.time[30] == pytest.approx(3 * PERIOD)
    monodromy = [one_period(x)[-1] for x in np.eye(12)]
    assert response.radius == pytest.approx(np.abs(np.linalg.eigvals(monodromy)).max())
