"""Studies of plants with hidden lags, whose designs estimate their noise."""

import dataclasses
import json

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray

import ddjax
from ddjax.cli import main
from ddjax.plants.audit import Promise, Verdict
from ddjax.studies import hidden_truth
from ddjax.studies.store import read_settings
from ddjax.studies.trial import Trial

# One shape for all, which is compiled once.
SMALL = {"plant": "lags", "units": 2, "memory": 1, "samples": 1000, "integral": True, "rate": 0.99}
FLAGS = [f"--{name}" + f"={value}" * (value is not True) for name, value in SMALL.items()]


def test_a_store_holds_whole_laws_that_keep_their_rate(tmp_path):
    study = ddjax.Study(8, **SMALL, unstable=1.0, graph=["undirected"])
    result = ddjax.run_study(study, keep=["gain"], store=tmp_path, chunk=8)
    stored, told = read_settings(tmp_path)
    assert (told["format"], stored.cells) == (3, study.cells)
    xarray.testing.assert_identical(ddjax.run_study(stored, keep=["gain"], store=tmp_path), result)

    plants, _ = Trial.of(study, study.cells[0], "auto", "cpu").draw(np.arange(8, dtype=np.uint32))
    assert result.certified.sum() >= 4
    for i in np.flatnonzero(result.certified[0]):
        plant, one = jax.tree.map(lambda leaf, i=i: leaf[i], plants), result.isel(cell=0, network=i)
        filters = {"filter_gain": one.filter_gain.values, "filter_pole": one.poles.values}
        law = ddjax.Law(one.gain.values, one.integral_gain.values, **filters)
        assert plant.spectral_radius(law) == pytest.approx(float(one.radius))
        assert one.radius < 0.99 < 1 < plant.spectral_radius()
        assert one.audit == Verdict.SOUND


def test_an_unstable_law_shows_and_fails_the_command(capsys, monkeypatch):
    """A broken design is inside its set, and a plant that has changed is outside."""
    judge, arguments = hidden_truth.judge, ["study", *FLAGS, "--networks=8", "--chunk=8", "--json"]

    def run(change):
        monkeypatch.setattr(hidden_truth, "judge", lambda *given: judge(*change(*given)))
        status = main(arguments)
        (cell,) = json.loads(capsys.readouterr().out)["cells"]
        assert cell["certified"] > 0
        names = ("unstable_laws", "false_certificates", "refuted_outside_set")
        return status, *(cell[name] / cell["certified"] for name in names)

    def reverse_inputs(plants, *rest):
        return eqx.tree_at(lambda old: old.network.units.B1, plants, replace_fn=np.negative), *rest

    def reverse_law(plants, promises, sets):
        promises = eqx.tree_at(lambda old: old.law.integral_gain, promises, replace_fn=np.negative)
        return plants, promises, dataclasses.replace(sets, spread=1e12 * sets.spread)

    assert run(lambda *given: given) == (0, 0, 0, 0)
    assert run(reverse_inputs) == (3, 1, 0, 1)
    assert run(reverse_law) == (3, 1, 1, 0)


def test_a_plant_is_inside_its_set_if_it_is_a_predictor_and_the_one_that_was_logged():
    """With its whole state measured and no sensor's noise, it is one without any memory."""
    plant = ddjax.lagging_network(jax.random.key(1), 3, graph="acyclic", unstable=0.0, measured=4)
    log = plant.record(jax.random.key(2), 1000, sensor_std=0.0)
    design = ddjax.design(log, "estimate", memory=0, check=False)
    assert design.certified

    def is_outside(factor):
        true = eqx.tree_at(lambda old: old.network.units.B1, plant, factor * plant.network.units.B1)
        one = (true, Promise.of(design), design.certificate.predictor)
        return hidden_truth.judge(*jax.tree.map(lambda leaf: leaf[None], one))["outside"].item()

    assert not is_outside(1.0)
    assert is_outside(1.01)


@pytest.mark.slow
def test_chosen_predictors_on_directed_graphs_are_kept_and_replayed():
    settings = SMALL | {"units": 3, "memory": "chosen", "delay": 1, "input_weight": 10.0}
    study = ddjax.Study(2, **settings, graph=["directed", "acyclic"], check=True)
    result = ddjax.run_study(study, keep=["gain", "cost"])
    assert result.certified.all()
    assert (result.radius < 0.99).all()
    plant, recording, design = ddjax.replay(study, 1, cell=1)
    assert recording.topology.acyclic.sum() == 2
    kept, law = result.isel(cell=1, network=1), ddjax.Law.of(design)
    assert plant.spectral_radius(law) == pytest.approx(float(kept.radius))
    np.testing.assert_allclose(kept.filter_gain[..., : 2 * design.stages], law.filter_gain, 1e-4)
    np.testing.assert_array_equal(kept.poles, law.filter_pole)
    assert 0 < kept.cost < np.inf


def test_the_predictor_is_a_setting_of_this_plant_alone():
    for plant in ("microgrid", "circuit"):
        assert not ddjax.Study(plant=plant).cells[0].keys() & {"memory", "filter_pole", "graph"}
    assert ddjax.Study(input_range=(-1, 1)).format == 3
    (cell,) = ddjax.Study(plant="lags", noise="estimate", memory="chosen").cells
    assert (cell["memory"], cell["filter_pole"]) == ("chosen", "chosen")
    zero = ddjax.Study(plant="lags", operating_point="zero")
    assert not Trial.of(zero, zero.cells[0], "auto", "cpu").problem.noise_model.has_offset


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": "microgrid", "memory": 1}, "of the plant with lags, not of the microgrid"),
        ({"plant": "microgrid", "noise": "estimate"}, 'goes with plant="lags"'),
        ({"noise": 1e-3}, "which needs it"),
        ({"memory": 9}, "from 0 to 8"),
        ({"memory": "best"}, "a number or chosen"),
        ({"filter_pole": 1}, "from 0 to 0.999"),
        ({"graph": "ring"}, "undirected, directed, acyclic"),
        ({"unstable": 2}, "a probability"),
        ({"sensor_std": -1}, "zero or above"),
        ({"sensor_noise": 1e-4}, "no proof"),
        ({"max_gain": 1}, "no proof"),
        ({"overstated": 2}, "does not go with"),
        ({"method": "centralized"}, "does not go with"),
        ({"units": 600}, "4,000 states"),
    ],
)
def test_malformed_settings_are_refused(settings, message):
    with pytest.raises(ddjax.InputError, match=message):
        ddjax.Study(**{"plant": "lags"} | settings)
