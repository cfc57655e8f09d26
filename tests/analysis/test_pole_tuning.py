"""With an estimated noise, `tune` moves the filters' pole."""

import functools
import json

import jax
import numpy as np
import pytest

import ddjax
from ddjax.analysis.parameters import FilterPole
from ddjax.cli import main
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from tests.support import assert_proved

ASKED = {"memory": 1, "integral": True, "rate": 0.99}


@functools.cache
def heaters():
    plant = ddjax.lagging_network(jax.random.key(3), 2, unstable=1.0)
    return plant, plant.record(jax.random.key(4), 4000, feedback=plant.calming_gain)


def tuned(objective="cost", solver="native", **options):
    plant, recording = heaters()
    tuning = ddjax.tune(recording, "estimate", objective, solver=solver, **ASKED | options)
    assert tuning.design.certified
    assert_proved(tuning.design, recording)
    assert plant.spectral_radius(ddjax.Law.of(tuning.design)) < 0.99 < 1 < plant.spectral_radius()
    assert (tuning.design.filter_pole == tuning.alpha).all()
    return tuning


def test_the_design_at_a_tuned_pole_is_asymptotic():
    recording = heaters()[1]
    problem = specify(recording, "estimate", filter_pole=0.8, **ASKED)
    fixed, moved = (
        synthesize(recording, p) for p in (problem, FilterPole(problem).at(np.array(0.8)))
    )
    assert fixed.certificate.predictor.finite_sample.any()
    assert moved.certified
    assert not moved.certificate.predictor.finite_sample.any()


@pytest.mark.slow
def test_the_cost_ends_below_a_scan_and_is_never_finite_sample():
    tuning = tuned(filter_pole=0.5)
    scan = [tuning.objective.conclude(np.array(pole), True)[1] for pole in np.arange(3, 10) / 10]
    assert tuning.value <= 1.005 * np.nanmin(scan) < 0.99 * tuning.values[0]
    assert tuning.design.check.verdict == "not refuted"
    fixed = ddjax.design(heaters()[1], "estimate", filter_pole=tuning.alpha, **ASKED)
    assert fixed.certificate.predictor.finite_sample.any()
    assert not tuning.design.certificate.predictor.finite_sample.any()


@pytest.mark.slow
def test_a_start_that_is_not_certified_is_left():
    tuning = tuned(filter_pole=0.995, steps=2)
    assert not tuning.start.certified
    assert np.isnan(tuning.values[0])


@pytest.mark.slow
def test_a_users_function_finds_the_pole_of_a_known_law():
    target = tuned(filter_pole=0.65, steps=1).design.filter_gain
    tuning = tuned(lambda design: ((design.filter_gain - target) ** 2).sum(), filter_pole=0.5)
    assert tuning.alpha == pytest.approx(0.65, abs=0.01)


@pytest.mark.slow
def test_the_default_solver_ends_with_the_same_law():
    ours, theirs = (tuned(solver=s, filter_pole=0.5, steps=3) for s in ("native", "cvxpylayers"))
    assert theirs.design.solver == "cvxpylayers"
    np.testing.assert_allclose(theirs.design.gain, ours.design.gain, rtol=0.05)


@pytest.mark.slow
def test_the_command_takes_its_memory_from_a_first_design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ddjax.write_log(heaters()[1], tmp_path)
    log, flags = (
        ["log.csv", "--edges=edges.csv"],
        ["--solver=native", "--out=d.json", "--plot=p.png"],
    )
    assert main(["tune", *log, "--noise=estimate", "--integral", "--steps=4", *flags]) == 0
    assert "Tuned: at filter pole" in " ".join(capsys.readouterr().out.split())
    path = json.loads((tmp_path / "d.json").read_text())["tuning"]
    assert len(path["filter_poles"]) == 4
    assert path["value"] == pytest.approx(min(filter(None, path["values"])))
    assert main(["verify", "d.json", *log]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"objective": o}, f'not go with objective="{o}"') for o in ("noise", "rate", "gain")),
        ({"objective": ddjax.QuadraticCost()}, "QuadraticCost simulates"),
        ({"raised": "local"}, "no bound to raise"),
        ({"memory": 0}, "no filter"),
        ({"filter_pole": [0.3, 0.5]}, "one start for filter_pole"),
        ({"gain": -np.ones((2, 1, 2))}, "a given"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(options, message):
    with pytest.raises(ddjax.InputError, match=message):
        tuned(**options)
