"""Designs, descriptions and gains of format 1."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ddjax
from ddjax.cli import main
from ddjax.version import VERSION

CERTIFIED = [
    "example/design.json",
    "example/tuned.json",
    "general/design.json",
    "per-sample/design.json",
    "limits/design.json",
    "described/design.json",
]


def log_of(design):
    folder = Path(design).parent
    if folder.name == "described":
        return ["described/rig.toml"]
    return [f"{folder}/log.csv", "--edges", f"{folder}/edges.csv"]


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("path", [*CERTIFIED, "example/refused.json"])
def test_a_design_opens_whole_and_is_saved_as_it_was(path):
    design, stored = ddjax.load_design(path), read(path)
    assert bool(design.certified) == stored["certified"] == (path in CERTIFIED)
    for i, (name, unit) in enumerate(stored["units"].items()):
        assert ddjax.Status(design.status[i]).label == unit["status"]
        assert design.margin[i] == float(unit["margin"])
        if unit["K"] is not None:
            assert design.gains[name].tolist() == unit["K"]
    extra = {"tuning": stored["tuning"]} if "tuning" in stored else None
    ddjax.save_design(design, "again.json", extra=extra)
    again = read("again.json")
    assert (again.pop("check"), again.pop("ddjax_version")) == ("not run", VERSION)
    assert again["layout"].pop("extra", []) == list(extra or ())
    assert json.dumps(again) == json.dumps(stored)


@pytest.mark.parametrize("path", CERTIFIED)
def test_a_design_is_proved_against_its_log(path):
    assert main(["verify", path, *log_of(path)]) == 0


def test_a_refused_design_and_another_log_are_not_proved():
    assert main(["verify", "example/refused.json", *log_of("example/refused.json")]) == 3
    assert main(["verify", "limits/design.json", *log_of("per-sample/design.json")]) == 3


def test_a_description_maps_its_columns():
    described = ddjax.read_log("described/rig.toml")
    plain = ddjax.read_log("limits/log.csv", "limits/edges.csv")
    assert described.unit_names == ("pump", "tank", "fan")
    for signal in "xuvy":
        np.testing.assert_array_equal(getattr(described, signal), getattr(plain, signal))
    np.testing.assert_array_equal(described.topology.edges(), plain.topology.edges())


def test_a_description_states_the_same_bounds():
    noise, coupling_noise = ddjax.read_experiment("described/rig.toml").bounds()
    stored = read("described/design.json")
    np.testing.assert_allclose(noise.level, stored["noise"], rtol=1e-12)
    np.testing.assert_allclose(noise.shape, stored["noise_shape"], rtol=1e-12)
    level = getattr(coupling_noise, "level", coupling_noise)
    np.testing.assert_allclose(level, stored["coupling_noise"], rtol=1e-12)


@pytest.mark.parametrize("name", ["design.json", "gains.csv", "gains.npz", "gains.mat"])
def test_exported_gains_are_certified_again(name):
    given = ["--noise", "1e-4", "--gains", f"example/{name}", "--out", "again.json"]
    assert main(["design", *log_of("example/design.json"), *given]) == 0
    gains = [ddjax.load_design(path).gain for path in ("again.json", "example/design.json")]
    np.testing.assert_array_equal(*gains)


@pytest.mark.parametrize("folder", ["example", "general", "per-sample"])
def test_gains_are_exported_as_they_were(folder):
    design = ddjax.load_design(f"{folder}/design.json")
    for suffix in ("csv", "npz", "mat"):
        ddjax.export_gains(design, f"gains.{suffix}")
    lines = (Path(where, "gains.csv").read_text().splitlines() for where in (".", folder))
    assert all(new.startswith(f"{old},") for new, old in zip(*lines, strict=True))
    for name, load in (("gains.npz", np.load), ("gains.mat", scipy.io.loadmat)):
        new, old = (dict(load(path)) for path in (name, f"{folder}/{name}"))
        for variable in old.keys() - {"__header__"}:
            found, expected = (np.asarray(arrays[variable]).tolist() for arrays in (new, old))
            np.testing.assert_equal(found, expected, variable)
