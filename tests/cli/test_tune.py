import json

import pytest

from ddjax.analysis import quantities, tuning
from ddjax.cli import main, tune

LOG = ["log.csv", "--edges", "edges.csv"]


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "."]) == 0
    capsys.readouterr()


def test_a_tuned_design_is_proved_and_can_be_made_again(tmp_path, capsys):
    flags = ["--noise=1e-4", "--alpha=3", "--solver=auto", "--out=d.json", "--plot=path.png"]
    assert main(["tune", *LOG, *flags]) == 0
    out, err = capsys.readouterr()
    assert "largest certified noise bound" in " ".join(out.split())
    assert "step 14: alpha" in err
    stored = json.loads((tmp_path / "d.json").read_text())
    assert stored["alpha"] == pytest.approx(1, abs=0.05)
    assert stored["noise"] == stored["tuning"]["value"] > 1.3 * stored["tuning"]["values"][0]
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")
    assert main(["verify", "d.json", *LOG]) == 0
    assert main(["design", *LOG, f"--noise={stored['noise']}", f"--alpha={stored['alpha']}"]) == 0


def test_the_largest_noise_leaves_room_for_a_certified_cost(tmp_path):
    flags = ["--noise=1e-4", "--input-weight=2", "--solver=auto", "--out=d.json"]
    assert main(["tune", *LOG, *flags]) == 0
    stored = json.loads((tmp_path / "d.json").read_text())
    assert stored["noise"] > 1e-3
    assert stored["cost_bound"] < 1e6  # at the very limit it would be near 1e16
    assert main(["verify", "d.json", *LOG]) == 0


def test_too_large_a_bound_is_not_lowered(tmp_path, capsys):
    flags = ["--noise=1", "--steps=2", "--solver=auto", "--out=d.json", "--plot=path.svg"]
    assert main(["tune", *LOG, *flags]) == 3
    assert "never lowers" in " ".join(capsys.readouterr().out.split())
    stored = json.loads((tmp_path / "d.json").read_text())
    assert (stored["certified"], stored["noise"]) == (False, 1)
    assert all(unit["K"] is None for unit in stored["units"].values())


def test_paper_size_grids_climb_from_an_infeasible_start(tmp_path, capsys):
    flags = ["--networks=2", "--discretization=euler", "--alpha=8", "--solver=auto", "--out=b.json"]
    assert main(["tune", *flags]) == 0
    assert "2 of 2 networks are certified, against 0" in capsys.readouterr().out
    stored = json.loads((tmp_path / "b.json").read_text())
    assert (stored["format"], stored["settings"]["units"]) == (1, 50)
    for network in stored["networks"]:
        assert network["alpha"] == pytest.approx(1, abs=0.05)
        assert network["noise"] > 1e-3
        assert network["audit"] == "sound"


def test_a_batch_with_a_delay_is_audited_with_it_and_written_in_format_2(tmp_path):
    grid = "--networks=2 --units=4 --extra-edges=1 --loads=constant-power --noise=1e-5"
    assert (
        main(["tune", *grid.split(), "--delay=1", "--steps=1", "--solver=auto", "--out=b.json"])
        == 0
    )
    stored = json.loads((tmp_path / "b.json").read_text())
    assert (stored["format"], stored["settings"]["delay"]) == (2, 1)
    assert [(n["certified"], n["audit"]) for n in stored["networks"]] == [(True, "sound")] * 2


def test_the_help_matches_the_library_and_points_to_native(capsys):
    assert (tuning.OBJECTIVES, quantities.RAISED, tuning.STEPS) == (
        tune.OBJECTIVES,
        tune.RAISED,
        tune.STEPS,
    )
    assert main(["tune", "--help"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "default: cvxpylayers" in text
    assert "--solver native for large" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give a LOG"),
        (LOG, "give --noise"),
        ([*LOG, "--noise=1e-4", "--networks=3"], "does not go with a LOG"),
        ([*LOG, "--noise=1e-4", "--objective=cost", "--input-weight=-2"], "not negative"),
        ([*LOG, "--noise=1e-4", "--out=log.csv"], "already reads"),
        ([*LOG, "--noise=1e-4", "--plot=path.doc"], "path.doc"),
        (["--networks=0"], "networks must be"),
        (["--networks=2", "--edges=edges.csv"], "go with a LOG"),
    ],
)
def test_bad_input_is_named(capsys, flags, message):
    assert main(["tune", *flags]) == 2
    assert message in capsys.readouterr().err
