"""A function under jit may close over a recording of JAX arrays."""

import jax
import pytest

import ddjax

DIGITAL = {"continuous": True, "known_weights": True, "sensor_std": 0.02, "integral": True}


@pytest.mark.parametrize(
    "options",
    [
        DIGITAL | {"delay": 1, "operating_point": "estimate", "input_range": (0, 80)},
        {"noise": 1e-4, "noise_model": "per-sample", "integral": True},
        {"noise": "estimate", "memory": 1, "filter_pole": 0.5, "integral": True},
        {"sensor_std": {"x": 0.02, "v": 0.02}},
    ],
    ids=["continuous", "per-sample", "measured", "by-channel"],
)
def test_a_recording_from_outside_is_not_looked_at_through_a_tracer(options):
    recording = ddjax.record_circuit(jax.random.key(1), ddjax.circuit(jax.random.key(0), 3, 0), 200)
    recording = jax.device_put(recording)
    margin = jax.eval_shape(
        lambda decay: ddjax.design(recording, decay=decay, **options).margin, 1.0
    )
    assert margin.shape == (3,)
