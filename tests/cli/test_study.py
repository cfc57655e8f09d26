import json
import sys

import pytest

from ddjax.cli import main
from ddjax.errors import InputError
from ddjax.plants.microgrid import microgrid
from ddjax.sdp.choice import SolverOptions
from ddjax.studies import monte_carlo, replay
from ddjax.studies.cells import defaults
from ddjax.studies.settings import Study
from ddjax.text import flag
from ddjax.version import VERSION


def test_json_has_a_cell_for_each_combination(capsys):
    flags = ["--networks=20", "--noise=1e-5,0.1", "--conductance=-5:-4.2,0.2", "--json"]
    assert main(["study", *flags]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["format"], document["versions"]["ddjax"]) == (1, VERSION)
    cells = document["cells"]
    found = [(c["conductance"], c["noise"], c["certified"], c["false_certificates"]) for c in cells]
    loads = ([-5, -4.2], [0.2, 0.2])
    assert found == [(Y, e, count, 0) for Y in loads for e, count in ((1e-5, 20), (0.1, 0))]
    assert {(cell["networks"], cell["units"], cell["method"]) for cell in cells} == {
        (20, 50, "diffusive")
    }


def test_a_file_gives_a_table_and_a_terminal_a_progress_bar(tmp_path, capsys, monkeypatch):
    (tmp_path / "study.toml").write_text("networks = 99\nnoise = [1e-5, 0.1]\n")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert main(["study", str(tmp_path / "study.toml"), "--networks", "20"]) == 0
    out, err = capsys.readouterr()
    header, _, first, second, *_ = out.splitlines()
    assert header.split()[:3] == ["cell", "noise", "certified"]
    assert first.split()[:3] == ["0", "1e-05", "20/20"]
    assert "infeasible: 20" in second
    assert "40/40" in err


def test_a_replayed_log_gives_the_same_design(tmp_path):
    grid = ["--units=4", "--extra-edges=1", "--noise=1,1e-4"]
    assert main(["study", *grid, "--replay=3", "--cell=1", "--out", str(tmp_path)]) == 0
    log, edges, again = (str(tmp_path / name) for name in ("log.csv", "edges.csv", "again.json"))
    assert main(["design", log, "--edges", edges, "--noise=1e-4", "--out", again]) == 0
    ours, theirs = (json.loads((tmp_path / f).read_text()) for f in ("design.json", "again.json"))
    for name, unit in ours["units"].items():
        assert unit["K"][0] == pytest.approx(theirs["units"][name]["K"][0], rel=1e-5)
    assert (tmp_path / "network.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--noise", "1e-3,,2"], "cannot read"),
        (["--samples", "0"], "samples must be"),
        (["--method", "best"], "method must be one of"),
        (["--keep", "gain"], "needs a --store"),
        (["--plant", "circuit", "--keep", "cost"], "only for plants in discrete time"),
        (["--confidence", "0.9"], "--sensor-std or --noise-std"),
        (["--out", "folder"], "go with --replay"),
        (["--replay", "100"], "networks 0 to 99"),
        (["missing.toml"], "cannot read the study"),
    ],
)
def test_bad_input_is_named(capsys, flags, message):
    assert main(["study", *flags]) == 2
    assert message in capsys.readouterr().err


def test_every_setting_has_a_flag(capsys):
    assert main(["study", "--help"]) == 0
    words = set(capsys.readouterr().out.replace(",", " ").split())
    assert set(map(flag, defaults("microgrid") | defaults("circuit"))) <= words


def test_flags_give_the_cells_that_keywords_give(monkeypatch):
    def look(study, **_):
        seen.append(study.cells)
        raise InputError("seen")

    seen = []
    monkeypatch.setattr(monte_carlo, "collect", look)
    line = "--plant circuit --no-integral --delay 0,2 --load-range=-0.4:0,none --decay fastest"
    assert main(["study", *line.split(), "--disturbance-gain", "lowest,3"]) == 2
    limits = {"decay": "fastest", "disturbance_gain": ["lowest", 3]}
    loads = [(-0.4, 0), None]
    study = Study(plant="circuit", integral=False, delay=[0, 2], load_range=loads, **limits)
    assert seen == [study.cells]
    assert len(study.cells) == 8


@pytest.fixture
def begin(tmp_path):
    """Leaves a store that holds a study's settings, and no outcome yet."""

    def stop(*_):
        raise KeyboardInterrupt

    def begin(study, **options):
        with pytest.raises(KeyboardInterrupt):
            monte_carlo.run_study(study, store=tmp_path, progress=stop, **options)
        return ["study", "--store", str(tmp_path)]

    return begin


@pytest.fixture
def replayed(monkeypatch):
    def look(study, network, cell, solver):
        seen.append((study.networks, study.cells, network, cell, solver))
        raise InputError("seen")

    seen = []
    monkeypatch.setattr(replay, "replay", look)
    return seen


@pytest.mark.parametrize(
    "settings",
    [
        {"units": 4, "extra_edges": 1, "seed": 9, "loads": ["impedance", "constant-power"]},
        {"variants": [{"rate": "fastest"}, {"noise_std": 1e-3, "conductance": (0.1, 0.3)}]},
        {"plant": "circuit", "integral": False, "delay": 0, "load_range": [(-0.4, 0), None]},
        {"plant": "circuit", "sensor_noise": 1e-4, "loop": "open", "decay": [5, "fastest"]},
    ],
)
def test_a_replay_takes_the_settings_and_the_solver_of_its_store(begin, replayed, settings):
    study, solver = Study(500, **settings), SolverOptions("jax", max_iterations=60)
    assert main([*begin(study, solver=solver), "--replay=400", "--cell=1"]) == 2
    assert replayed == [(500, study.cells, 400, 1, solver)]


def test_a_replay_refuses_settings_that_are_not_its_stores(begin, replayed, capsys):
    command = [*begin(Study(seed=9)), "--replay=3"]
    assert main([*command, "--seed=8"]) == 2
    assert "it has seed = 9, not 8" in capsys.readouterr().err
    assert main([*command, "--seed=8,9"]) == 2
    assert "it has 1 cell, not 2" in capsys.readouterr().err
    assert not replayed
    main([*command, "--seed=9", "--solver=jax"])
    assert replayed == [(100, Study(seed=9).cells, 3, 0, SolverOptions("jax"))]


def test_a_replay_needs_a_store_whose_networks_it_can_draw(begin, tmp_path, capsys):
    assert main(["study", "--store", str(tmp_path), "--replay=0"]) == 2
    assert "is not a study store" in capsys.readouterr().err
    assert main([*begin(Study(family=lambda key: microgrid(key, 3, 0))), "--replay=0"]) == 2
    assert "call ddjax.replay" in capsys.readouterr().err
