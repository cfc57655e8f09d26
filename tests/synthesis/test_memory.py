"""Integrators, delays and measured disturbances in discrete time."""

import dataclasses

import jax
import numpy as np
import pytest

import ddjax
from ddjax.laws.law import Law
from ddjax.plants.audit import Promise, Verdict, audit
from tests.proof.cases import NOISE, case

PERIOD = 1e-3


def test_the_law_as_written_settles_at_its_set_points():
    """A loop of plain NumPy, from the design file's own description of the law."""
    network, recording, plain = case("diffusive")
    recording = dataclasses.replace(recording, dt=PERIOD)
    found = ddjax.design(recording, NOISE, integral=True, delay=2, decay=10.0)
    assert ddjax.verify(found, recording)
    assert ddjax.spectral_radius(network, Law(plain.gain, delay=2)) > 1

    A, B1, B2, C = (np.asarray(getattr(network.units, name)) for name in ("A", "B1", "B2", "C"))
    K, K_integral, K_pending = (
        np.asarray(g)[:, 0] for g in (found.gain, found.integral_gain, found.pending_gain)
    )
    M, r = np.asarray(network.coupling.matrix()), np.linspace(-1, 1, 6)
    x, z, pending = np.zeros((6, 2)), np.zeros(6), np.zeros((6, 2))
    for _ in range(1000):
        y = (C[:, 0] * x).sum(axis=1)
        command = (K * x).sum(axis=1) + K_integral[:, 0] * z + (K_pending * pending).sum(axis=1)
        x = (
            np.einsum("uij,uj->ui", A, x)
            + B1[..., 0] * pending[:, :1]
            + B2[..., 0] * (M @ y)[:, None]
        )
        z, pending = z + PERIOD * (r - y), np.column_stack([pending[:, 1], command])
    np.testing.assert_allclose(y, r, atol=100 * np.exp(-10.0 * 1000 * PERIOD))

    gains = {name: getattr(found, name) for name in ("gain", "integral_gain", "pending_gain")}
    again = ddjax.design(recording, NOISE, integral=True, delay=2, **gains)
    assert ddjax.verify(again, recording)


def test_the_lowest_disturbance_gain_is_near_the_true_one():
    network, recording, _ = case("diffusive")
    found = ddjax.design_at_limits(recording, NOISE, disturbance_gain="lowest")
    assert ddjax.verify(found, recording)
    promise = Promise.of(found)
    assert audit(network, promise) == Verdict.SOUND
    bolder = dataclasses.replace(promise, disturbance_gain=promise.disturbance_gain / 2)
    assert audit(network, bolder) == Verdict.FALSE


@pytest.mark.parametrize("noise_model", ["energy", "per-sample"])
def test_a_measured_disturbance_is_no_noise(noise_model, tmp_path):
    """It acts beside u. A constant one and a zero one come with it."""
    network, recording, _ = case("diffusive")
    d = np.asarray(jax.random.uniform(jax.random.key(5), recording.u.shape, minval=-1))
    d = np.concatenate([d, np.ones_like(d), 0 * d], axis=-1)
    disturbed = dataclasses.replace(recording, u=recording.u - 0.5 * d[..., :1])
    stated = {"noise_model": noise_model, "operating_point": "estimate"}
    found = ddjax.design(dataclasses.replace(disturbed, d=d), NOISE, **stated)
    np.testing.assert_allclose(
        found.fit.disturbance[:, :2, 0], 0.5 * network.units.B1[..., 0], atol=0.01
    )
    assert ddjax.spectral_radius(network, found.gain) < 1
    ddjax.save_design(found, tmp_path / "design.json")
    loaded = ddjax.load_design(tmp_path / "design.json")
    assert ddjax.verify(loaded, dataclasses.replace(disturbed, d=d))
    assert not ddjax.verify(loaded, disturbed)
