"""A single network takes another way than a batch, and must come to the same design."""

import dataclasses

import jax
import numpy as np
import pytest

import ddjax
from tests.proof.cases import NOISE, case, grid


@pytest.mark.parametrize("options", [{}, {"method": "general", "operating_point": "estimate"}])
def test_it_agrees_with_a_batch_where_values_are_missing_or_too_large(options):
    recording = case("diffusive")[1]
    x, u = np.array(recording.x), np.array(recording.u)
    x[7, 0], x[4:, 1], u[3, 2], u[:, 3] = np.nan, np.nan, 1e70, 0.0
    recording = dataclasses.replace(recording, x=x, u=u)
    alone = ddjax.design(recording, NOISE, **options)
    batched = ddjax.design(ddjax.stack([recording]), NOISE, **options)[0]
    assert alone.status.tolist() == batched.status.tolist() == [0, 3, 6, 3, 0, 0]
    np.testing.assert_array_equal(alone.fit.samples, batched.fit.samples)
    np.testing.assert_allclose(alone.gain, batched.gain, rtol=1e-5)
    np.testing.assert_allclose(alone.fit.coupling, batched.fit.coupling, atol=1e-9)
    np.testing.assert_allclose(alone.fit.mean[:2], batched.fit.mean[:2], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": NOISE, "noise_model": "per-sample", "max_gain": 10.0},
        {"noise_std": 0.01, "integral": True, "delay": 1, "rate": 0.99},
        {"noise": NOISE, "sensor_std": 1e-4, "disturbance_gain": 10.0, "load_range": (-0.01, 0.01)},
    ],
)
def test_numpy_and_jax_come_to_the_same_margins(options):
    recording = case("diffusive")[1]
    alone = ddjax.design(recording, **options, check=False)
    batched = jax.jit(lambda log: ddjax.design(log, **options))(recording)
    assert alone.status.tolist() == batched.status.tolist()
    np.testing.assert_allclose(alone.margin, batched.margin, atol=1e-6)
    np.testing.assert_allclose(alone.fit.model, batched.fit.model, atol=1e-9)


def test_nothing_is_compiled(caplog):
    recording = jax.tree.map(np.asarray, ddjax.record(jax.random.key(2), grid(), 37, NOISE))
    with jax.log_compiles():
        assert ddjax.design(recording, NOISE, rate=0.99).status.tolist() == [0] * 6
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 37)(1)
    assert "Compiling" in caplog.text
