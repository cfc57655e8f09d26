"""With JAX's float64 off, every route computes in float64, even from float32 leaves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddjax
from tests.proof.cases import NOISE, case


@pytest.fixture
def logs():
    """A recording that JAX has rounded, and the same values in float64."""
    _, recording, _ = case("diffusive")
    with jax.enable_x64(False):
        narrow = jax.tree.map(jnp.asarray, jax.tree.map(np.asarray, recording))
        assert narrow.x.dtype == np.float32
        yield narrow, jax.tree.map(_wide, narrow)


def _wide(leaf):
    return np.asarray(leaf, float if leaf.dtype == np.float32 else leaf.dtype)


ROUTES = {
    "native": lambda log: ddjax.design(log, NOISE, solver="native").gain,
    "jax": lambda log: ddjax.design(log, NOISE, solver="jax").gain,
    "largest_noise": lambda log: ddjax.largest_noise(log).units,
    "fastest_rate": lambda log: ddjax.fastest_rate(log, NOISE).units,
    "gentlest_gain": lambda log: ddjax.gentlest_gain(log, NOISE).units,
    "design_at_limits": lambda log: ddjax.design_at_limits(log, NOISE, rate="fastest").gain,
    "update": lambda log: ddjax.update(ddjax.design(log, NOISE), log, 2 * NOISE).design.gain,
    "l2_gain": lambda log: ddjax.l2_gain(log, NOISE, gain=ddjax.design(log, NOISE).gain).value,
    "tune": lambda log: ddjax.tune(log, NOISE, alpha=0.3, steps=2, solver="auto").design.gain,
    "stack": lambda log: ddjax.stack([log, log]).x,
}


@pytest.mark.parametrize("route", ROUTES)
def test_float32_leaves_give_the_result_of_their_values_in_float64(logs, route):
    found, expected = map(ROUTES[route], logs)
    assert found.dtype == np.float64
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("solver", ["native", "jax"])
def test_a_design_from_float32_leaves_is_proved(logs, solver):
    result = ddjax.design(logs[0], jnp.asarray(NOISE), solver=solver)
    assert all(ddjax.verify(result, log) for log in logs)


def test_a_design_that_was_rounded_is_neither_proved_nor_kept(logs):
    rounded = jax.tree.map(jnp.asarray, ddjax.design(logs[0], NOISE))
    assert not ddjax.verify(rounded, logs[0])
    result = ddjax.update(rounded, logs[0], NOISE)
    assert result.kept == ()
    assert ddjax.verify(result.design, logs[0])


def test_an_iterator_of_recordings_is_widened_without_a_warning(logs):
    with warnings.catch_warnings(action="error"):
        assert ddjax.stack(logs[0] for _ in range(2)).x.dtype == np.float64
