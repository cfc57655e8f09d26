import dataclasses

import numpy as np
import pytest

from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.law import Law
from ddjax.synthesis import delay_check
from ddjax.synthesis.delay_check import delay_warning, delayed_radius
from tests.io.samples import grid, grid_design
from tests.io.test_law import digital


@pytest.mark.parametrize("most_dense", [256, 0])
@pytest.mark.parametrize(("share", "integral"), [(1, None), (0.1, None), (0.1, 0.01), (0.1, -0.1)])
def test_the_radius_is_that_of_the_true_grid(monkeypatch, most_dense, share, integral):
    monkeypatch.setattr(delay_check, "_MOST_DENSE", most_dense)
    made = dataclasses.replace(grid_design(), gain=share * np.asarray(grid_design().gain))
    if integral:
        stated = made.specification.replace(integral=True, period=2.0)
        gain = np.full((6, 1, 1), integral)
        made = dataclasses.replace(made, specification=stated, integral_gain=gain)
    true = spectral_radius(grid()[0], dataclasses.replace(Law.of(made), delay=1))
    assert delayed_radius(made)[0] == pytest.approx(float(true), rel=0.01)
    assert bool(delay_warning(made)) == (true > 1)


def test_a_printed_design_ends_with_the_note_unless_it_covers_a_delay():
    assert repr(grid_design()).endswith("delay=1.")
    assert "survive" not in repr(digital())
