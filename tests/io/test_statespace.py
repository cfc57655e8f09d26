import jax
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.export.statespace import (
    controller_statespace,
    from_statespace,
    to_statespace,
    unit_statespaces,
)
from ddjax.plants.network import Coupling, Network
from tests.io.samples import grid, grid_design

control = pytest.importorskip("control")


def radius(system):
    return np.abs(system.poles()).max()


def test_the_sign_convention_against_the_librarys_own_feedback():
    network, design = grid()[0], grid_design()
    plant = to_statespace(network, dt=1e-3)
    closed = to_statespace(network, design, dt=1e-3)
    theirs = control.feedback(plant, controller_statespace(design, dt=1e-3))
    assert radius(closed) < 1 < radius(plant)
    assert closed.dt == theirs.dt == 1e-3
    np.testing.assert_allclose(theirs.A, closed.A, atol=1e-12)
    assert radius(control.feedback(plant, -controller_statespace(design))) > 1


def test_unlike_units_with_feedthrough_against_the_librarys_interconnection():
    random = np.random.default_rng(0)
    sizes = [(2, 1, 1), (3, 2, 2)]
    shapes = [((n, n), (n, m + p), (p, n), (p, m + p)) for n, m, p in sizes]
    systems = [control.ss(*map(random.standard_normal, blocks), 0.1) for blocks in shapes]
    M = random.normal(size=(3, 3))
    units = from_statespace(systems)
    assert units.sizes == tuple(sizes)
    for ours, theirs in zip(unit_statespaces(units, dt=0.1), systems, strict=True):
        assert ours.dt == 0.1
        for block in "ABCD":
            np.testing.assert_array_equal(getattr(ours, block), getattr(theirs, block))

    loop = np.zeros((6, 3))
    loop[[1, 4, 5]] = M
    theirs = control.feedback(control.append(*systems), loop, sign=1)
    ours = to_statespace(Network(units, Coupling.from_matrix(M, [1, 2])))
    np.testing.assert_allclose(ours.A, theirs.A, atol=1e-10)
    np.testing.assert_allclose(ours.B, theirs.B[:, [0, 2, 3]], atol=1e-10)
    assert ours.dt is True


def test_the_fitted_models_are_near_the_true_ones():
    for fitted, true in zip(
        unit_statespaces(grid_design()), unit_statespaces(grid()[0].units), strict=True
    ):
        np.testing.assert_allclose(fitted.A, true.A, atol=0.02)
        np.testing.assert_allclose(fitted.B, true.B, atol=0.02)


def test_refusals():
    def system(dt, inputs=2):
        return control.ss(0.5, np.ones((1, inputs)), 1, 0, dt)

    for systems, message in [
        ([system(0)], "discrete time"),
        ([system(0.1), system(0.2)], "one sampling period"),
        ([system(0.1, inputs=1)], "more inputs"),
        ([control.tf(1, [1, 1])], "StateSpace"),
    ]:
        with pytest.raises(InputError, match=message):
            from_statespace(systems)
    with pytest.raises(InputError, match="not certified"):
        controller_statespace(grid_design(1.0))
    with pytest.raises(InputError, match="one network"):
        to_statespace(jax.tree.map(lambda leaf: leaf[None], grid()[0]))
