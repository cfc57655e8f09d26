"""Designs in continuous time: solvers, transformations, given gains, plug and play, refusals."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import ddjax
from ddjax import Status
from ddjax.analysis.inspection import inspect_recording
from ddjax.laws.law import Law
from ddjax.plants.audit import Promise, Verdict, audit
from tests.synthesis.circuits import DIGITAL, circuit_design, circuit_log, unstable_circuit


def assert_sound(found, *logs):
    assert found.certified, found
    assert ddjax.verify(found, *logs or [circuit_log()]).proved
    assert audit(unstable_circuit(), Promise.of(found)) == Verdict.SOUND


def test_the_law_holds_the_true_circuit_with_a_quick_integrator():
    assert_sound(circuit_design())
    unhurried = ddjax.design(circuit_log(), **DIGITAL | {"decay": 1e-3})
    assert ddjax.spectral_radius(unstable_circuit(), Law.of(unhurried)) < np.exp(-50 * 5e-5)


@pytest.mark.parametrize("solver", ["jax", "cvxpylayers"])
def test_every_solver_gives_the_same_law(solver):
    found = ddjax.design(circuit_log(), **DIGITAL, solver=solver)
    assert_sound(found)
    np.testing.assert_allclose(found.gain, circuit_design().gain, rtol=2e-3)
    np.testing.assert_allclose(found.integral_gain, circuit_design().integral_gain, rtol=2e-3)


def test_the_gradient_under_jit_and_vmap_matches_differences():
    def size(numbers, recording):
        stated = DIGITAL | {"sensor_std": 0.021 * numbers[0], "decay": 20 * numbers[1]}
        found = ddjax.design(recording, **stated, period=5e-5 * numbers[2])
        return found.gain.sum() + 1e-3 * found.integral_gain.sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(size), in_axes=(None, 0)))
    batch = ddjax.stack([circuit_log(1), circuit_log(2)])
    values, slopes = both(np.ones(3), batch)
    assert values[0] != values[1]
    for k, step in enumerate(1e-4 * np.eye(3)):
        difference = (both(1 + step, batch)[0] - both(1 - step, batch)[0]) / 2e-4
        np.testing.assert_allclose(slopes[:, k], difference, rtol=2e-3)


def test_given_gains_are_certified_as_they_are_and_kept_within_a_limit():
    own = circuit_design()
    published = np.concatenate([own.gain, own.integral_gain], axis=-1)
    found = ddjax.design(circuit_log(), **DIGITAL, gain=published, max_gain=1e3)
    assert_sound(found)
    np.testing.assert_array_equal(found.integral_gain, own.integral_gain)
    for gain, limit in ((published * [1, 1, -1], 1e3), (published, 0.9 * np.abs(own.gain).max())):
        assert not ddjax.design(circuit_log(), **DIGITAL, gain=gain, max_gain=limit).certified


def test_an_update_keeps_units_and_the_confidence(tmp_path):
    ddjax.save_design(circuit_design(), tmp_path / "old.json")
    old, later = ddjax.load_design(tmp_path / "old.json"), circuit_log(2)
    new, solved, _ = ddjax.update(old, later, changed=["unit2"])
    assert solved == ("unit2",)
    assert new.specification.confidence == 0.999
    assert new.certificate.risk.sum() <= 1e-3
    np.testing.assert_array_equal(new.integral_gain[2:], old.integral_gain[2:])
    assert_sound(new, later, circuit_log())

    reversed_input = dataclasses.replace(later, u=later.u * np.array([-1, 1, 1, 1, 1, 1])[:, None])
    assert ddjax.update(old, reversed_input).solved == ("unit1",)
    assert not ddjax.verify(old, reversed_input, circuit_log())
    noisier = np.array([0.02, 0.02, 0.021, 0.02, 0.02, 0.02])
    assert "unit3" in ddjax.update(old, later, sensor_std=noisier).solved
    with pytest.raises(ddjax.InputError, match="share one delay"):
        ddjax.update(old, later, delay=2)


def test_each_limit_that_inspect_shows_is_certified_and_tight():
    stated = {name: value for name, value in DIGITAL.items() if name != "decay"}
    found = inspect_recording(circuit_log(), None, **stated)
    assert found.option == "sensor_std"
    assert (found.smallest > 0.018).all() and (found.smallest < 0.0205).all()

    def certified(**changes):
        no_decay = {} if "decay" in changes else {"decay": 1e-9, "line_time_constant": 1e-9}
        return bool(ddjax.design(circuit_log(), **DIGITAL | no_decay | changes).certified)

    for name, limit in (("sensor_std", found.largest_common), ("decay", found.reach.decay)):
        assert certified(**{name: 0.9999 * limit})
        assert not certified(**{name: 1.05 * limit})
    assert 1 < found.reach.delay < 100


def test_tuning_raises_the_deviation_and_never_lowers_it():
    tuning = ddjax.tune(circuit_log(), **DIGITAL, solver="native")
    assert tuning.alpha == 1
    assert tuning.design.specification.sensor_std["x"].min() == tuning.value > 0.03
    assert_sound(tuning.design)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "general", "known_weights": False}, 'no proof together with method="general"'),
        ({"alpha": 0.5}, "alpha"),
        ({"rate": 0.9}, "use `decay`"),
        ({"noise_model": "per-sample"}, "per-sample"),
        ({"line_time_constant": 0.05}, "must be below 1"),
        ({"continuous": False, "period": 1e-3}, "needs `continuous`"),
        ({"delay": 1.5}, "whole number"),
        ({"sensor_std": None}, "give `noise`"),
        ({"sensor_std": {"z": 0.1}}, "no option z"),
        ({"confidence": 1.0}, "below 1"),
        ({"load_range": -0.4}, "pair"),
        ({"gain": np.zeros((1, 2))}, "integral_gain"),
        ({"cost_scale": 1.0}, "only together with"),
    ],
)
def test_what_has_no_proof_is_refused_by_name(changes, message):
    with pytest.raises(ddjax.InputError, match=message):
        ddjax.design(circuit_log(), **DIGITAL | changes)


@pytest.mark.parametrize(
    ("field", "change", "message"),
    [
        ("dt", lambda log: None, "needs the log's times"),
        ("dt", lambda log: np.resize([4e-5, 6e-5], 4000), "uneven steps, so give"),
        ("weight_bounds", lambda log: None, "a weight for each edge"),
        ("y", lambda log: 2 * log.y, "that of unit1 is none"),
    ],
)
def test_a_log_that_lacks_what_the_options_need_is_refused(field, change, message):
    log = dataclasses.replace(circuit_log(), **{field: change(circuit_log())})
    with pytest.raises(ddjax.InputError, match=message):
        ddjax.design(log, **DIGITAL)


@pytest.mark.parametrize("seed", [7, 11])
def test_slow_lines_do_not_seem_to_contradict_their_true_weights(seed):
    plant = unstable_circuit()
    lags = np.random.default_rng(seed).choice([1e-5, 2.4e-3, 1.2e-3], len(plant.line_resistance))
    plant = eqx.tree_at(lambda c: c.line_inductance, plant, plant.line_resistance * lags)
    log = ddjax.record_circuit(jax.random.key(1), plant, 4000)
    assert ddjax.design(log, **DIGITAL).certified
    understated = eqx.tree_at(lambda log: log.weight_bounds, log, 0.8 * log.weight_bounds)
    assert Status.COUPLING_NOT_OF_ASSUMED_FORM in ddjax.design(understated, **DIGITAL).status
