"""The gains of the digital controller's two operators, against their matrices on a fine grid."""

import numpy as np
import pytest

from ddjax.noise_bound import Noise
from ddjax.proof.exact import exact
from ddjax.proof.local import squared_gains
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.time.continuous import Continuous

POINTS = 16
TIMES = (np.arange(40 * POINTS) + 0.5) / POINTS
NOW, THEN = TIMES[:, None], TIMES[None, :]


def gains(delay, decay):
    stated = Specification(Noise(0.0), Noise(0.0), continuous=True, period=1.0, delay=delay)
    proved = np.array(squared_gains(exact(1), delay, exact(decay)), float) ** 0.5
    np.testing.assert_allclose(Continuous.of(stated)._gains(decay), proved, rtol=2e-4)
    return proved


def norm(kernel, decay):
    return np.linalg.norm(kernel * np.exp(decay * (NOW - THEN)) / POINTS, 2)


@pytest.mark.parametrize("delay", [0, 1, 4])
@pytest.mark.parametrize(("decay", "tightness"), [(0.0, 0.95), (0.05, 0.8)])
def test_the_hold_gives_the_change_since_the_sample_that_acts(delay, decay, tightness):
    kernel = (np.floor(NOW) - delay < THEN) * (1 + np.sign(NOW - THEN)) / 2
    assert tightness < norm(kernel, decay) / gains(delay, decay)[0] <= 1


@pytest.mark.parametrize("decay", [0.0, 0.05])
def test_the_trapezoid_rule_errs_by_the_moment_of_the_slope(decay):
    kernel = (np.floor(NOW) == np.floor(THEN)) * (THEN % 1 - 0.5)
    y, first = np.cos(3 * TIMES), slice(POINTS)
    error = (np.cos(0) + np.cos(3)) / 2 - y[first].mean()
    assert kernel[0] @ (-3 * np.sin(3 * TIMES)) / POINTS == pytest.approx(error, rel=0.03)
    assert 0.94 < norm(kernel, decay) / gains(1, decay)[1] <= 1
