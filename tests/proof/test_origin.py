"""An untouched design is known by its data, however ill-conditioned they are."""

import numpy as np
import pytest

import ddjax
from ddjax.proof.verify import OTHER_LOG
from tests.plug.test_refuted import before
from tests.proof.cases import NOISE, changed


def with_outputs_in_step(spread, seed=0):
    """The outputs are nearly multiples of one signal, as they are in a fast-sampled log."""
    plant, log, _ = before()
    chance = np.random.default_rng(seed)
    y = chance.normal(size=(50, 1)) * (1 + spread * chance.normal(size=6))
    y += spread * chance.normal(size=y.shape)
    v = y @ np.asarray(plant.coupling.matrix()) + 1e-3 * spread * chance.uniform(-1, 1, y.shape)
    return changed(log, coupling_v=v[..., None], coupling_y=y[..., None])


@pytest.mark.parametrize("spread", [1e-3, 1e-5])
def test_outputs_that_move_nearly_in_step_are_recognised(spread):
    log = with_outputs_in_step(spread)
    result = ddjax.design(log, NOISE, coupling_noise=(1e-3 * spread) ** 2)
    assert result.certified
    assert ddjax.verify(result, log)

    v = np.array(log.coupling_v)
    v[0] += 1e-4 * spread
    flaws = ddjax.verify(result, changed(log, coupling_v=v)).flaws
    assert all(OTHER_LOG in found for found in flaws.values())
