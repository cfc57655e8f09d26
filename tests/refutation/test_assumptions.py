"""For each assumption a plant that breaks it, and what a user is told."""

import dataclasses
import warnings

import numpy as np
import pytest

import ddjax
from ddjax.refutation.causes import diagnose
from ddjax.refutation.findings import Cause
from ddjax.refutation.patches import Log
from scripts.trials.plants import Kind
from tests.refutation.rigs import LAGGING, SOUND, changed, rig

CIRCUIT = Kind("circuit", 3, 4096, "sensors")
FAST = {"continuous": True, "known_weights": True, "sensor_std": 0.021, "integral": True}


def said(design):
    return " ".join(sentence for own in ddjax.advise(design).values() for sentence in own)


@pytest.mark.parametrize("fault", ["sensor lag", "late command"])
def test_a_lag_refutes_a_law_that_runs_faster_than_the_log(fault):
    plant, log, _ = rig(dataclasses.replace(CIRCUIT, fault=fault), 3)
    fast = FAST | {"period": 1e-5, "sensor_std": 0.04}
    conditional = ddjax.design(log, check=False, **fast)
    assert conditional.certified
    assert plant.radius(ddjax.Law.of(conditional)) > 1
    design = ddjax.design(log, **fast)
    assert (design.status == ddjax.Status.REFUTED).all()
    assert "The log shows a lag" in said(design)
    if plant.late:
        np.testing.assert_allclose(design.check.figure, plant.late * 5e-5, rtol=0.15)


def test_a_period_that_the_log_cannot_judge_is_not_checked():
    plant, log, _ = rig(CIRCUIT)
    with pytest.warns(UserWarning, match="cannot tell the plant from an alias"):
        design = ddjax.design(log, period=1e-5, **FAST)
    assert design.certified
    assert design.check.verdict == "not checked"
    assert plant.radius(ddjax.Law.of(design)) < 1
    assert ddjax.design(log, period=1e-4, **FAST).check.verdict == "not refuted"


@pytest.mark.parametrize("option", ["noise_std", "sensor_std"])
def test_coloured_noise_refutes_a_promise_of_white_noise(option):
    kind = Kind("heaters", 2, 1000, "gaussian" if option == "noise_std" else "sensors")
    _, white, level = rig(kind, 3)
    stated = 1.1 * level if option == "noise_std" else {"x": 1.1 * level}
    design = ddjax.design(white, **{option: stated}, integral=True)
    assert design.check.verdict == "not refuted"
    # The same log, with further sensor errors that last for ten rows.
    errors = np.repeat(np.random.default_rng(0).normal(0, 3 * level, (101, 2, 1)), 10, axis=0)[
        :1001
    ]
    x = white.x + errors
    coloured = rig(dataclasses.replace(kind, fault="coloured"), 3)[1]
    found = ddjax.check(design, coloured if option == "noise_std" else changed(white, x=x, y=x))
    assert found.refuted
    assert "The noise is not white" in found.reasons["unit1"][0]


def test_a_disturbance_must_come_from_outside():
    verdicts = []
    for fault in (None, "dependent d"):
        _, log, level = rig(Kind("heaters", 2, 1000, "gaussian", fault, loads=True), 5)
        design = ddjax.design(log, noise_std=level, integral=True)
        verdicts.append(design.check.verdict)
    assert verdicts == ["not refuted", "refuted"]
    assert "depends on the plant's state" in said(design)


def test_a_bound_below_the_mean_squared_norm_draws_a_warning():
    _, log, bound = rig(Kind("microgrid", 3, 200, "bounded"), 5)
    with warnings.catch_warnings(action="error"):
        least = float(ddjax.design(log, bound).fit.smallest_noise.max())
    with pytest.warns(UserWarning, match="mean squared norm is larger") as caught:
        assert ddjax.design(log, 1.05 * least).certified
    named = float(str(caught[0].message).split("up to ")[1].split(". ")[0])
    assert 1.05 * least < named <= min(2 * least, bound) * 1.01


def test_a_signal_that_sensor_std_leaves_out_draws_a_warning():
    _, log, _ = rig(CIRCUIT)
    options = FAST | {"check": False}
    with pytest.warns(UserWarning, match="no entry for v, which is then taken to be measured"):
        ddjax.design(log, **options | {"sensor_std": {"x": 0.02}})
    with warnings.catch_warnings(action="error"):
        ddjax.design(log, **options | {"sensor_std": {"x": 0.02, "v": 0}})


def causes(log, continuous=False):
    return {diagnose(Log(log), i, continuous).cause for i in range(log.units)}


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (SOUND, Cause.NONE),
        (Kind("microgrid", 3, 1000, "sensors"), Cause.NONE),
        (dataclasses.replace(SOUND, fault="late command"), Cause.LAG),
        (dataclasses.replace(SOUND, fault="coloured"), Cause.COLOURED),
        (dataclasses.replace(SOUND, samples=12), Cause.TOO_LITTLE_DATA),
    ],
)
def test_the_cause_is_the_true_one(kind, cause):
    for seed in range(3):  # a unit whose fault is small beside its noise shows none
        assert causes(rig(kind, seed)[1]) in ({cause}, {cause, Cause.NONE})


def test_an_unmeasured_current_is_a_hidden_state():
    _, log, _ = rig(Kind("microgrid", 3, 1000, "gaussian"), 1)
    assert causes(changed(log, x=log.x[..., :1])) == {Cause.HIDDEN_STATE}


def test_a_coarse_log_is_named():
    _, log, _ = rig(dataclasses.replace(CIRCUIT, samples=40_000))
    assert causes(log, continuous=True) == {Cause.NONE}
    coarse = changed(log, **{s: getattr(log, s)[:-1:40] for s in "xuvy"}, dt=2e-3)
    assert causes(coarse, continuous=True) == {Cause.COARSE}


def scalar_log(A, command, samples=1500):
    """Units x ← A x + 0.1 u + w in a chain, whose v is computed with weights of 1."""
    random, units = np.random.default_rng(0), len(A)
    x, u = np.zeros((samples + 1, units)), np.zeros((samples, units))
    for t in range(samples):
        u[t] = command(x[t], u[t - 1], random)
        x[t + 1] = A @ x[t] + 0.1 * u[t] + 0.005 * random.standard_normal(units)
    topology = ddjax.Topology.from_edges(units, [(i, i + 1) for i in range(units - 1)])
    weights, y = 1.0 * (np.asarray(topology.neighbours) >= 0), x[:-1, :, None]
    v = ((x[:-1, topology.neighbours] - y) * weights).sum(axis=-1, keepdims=True)
    return ddjax.Recording(x[..., None], u[..., None], v, y, topology, weights=weights)


def test_a_one_way_coupling_is_named():
    A = 0.85 * np.eye(3) + 0.1 * np.eye(3, k=-1)
    log = scalar_log(A, lambda x, last, random: random.standard_normal(3))
    assert diagnose(Log(log), 1, False) == (Cause.ONE_WAY, 2)


@pytest.mark.parametrize(
    "command",
    [
        lambda x, last, random: -2 * x,
        lambda x, last, random: np.where(x < 0.3, 1.0, np.where(x > 0.5, 0.0, last)),
    ],
    ids=["proportional", "thermostat"],
)
def test_feedback_without_excitation_is_named(command):
    assert causes(scalar_log(np.array([[0.88, 0.02], [0.02, 0.88]]), command)) == {Cause.FEEDBACK}


def test_the_advice_under_feedback_asks_for_no_larger_inputs():
    log = scalar_log(np.array([[0.88, 0.02], [0.02, 0.88]]), lambda x, last, random: -2 * x, 1000)
    text = said(ddjax.design(log, 1e-4))
    assert "under feedback with no excitation of its own" in text
    assert "larger" not in text


def test_no_larger_noise_is_advised_where_the_model_is_wrong():
    _, log, _ = rig(LAGGING, 2)
    for design in (ddjax.design(log, 1e-9), ddjax.design(log, 1e-9, check=False)):
        text = " ".join(ddjax.advise(design, log)["unit1"])
        assert "do not state a larger one" in text
        assert "true bound is larger" not in text
    assert "true bound is larger" in said(ddjax.design(rig(SOUND)[1], 1e-9))
