"""Nothing in a file of gains is passed over."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.io.designs.gains import read_gains
from ddjax.io.export import gains as export
from ddjax.io.logs.reading import read_log

RECORDING = read_log({"t": [0, 1, 2], "p.x1": [1.0, 0.5, 0.4], "p.u1": [0.0, 0.3, 0.1]})
FORMS = ["flat.json", "nested.json", "static.csv", "law.csv", "g.npz", "g.mat"]
LATER = 1 + export.FORMAT


def written(path, **entries):
    """The gain -2, with these entries beside it."""
    if path.suffix == ".json":
        units = {"p": {"K": [-2]}}
        path.write_text(json.dumps(entries | (units if path.stem == "flat" else {"units": units})))
    elif path.suffix == ".csv":
        own = {"state": "x1", "K": -2}
        own = own if path.stem == "static" else {"matrix": "K", "signal": "x1", "gain": -2}
        row = {"unit": "p", "input": "u1"} | own | entries
        path.write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    elif path.suffix == ".npz":
        np.savez(path, K=[[[-2.0]]], **entries)
    else:
        scipy.io.savemat(path, {"K": -2.0} | entries)
    return path


@pytest.mark.parametrize("name", FORMS)
def test_what_ddjax_writes_beside_the_gains_is_known(tmp_path, name):
    path = written(tmp_path / name, format=export.FORMAT, check="passed", ddjax_version="0.3.0")
    assert read_gains(path, RECORDING)["gain"].tolist() == [[[-2]]]


@pytest.mark.parametrize("name", FORMS)
def test_an_unknown_entry_is_named(tmp_path, name):
    with pytest.raises(InputError, match=r"unknown .*'Ki'|'Ki' is repeated or unknown"):
        read_gains(written(tmp_path / name, Ki=5), RECORDING)


@pytest.mark.parametrize("name", FORMS)
def test_a_later_format_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"has format {LATER}"):
        read_gains(written(tmp_path / name, format=LATER, K_later=5), RECORDING)


@pytest.mark.parametrize("name", ["flat.json", "nested.json", "g.mat"])
def test_the_check_may_be_a_table(tmp_path, name):
    path = written(tmp_path / name, check={"verdict": "passed", "tests": [1.0, 2.0]})
    assert read_gains(path, RECORDING)["gain"].tolist() == [[[-2]]]


def test_a_unit_may_have_a_check_and_any_name(tmp_path):
    (tmp_path / "g.json").write_text('{"check": {"K": [-2], "check": {"verdict": "passed"}}}')
    recording = dataclasses.replace(RECORDING, names=["check"])
    assert read_gains(tmp_path / "g.json", recording)["gain"].tolist() == [[[-2]]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.json", '{"p": {"K": [-2], "Ki": 1}}', "p: unknown key 'Ki'"),
        ("g.json", '{"units": {"p": {"K": [-2], "k_integral": 1}}}', "unknown key 'k_integral'"),
        ("g.json", '{"units": {"p": [-2]}, "delay": 2}', "unknown key 'delay'; give it as"),
        ("g.csv", "unit,input,state,K,\np,u1,x1,-2,7", "unknown column 'number 5'"),
        ("g.csv", f"# format: {LATER}\nunit,input,state,K\np,u1,x1,-2", "has format"),
        ("g.csv", "unit,input,signal,gain\np,u1,x1,-2", "no column 'matrix'"),
        ("g.csv", "unit,input,matrix,signal,gain\np,u1,K,z1,-2", "'z1' is not like x1"),
    ],
)
def test_other_places_for_a_term(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_gains(tmp_path / name, RECORDING)


def test_a_design_file_is_read_as_strictly_as_for_verify(tmp_path):
    entries = json.loads((Path(__file__).parent / "data/design-format-1.json").read_text())
    for change, message in (
        ({"format": 9}, "has format 9"),
        ({"layout": {}}, "the layout"),
    ):
        (tmp_path / "design.json").write_text(json.dumps(entries | change))
        with pytest.raises(InputError, match=message):
            read_gains(tmp_path / "design.json", RECORDING)
