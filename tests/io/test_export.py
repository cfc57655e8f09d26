import csv
import dataclasses
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.io.designs.file import load_design, save_design
from ddjax.io.designs.gains import read_gains
from ddjax.io.export.gains import export_gains
from ddjax.io.export.log import write_log
from ddjax.io.files import atomic_write
from ddjax.io.logs.reading import read_log
from tests.io.samples import NAMES, columns, grid, grid_design, network_arrays

UNLIKE = load_design(Path(__file__).parent / "data/design-format-1.json")
AWKWARD = ("=SUM(A1;B1)", 'Kühler, "Nord"')


def recording_for(design):
    x, other = np.zeros((3, 2, 2)), np.zeros((2, 2, 1))
    return Recording(
        x, other, other, other, design.topology, sizes=design.sizes, names=design.names
    )


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat", ".json"])
@pytest.mark.parametrize("names", [UNLIKE.names, AWKWARD, ("泵", "𠮷1")])
def test_gains_come_back_from_every_format(tmp_path, suffix, names):
    design, path = dataclasses.replace(UNLIKE, names=names), tmp_path / f"gains{suffix}"
    (save_design if suffix == ".json" else export_gains)(design, path)
    np.testing.assert_array_equal(read_gains(path, recording_for(design))["gain"], design.gain)


def test_other_programs_find_the_gain_and_what_it_is_relative_to(tmp_path):
    for suffix in (".csv", ".npz", ".mat"):
        export_gains(UNLIKE, tmp_path / f"gains{suffix}")
    gain, mean = UNLIKE.gains["west"], UNLIKE.fit.mean[0]
    row = list(csv.DictReader((tmp_path / "gains.csv").read_text().splitlines()))[1]
    assert (row["unit"], row["state"], row["law"]) == ("west", "x2", "u = u0 + K (x - x0)")
    assert [float(row[name]) for name in ("K", "x0", "u0")] == [gain[0, 1], mean[1], mean[2]]
    with np.load(tmp_path / "gains.npz") as arrays:
        np.testing.assert_array_equal(arrays["x0"][0], mean[:2])
        assert str(arrays["control_law"]).startswith("u = u0 + K (x - x0)")
    matlab = scipy.io.loadmat(tmp_path / "gains.mat")
    np.testing.assert_array_equal(matlab["K"].flat[0], gain)
    assert (matlab["K"].flat[1].shape, matlab["x0"].flat[0].shape) == ((1, 1), (2, 1))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_reads_the_names_and_the_gains(tmp_path):
    names = ("Kühler1", "𠮷 Kühler2")
    export_gains(dataclasses.replace(UNLIKE, names=names), tmp_path / "gains.mat")
    script = r"g = load('gains.mat'); printf('%s\n', g.names{:}); printf('%.17g\n', g.K{1})"
    command = ["octave", "--no-gui", "--norc", "--eval", script]
    said = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, encoding="utf-8")
    lines = said.stdout.splitlines()
    assert tuple(lines[:2]) == names
    assert list(map(float, lines[2:])) == UNLIKE.gains["west"].ravel().tolist()


def test_a_name_never_becomes_a_formula(tmp_path):
    export_gains(dataclasses.replace(UNLIKE, names=AWKWARD), tmp_path / "gains.csv")
    assert (tmp_path / "gains.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    rows = list(csv.reader((tmp_path / "gains.csv").read_text("utf-8-sig").splitlines()))
    assert [rows[1][0], rows[3][0]] == ["'" + AWKWARD[0], AWKWARD[1]]


def test_no_gain_is_exported_without_a_certificate_for_the_whole_network(tmp_path):
    with pytest.raises(InputError, match="not certified"):
        export_gains(grid_design(2.5e-5), tmp_path / "gains.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.json", '{"west": [1, 2]}', "no gain for east"),
        ("g.json", '{"west": [[1], [2]]}', r"shape \(2, 1\); the log calls for \(1, 2\)"),
        ("g.json", '{"units": {"west": {"K": null}}}', "K of west is missing"),
        ("g.json", '{"wets": 1}', "'wets' is repeated or unknown"),
        ("g.csv", "unit,input,state,K\nwest,u1,x2,1", "K of west is missing or incomplete"),
        ("g.csv", "unit,input,state,K\nwest,1,1,1\nwest,1,1,2", "row 3.*given twice"),
    ],
)
def test_wrong_gains(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_gains(tmp_path / name, recording_for(UNLIKE))


def test_a_written_log_reads_back_bit_for_bit(tmp_path):
    line, arrays = Topology.from_edges(3, [(0, 1), (1, 2)]), network_arrays()
    ports = {"coupling_v": arrays["v"][:5], "coupling_y": arrays["y"][:5]}
    no_ports = {name: values for name, values in columns().items() if ".v" not in name}
    recordings = [
        grid()[1],
        Recording(**arrays, topology=line, names=(*AWKWARD, "-3"), **ports),
        read_log(no_ports, [(*NAMES[:2], 1.234), (*NAMES[1:], 1 / 3)]),
    ]
    for i, recording in enumerate(recordings):
        folder = tmp_path / str(i)
        write_log(recording, folder)
        back = read_log(folder / ("log.toml" if i == 1 else "log.csv"), folder / "edges.csv")
        assert back.names == recording.names
        assert back.topology.edges() == recording.topology.edges()
        for name in ("x", "u", "v", "y", "weights", "coupling_v", "coupling_y"):
            np.testing.assert_array_equal(getattr(back, name), getattr(recording, name))


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "design.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match=r"cannot write .*design\.json: No space left"):
        save_design(UNLIKE, path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("design.json", "old")
    ]


def test_a_write_keeps_permissions_and_follows_a_link(tmp_path):
    target, link = tmp_path / "target.json", tmp_path / "link.json"
    target.touch(0o600)
    link.symlink_to(target)
    save_design(UNLIKE, link)
    assert link.is_symlink()
    assert load_design(target).certified
    assert target.stat().st_mode & 0o777 == 0o600
