"""Study files, study stores and the printed JSON of formats 1 and 2."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import ddjax
from ddjax.cli import main
from ddjax.version import VERSION

pytestmark = pytest.mark.usefixtures("each_release")


def read(path):
    return json.loads(Path(path).read_text())


def assert_holds(found, released, name=""):
    """Everything that was released is there, to rounding. More may have been added."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, key)
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_holds(*pair, name)
    elif isinstance(released, float):
        error = 1e-5 if name.endswith("margin") else 1e-7  # rounding moves the solver's last step
        assert found == pytest.approx(released, rel=1e-5, abs=error, nan_ok=True)
    else:
        assert found == released


def assert_is_the_released_result(result):
    for name, (axes, values) in read("dataset.json").items():
        assert list(result[name].dims) == axes
        released = tuple(map(slice, np.shape(values)))
        assert_holds(result[name].values[released].tolist(), values, name)


def test_a_finished_store_opens_whole():
    assert_is_the_released_result(ddjax.load_study("finished"))


def test_the_command_prints_a_finished_store_as_it_did(capsys):
    line = "study study.toml --keep radius,cost,gain --json --store finished"
    assert main(line.split()) == 0
    assert_holds(json.loads(capsys.readouterr().out), read("study.json"))


def test_an_unfinished_store_resumes_to_the_same_result():
    with pytest.raises(ddjax.InputError, match="unfinished"):
        ddjax.load_study("unfinished")
    # A store is resumed only under the JAX that began it.
    metadata = read("unfinished/zarr.json")
    metadata["attributes"]["versions"] |= {name: version(name) for name in ("jax", "jaxlib")}
    Path("unfinished/zarr.json").write_text(json.dumps(metadata))
    counts = []
    result = ddjax.run_study(
        ddjax.Study.from_toml("study.toml"),
        keep=["radius", "cost", "gain"],
        store="unfinished",
        progress=lambda done, _: counts.append(done),
    )
    assert (counts[0], counts[-1]) == (4, 8)
    assert_is_the_released_result(result)
    told = read("unfinished/zarr.json")["attributes"]
    assert (told["format"], told["begun_by"]) == (metadata["attributes"]["format"], "0.1.0")
    assert told["versions"]["ddjax"] == VERSION


def test_a_store_replays_its_own_network():
    line = "study --store unfinished --replay 3 --out replayed"
    assert main(line.split()) == 0
    stored = ddjax.load_study("finished").gain[0, 3]
    np.testing.assert_allclose(ddjax.load_design("replayed/design.json").gain, stored, rtol=1e-4)


def test_a_study_file_gives_the_same_cells():
    released = read("finished/zarr.json")["attributes"]
    study = ddjax.Study.from_toml("study.toml")
    assert study.networks == released["networks"]
    assert_holds(study.cells, released["cells"])


def test_a_study_has_the_same_defaults():
    study = ddjax.Study()
    assert_holds({"networks": study.networks, "cells": study.cells}, read("default-study.json"))
