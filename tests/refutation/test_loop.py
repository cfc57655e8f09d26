"""The verdict and the estimates of `check`, against the true closed loop."""

import dataclasses

import jax
import numpy as np
import pytest

import ddjax
from scripts.trials.plants import Kind
from tests.refutation.rigs import LAGGING, SOUND, changed, pi_law, rig

CIRCUIT = Kind("circuit", 3, 8192, "sensors")


def circuit_law(units=3, scale=1.0, period=5e-5, delay=1):
    gains = np.tile([[[-20.0, -6.0, 2.2e4]]], (units, 1, 1)) * scale
    return ddjax.Law(gains[..., :2], gains[..., 2:], period=period, delay=delay)


@pytest.mark.parametrize("fault", [None, "sensor lag", "actuator lag", "late command"])
def test_the_verdict_is_that_of_the_true_loop(fault):
    seen = set()
    for seed in range(4):
        plant, log, _ = rig(dataclasses.replace(SOUND, fault=fault), seed)
        for strength in (0.02, 1.0, 2.5):
            radius = plant.radius(law := pi_law(plant, strength))
            if abs(radius - 1) > 0.03 or strength < 0.1 > radius - 0.9:
                found = ddjax.check(law, log)
                assert found.verdict == ("refuted" if radius > 1 else "not refuted"), (seed, radius)
                assert bool(found) != bool(found.refuted)
                seen.add(found.verdict)
    assert len(seen) == 2


def test_the_estimates_are_those_of_the_true_loop():
    plant, log, _ = rig(CIRCUIT)
    law = circuit_law()
    found = ddjax.check(law, log).estimates
    decay = -np.log(plant.radius(law)) / 5e-5
    assert found.decay == pytest.approx(decay, rel=0.15)
    assert found.decay_range[0] < found.decay < found.decay_range[1]

    def scaled(factor):
        own = np.array([factor, 1, 1])[:, None, None]
        return dataclasses.replace(law, gain=own * law.gain, integral_gain=own * law.integral_gain)

    low, high = found.gain_margin[0]
    assert plant.radius(scaled(0.85 * high)) < 1 < plant.radius(scaled(1.15 * high))
    assert plant.radius(scaled(low + 0.05)) < 1
    # The lines are weak beside the law, so all units fail at about the least margin.
    periods = found.delay_margin.min() / 5e-5
    bearable, too_long = (circuit_law(delay=1 + round(periods + k)) for k in (-1.5, 1.5))
    assert plant.radius(bearable) < 1 < plant.radius(too_long)


def test_the_peak_and_the_noise_of_u_are_those_of_a_simulation():
    plant, log, level = rig(SOUND)
    law, random = pi_law(plant, 0.5), np.random.default_rng(0)
    found = ddjax.check(law, log).estimates

    def run(set_point, noise):
        x, z, inputs = np.zeros(2), np.zeros(2), []
        for w in noise:
            inputs.append(law.gain[:, 0, 0] * x + law.integral_gain[:, 0, 0] * z)
            x, z = plant.F @ np.r_[x, inputs[-1], 0, 0, w], z + set_point - x
        return np.array(inputs)

    assert found.step[0] == pytest.approx(np.std(log.y[:, 0]))
    peak = np.abs(run([found.step[0], 0], np.zeros((300, 2)))[:, 0]).max()
    assert found.peak[0] == pytest.approx(peak, rel=0.1)
    noisy = run(0, level * random.standard_normal((20_000, 2)))
    np.testing.assert_allclose(found.noise, noisy.std(axis=0), rtol=0.15)


@pytest.mark.parametrize("damage", ["runs", "gaps", "dropped rows", "jitter"])
def test_a_log_may_be_broken_up(damage):
    plant, log, _ = rig(CIRCUIT)
    x, random = np.array(log.x), np.random.default_rng(0)
    if damage == "runs":
        other = rig(CIRCUIT, log=1)[1]
        parts = {s: (getattr(log, s)[:3000], getattr(other, s)[4000:7000]) for s in "xuvy"}
        log = changed(
            log, **{s: np.concatenate([a, a[:1] * np.nan, b]) for s, (a, b) in parts.items()}
        )
    elif damage == "gaps":
        x[random.integers(len(x), size=60), random.integers(3, size=60), 1] = np.nan
        log = changed(log, x=x)
    elif damage == "dropped rows":
        kept = np.flatnonzero(
            (random.random(log.samples) > 0.02) | (np.arange(log.samples) % 40 == 0)
        )
        log = changed(log, **{s: getattr(log, s)[kept] for s in "xuvy"}, dt=5e-5 * np.diff(kept))
    else:
        log = changed(log, dt=5e-5 * (1 + 0.05 * random.uniform(-1, 1, log.samples)))
    calm, violent = circuit_law(), circuit_law(scale=10)
    assert plant.radius(calm) < 1 < plant.radius(violent)
    assert [ddjax.check(law, log).verdict for law in (calm, violent)] == ["not refuted", "refuted"]


def test_a_slower_controller_is_checked_at_its_own_period():
    plant, log, _ = rig(CIRCUIT)
    calm, slow = (circuit_law(period=k * 5e-5) for k in (2, 10))
    assert plant.radius(calm) < 1 < plant.radius(slow)
    assert [ddjax.check(law, log).verdict for law in (calm, slow)] == ["not refuted", "refuted"]


def test_units_of_unlike_sizes_are_checked_without_their_padding():
    network = ddjax.unstable_network(
        jax.random.key(0), 3, 0, sizes=[(2, 1, 1), (3, 2, 1), (1, 1, 1)]
    )
    short = ddjax.record(jax.random.key(1), network, 30, noise=1e-8)
    design = ddjax.design(short, 1e-8, method="general")
    log = ddjax.record(jax.random.key(2), network, 600, noise=1e-6, feedback=design.gain)
    found = ddjax.check(design, log)
    assert found.verdict == "not refuted"
    radius = float(ddjax.spectral_radius(network, design.gain))
    assert np.exp(-found.estimates.decay) == pytest.approx(radius, abs=0.05)
    assert ddjax.spectral_radius(network) > 1
    assert ddjax.check(0 * design.gain, log).verdict == "refuted"


def test_one_bad_unit_is_found_in_a_network_too_large_for_one_fit():
    plant, log, _ = rig(dataclasses.replace(SOUND, units=26, samples=500))
    strength = np.full(26, 0.5)
    assert ddjax.check(pi_law(plant, strength), log).verdict == "not refuted"
    strength[21] = 2.4
    assert plant.radius(pi_law(plant, strength)) > 1
    found = ddjax.check(pi_law(plant, strength), log)
    assert np.flatnonzero(found.refuted_units).tolist() == [21]


def test_noise_that_steps_or_swings_refutes_no_stable_law():
    for seed in range(25):
        plant, log, _ = rig(Kind("heaters", 2, 200, "bounded"), seed)
        assert plant.radius(law := pi_law(plant, 0.8)) < 1
        assert not ddjax.check(law, log).refuted, seed


def test_a_log_that_cannot_tell_says_why():
    plant, log, _ = rig(SOUND)
    law = pi_law(plant, 0.5)
    short = changed(log, **{s: getattr(log, s)[:25] for s in "xuvy"})
    idle = changed(log, u=np.ones_like(log.u))
    blind = changed(log, x=np.where([[True], [False]], log.x, np.nan))
    for recording, reason in ((short, "too short"), (idle, "no excitation"), (blind, "no data")):
        found = ddjax.check(law, recording)
        assert (found.verdict, bool(found), bool(found.refuted)) == ("not checked", False, False)
        assert reason in found.reasons["unit2"][0]


def test_a_batch_has_a_verdict_for_each_network():
    plants, logs, _ = zip(rig(SOUND), rig(LAGGING), strict=True)
    law = pi_law(plants[0], 1.0)
    assert plants[0].radius(law) < 1 < plants[1].radius(law)
    found = ddjax.check(law, ddjax.stack(logs))
    assert found.verdict.tolist() == ["not refuted", "refuted"]
    assert found.estimates.gain_margin.shape == (2, 2, 2)
    assert found[1].reasons == ddjax.check(law, logs[1]).reasons
    laws = jax.tree.map(lambda *gains: np.stack(gains), law, pi_law(plants[0], 3.0))
    assert ddjax.check(laws, logs[0]).refuted.tolist() == [False, True]


def test_a_law_that_does_not_fit_the_log_is_an_error():
    _, log, _ = rig(SOUND)
    with pytest.raises(ddjax.InputError, match=r"must have shape \(2, 1, 1\)"):
        ddjax.check(np.zeros((3, 1, 1)), log)
    with pytest.raises(ddjax.InputError, match="needs its period"):
        ddjax.check(ddjax.Law(np.zeros((2, 1, 1)), np.ones((2, 1, 1))), log)
    with pytest.raises(ddjax.InputError, match="a Design, a Law or gains"):
        ddjax.check("design.json", log)
    with pytest.raises(ddjax.UnavailableError, match="under jit"):
        jax.jit(ddjax.check)(np.zeros((2, 1, 1)), log)
