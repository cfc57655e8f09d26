import dataclasses

import equinox as eqx
import numpy as np
import pytest

from ddjax.explain import delay_check
from ddjax.explain.delay_check import delay_warning, delayed_radius
from ddjax.laws.law import Law
from ddjax.plants.closed_loop import spectral_radius
from tests.io.samples import grid, grid_design
from tests.io.test_law import digital


@pytest.mark.parametrize("most_dense", [256, 0])
@pytest.mark.parametrize(
    ("damping", "share", "integral", "survives"),
    [(1, 1, None, False), (0.7, 0.1, None, True), (0.7, 0.1, 0.02, True), (0.7, 0.1, -0.1, False)],
)
def test_the_radius_is_that_of_the_true_grid(
    monkeypatch, most_dense, damping, share, integral, survives
):
    """A damping below 1 scales A in the grid and in its fit alike."""
    monkeypatch.setattr(delay_check, "_MOST_DENSE", most_dense)
    network = eqx.tree_at(lambda old: old.units.A, grid()[0], damping * grid()[0].units.A)
    model, gain = np.array(grid_design().fit.model), share * np.asarray(grid_design().gain)
    model[:, :2, :2] *= damping
    made = eqx.tree_at(lambda old: (old.fit.model, old.gain), grid_design(), (model, gain))
    if integral:
        stated = made.specification.replace(integral=True, period=2.0)
        gain = np.full((6, 1, 1), integral)
        made = dataclasses.replace(made, specification=stated, integral_gain=gain)
    true = spectral_radius(network, dataclasses.replace(Law.of(made), delay=1))
    assert delayed_radius(made)[0] == pytest.approx(float(true), rel=0.01)
    assert (delay_warning(made) is None) == (true < 1) == survives


def test_a_printed_design_ends_with_the_note_unless_it_covers_a_delay():
    assert repr(grid_design()).endswith("delay=1.")
    assert "survive" not in repr(digital())
