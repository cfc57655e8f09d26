import jax
import numpy as np
import pytest

from ddjax import InputError, Recording, Topology


def recording(batch=(), **options):
    signal = np.zeros((*batch, 4, 2, 1))
    return Recording(signal, signal, signal, signal, Topology.from_edges(2, [(0, 1)]), **options)


def test_the_number_of_axes_tells_a_period_from_uneven_steps():
    uneven = np.array([1.0, np.nan, 3.0])
    assert recording().steps is None
    np.testing.assert_array_equal(recording(dt=0.5).steps, [0.5] * 3)
    np.testing.assert_array_equal(recording(dt=uneven).steps, uneven)
    assert recording((3,), dt=0.5).dt.shape == (3,)
    rows = [[1] * 3, [2] * 3, [3] * 3]
    np.testing.assert_array_equal(recording((3,), dt=[1, 2, 3]).steps, rows)
    np.testing.assert_array_equal(jax.vmap(lambda h: recording(dt=h))(np.r_[1.0:4]).steps, rows)


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, [1, 0, 1], [1, 1], "fast"])
def test_a_wrong_step_is_refused(dt):
    with pytest.raises(InputError, match="dt"):
        recording(dt=dt)


def test_disturbances_are_trimmed_like_inputs():
    assert recording(d=np.ones((4, 2, 5))).d.shape == (3, 2, 5)
    with pytest.raises(InputError, match="d has shape"):
        recording(d=np.ones((2, 2, 5)))
