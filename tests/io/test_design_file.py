import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.designs.file import load_design, save_design
from ddjax.noise_bound import Noise
from tests.io.samples import grid_design

# Written by the first release: two unlike units, per-sample noise, an estimated operating point.
STORED = Path(__file__).parent / "data/design-format-1.json"


def assert_same(loaded, design):
    assert jax.tree.structure(loaded) == jax.tree.structure(design)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(design), strict=True):
        np.testing.assert_array_equal(ours, np.asarray(theirs), strict=True)


def strict(path):
    return json.loads(path.read_text("utf-8"), parse_constant=pytest.fail)


def first_unit(entries):
    return next(iter(entries["units"].values()))


def edited(tmp_path, edit):
    entries = strict(STORED)
    edit(entries)
    (tmp_path / "edited.json").write_text(json.dumps(entries, sort_keys=True))
    return tmp_path / "edited.json"


@pytest.mark.parametrize("noise", [1e-4, 2.5e-5, 1.0])
def test_a_design_comes_back_bit_for_bit_whatever_its_verdict(tmp_path, noise):
    design = grid_design(noise)
    save_design(design, tmp_path / "design.json")
    assert_same(load_design(tmp_path / "design.json"), design)
    entries = strict(tmp_path / "design.json")
    assert (entries["format"], entries["certified"]) == (1, noise == 1e-4)
    assert (entries["noise"], entries["alpha"], entries["method"]) == (noise, 1, "diffusive")
    assert entries["control_law"].startswith("u = K x")
    for name, unit in entries["units"].items():
        assert unit["K"] == (design.gains[name].tolist() if unit["status"] == "certified" else None)


def test_every_number_in_every_array_comes_back(tmp_path):
    random, design = np.random.default_rng(0), load_design(STORED)

    def scrambled(leaf):
        if leaf.dtype != float:
            return leaf
        choices = [np.nan, np.inf, -np.inf, 5e-324, *random.normal(size=6)]
        return random.choice(choices, leaf.shape)

    noise = Noise([0.1, 0.2], np.eye(3), random.normal(size=(5, 3)), np.eye(5))
    specification = dataclasses.replace(
        design.specification, noise=noise, noise_model="energy", gain=design.gain, max_gain=[1, 2]
    )
    certificate, fit = jax.tree.map(scrambled, (design.certificate, design.fit))
    for names in (None, ('a "b"\n', "</水>")):
        odd = dataclasses.replace(
            design, certificate=certificate, fit=fit, specification=specification, names=names
        )
        save_design(odd, tmp_path / "design.json")
        assert list(strict(tmp_path / "design.json")["units"]) == list(odd.unit_names)
        assert_same(load_design(tmp_path / "design.json"), odd)


def test_the_first_format_still_opens():
    design, units = load_design(STORED), strict(STORED)["units"]
    assert design.certified
    assert (design.names, design.sizes) == (("west", "east"), ((2, 1, 1), (1, 1, 1)))
    assert design.specification.noise_model == "per-sample"
    assert design.gains["east"].tolist() == units["east"]["K"]
    assert design.certificate.P[0].tolist() == units["west"]["P"]


def test_an_edited_gain_is_what_gets_loaded_even_with_sorted_keys(tmp_path):
    design = load_design(edited(tmp_path, lambda d: d["units"]["west"].update(K=[[7, 8]])))
    assert design.names == ("west", "east")
    assert design.gains["west"].tolist() == [[7, 8]]


def test_extra_entries_cannot_contradict_the_certificate(tmp_path):
    design, path = load_design(STORED), tmp_path / "design.json"
    save_design(
        design, path, extra={"alpha": 1.0, "path": {"cost": [np.array([1, np.nan]), np.inf]}}
    )
    assert strict(path)["path"] == {"cost": [[1, None], "inf"]}
    assert_same(load_design(path), design)
    with pytest.raises(InputError, match="'noise' contradicts"):
        save_design(design, path, extra={"noise": 1.0})


def test_a_batch_is_refused(tmp_path):
    batch = jax.tree.map(lambda leaf: leaf[None], load_design(STORED))
    with pytest.raises(InputError, match="batch"):
        save_design(batch, tmp_path / "design.json")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(format=4), "has format 4, but this ddjax reads up to format 3"),
        (
            lambda d: d.update(K_filter=1, check="not run", ddjax_version="0.3.0"),
            "the file has the unknown key 'K_filter'",
        ),
        (lambda d: d["layout"].update(rows=1), "the layout has the unknown key 'rows'"),
        (lambda d: first_unit(d).update(Kd=1), "has the unknown key 'Kd'"),
        (lambda d: first_unit(d)["fit"].update(a=1), "`fit` of .* has the unknown key"),
        (lambda d: first_unit(d).update(status="refuted"), "does not go with its check"),
        (lambda d: d.pop("units"), "not a design file"),
        (lambda d: d.update(noise=[1, 2, 3]), "`noise` has shape"),
        (lambda d: d.update(noise=None), "noise bound must be finite"),
        (lambda d: d["units"].pop("west"), "`index` must number the units"),
        (lambda d: d["units"]["west"].pop("P"), "west has no `P`"),
        (lambda d: d["units"]["west"].update(K=[[1]]), r"`K` of west has shape \(1, 1\)"),
        (lambda d: d["units"]["west"].update(K=[["a", 1]]), "`K` of west is not a number"),
        (lambda d: d["units"]["west"].update(K=None), "west is marked certified"),
        (lambda d: d["units"]["west"].update(status="fine"), "unknown status 'fine'"),
        (lambda d: d["units"]["west"].update(neighbours=["north"]), "unknown neighbour 'north'"),
    ],
)
def test_malformed_files(tmp_path, edit, message):
    with pytest.raises(InputError, match=rf"edited\.json.*{message}"):
        load_design(edited(tmp_path, edit))


def test_a_gain_given_twice_is_refused(tmp_path):
    (tmp_path / "twice.json").write_text(STORED.read_text().replace('"K":', '"K": [[0, 0]], "K":'))
    with pytest.raises(InputError, match="'K' is given twice"):
        load_design(tmp_path / "twice.json")


def test_an_unknown_entry_of_an_older_file_may_be_its_writers_own(tmp_path):
    with pytest.warns(UserWarning, match="no part of the design: rig"):
        design = load_design(edited(tmp_path, lambda d: d.update(rig="bench 2")))
    save_design(design, tmp_path / "new.json", extra={"rig": "bench 2", "check": "by hand"})
    assert_same(load_design(tmp_path / "new.json"), design)
