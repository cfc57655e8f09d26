"""A linear loop is stepped in stretches side by side, and one with a clamp step by step."""

import dataclasses

import jax
import numpy as np
import pytest

import ddjax


@pytest.mark.parametrize("samples", [1023, 2500])
def test_stretches_give_the_log_of_single_steps(samples):
    key = jax.random.key(0)
    circuit = ddjax.circuit(key, 3, 0)
    linear = ddjax.Law(
        np.tile([[-2.5, -1.25]], (3, 1, 1)),
        integral_gain=np.full((3, 1, 1), 20.0),
        pending_gain=np.full((3, 1, 1), -0.1),
        delay=1,
        period=5e-5,
    )
    never_clamped = dataclasses.replace(linear, input_range=np.tile([-1e9, 1e9], (3, 1, 1)))
    ours, stepped = (
        ddjax.record_circuit(key, circuit, samples, noise_std=0.5, feedback=law)
        for law in (linear, never_clamped)
    )
    assert np.ptp(stepped.y) > 0.5
    for signal in "xuvy":
        np.testing.assert_allclose(getattr(ours, signal), getattr(stepped, signal), atol=1e-9)
