"""Second derivatives against differences of first ones, and a clear error where there are none."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddjax
from tests.synthesis.grids import grid, with_entry
from tests.synthesis.test_gradients import differences

STATE_CHANGE = np.random.default_rng(0).normal(size=grid()[1].x.shape)


def squares(knobs, recording, **options):
    """The knobs move alpha, the noise bound and the recorded states."""
    moved = dataclasses.replace(recording, x=recording.x + 3e-3 * knobs[2] * STATE_CHANGE)
    result = ddjax.design(moved, 3e-4 * (1 + knobs[1]), alpha=1.5 + knobs[0], **options)
    parts = jnp.stack([result.gain[:, 0, 0], result.gain[:, 0, 1], result.margin])
    return (jnp.where(result.status == ddjax.Status.CERTIFIED.value, parts, 0.0) ** 2).sum(axis=1)


@pytest.mark.parametrize(
    ("outer", "inner", "solver"),
    [(jax.jacrev, jax.jacrev, "native"), (jax.jacfwd, jax.jacrev, "jax")],
    ids=["native-reverse", "jax-hessian"],
)
def test_second_derivatives_beside_a_refused_unit(outer, inner, solver):
    _, recording = grid()
    recording = dataclasses.replace(recording, u=with_entry(recording.u, np.s_[:, 2], 0.0))
    first = inner(lambda knobs: squares(knobs, recording, solver=solver))
    both = jax.jit(outer(lambda knobs: (first(knobs),) * 2, has_aux=True))
    expected = differences(lambda knobs: both(knobs)[1], np.zeros(3), step=1e-2)
    size = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert (size > 1e-3).all()
    np.testing.assert_allclose(both(np.zeros(3))[0] / size, expected / size, atol=2e-4)


def test_a_third_derivative_is_refused():
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(squares)))
    with pytest.raises(ddjax.UnavailableError, match="third derivative"):
        jax.eval_shape(third, np.zeros(3), grid()[1])


def test_a_loop_that_loses_the_rules_is_refused():
    _, recording = grid()

    def looped(knobs):
        return jax.lax.map(lambda row: squares(row, recording), knobs).sum()

    with pytest.raises(ddjax.UnavailableError, match="jacfwd twice"):
        jax.eval_shape(jax.hessian(looped), np.zeros((2, 3)))
