import re

import numpy as np
import pytest

import ddjax
from ddjax.explain.effort import effort_warning
from ddjax.plants.closed_loop import spectral_radius
from tests.io.samples import grid, grid_design


def test_a_deadbeat_law_says_how_far_u_moves_and_the_weights_that_it_names_calm_it():
    (network, recording), violent = grid(), grid_design()
    warning = effort_warning(violent)
    assert warning in " ".join(repr(violent).split())
    moved, weight = map(
        float, re.search(r"by (\S+) at once.*input_weight=(.+)\.$", warning).groups()
    )
    assert moved == pytest.approx(np.abs(violent.gain).max(), rel=0.01)
    noise = violent.specification.noise.level
    calm = ddjax.design(recording, noise, state_weight=1.0, input_weight=weight)
    assert calm.certified and spectral_radius(network, calm.gain) < 1
    assert np.abs(calm.gain).max() < moved / 2
    assert effort_warning(calm) is None


def test_a_law_that_is_limited_or_given_gets_no_such_note():
    recording, violent = grid()[1], grid_design()
    for options in ({"max_gain": 100.0}, {"gain": violent.gain}):
        design = ddjax.design(recording, violent.specification.noise.level, **options)
        assert design.certified and effort_warning(design) is None
