"""A single network takes another way than a batch, and must come to the same design."""

import dataclasses

import jax
import numpy as np
import pytest

import ddjax
from ddjax.synthesis import solve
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


def test_another_length_size_or_search_is_not_traced_again(monkeypatch):
    recording = case("diffusive")[1]
    larger = ddjax.microgrid(jax.random.key(3), 70, 10, conductance=ddjax.CONSTANT_POWER_LOADS)
    others = [ddjax.record(jax.random.key(2), plant, 37, NOISE) for plant in (grid(), larger)]
    ddjax.design(recording, NOISE)
    monkeypatch.setattr(solve, "pose_units", None)  # a new trace would call it
    assert ddjax.largest_noise(recording).network > NOISE
    for other in others:
        assert ddjax.verify(ddjax.design(other, NOISE), other)
