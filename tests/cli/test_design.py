import dataclasses
import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

from ddjax.cli import main
from ddjax.cli.example import CIRCUIT_SEED
from ddjax.explain.advice import circuit_hint
from ddjax.io.designs.file import load_design
from ddjax.io.logs.reading import read_log
from ddjax.laws.law import Law
from ddjax.plants.circuit import circuit
from ddjax.plants.closed_loop import spectral_radius
from ddjax.synthesis.specification import Specification
from tests.io.samples import grid
from tests.support import assert_proved

DESIGN = ["design", "log.csv", "--edges", "edges.csv"]


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "."]) == 0
    return capsys.readouterr().out


def said(capsys):
    out, err = capsys.readouterr()
    return " ".join(out.split()), err


def test_the_example_is_stabilised_by_the_command_that_it_suggests(example, tmp_path, capsys):
    command = next(line.split() for line in example.splitlines() if "ddjax design" in line)
    assert main([*command[1:], "--export", "out/gains.csv", "--plot", "out/network.png"]) == 0
    out, _ = said(capsys)
    assert "Certified:" in out
    assert "u = K x" in out
    units = json.loads((tmp_path / "design.json").read_text())["units"]
    gain = np.array([unit["K"] for unit in units.values()])
    assert spectral_radius(grid()[0], gain) < 1 < spectral_radius(grid()[0])
    assert_proved(load_design("design.json"), grid()[1])
    assert (tmp_path / "out/network.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "out/gains.csv").read_text().splitlines()) == 1 + gain.size


def test_the_example_never_replaces_a_users_log(tmp_path, capsys):
    assert main(["example", "."]) == 0
    (tmp_path / "log.csv").write_text("mine")
    assert main(["example", "."]) == 2
    assert (tmp_path / "log.csv").read_text() == "mine"


def test_a_failed_design_writes_its_file_but_offers_no_gains(tmp_path, capsys):
    assert main([*DESIGN, "--noise", "1", "--out", "design.json", "--export", "gains.npz"]) == 3
    out, err = said(capsys)
    assert "Not certified: 6 of 6" in out
    assert "--noise-model per-sample" in out
    assert "gains.npz is not written" in err
    assert not (tmp_path / "gains.npz").exists()
    entries = json.loads((tmp_path / "design.json").read_text())
    assert entries["certified"] is False
    assert [unit["K"] for unit in entries["units"].values()] == [None] * 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --noise E"),
        (["--noise", "nan"], "must be finite"),
        (["--noise", "1e-4", "--rate", "2"], "rate must be"),
        (["--noise", "1e-4", "--edges", "absent.csv"], "cannot read absent.csv"),
        (["--noise", "1e-4", "--out", "./log.csv"], "already reads or writes"),
        (["--noise", "1e-4", "--export", "edges.csv"], "already reads or writes"),
        (["--noise", "1e-4", "--out", "."], "it is a folder"),
        (["--noise", "1e-4", "--plot", "network.doc"], "must end in .png"),
        (["--noise", "1e-4", "--out", "log.csv/design.json"], "cannot write"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(tmp_path, capsys, flags, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(DESIGN + flags) == 2
    out, err = said(capsys)
    assert not out
    assert message in err.splitlines()[-1]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_lost_row_is_one_line_of_warning(tmp_path, capsys):
    lines = (tmp_path / "log.csv").read_text().splitlines()
    (tmp_path / "log.csv").write_text("\n".join(lines[:10] + lines[11:]))
    assert main([*DESIGN, "--noise", "1e-4", "--out", "design.json"]) == 0
    assert said(capsys)[1].startswith("ddjax: warning: log.csv, row 11, column 't': a gap in time")
    assert load_design("design.json").fit.samples.tolist() == [48] * 6


def test_given_gains_are_certified_only_with_the_right_sign(tmp_path, capsys):
    main([*DESIGN, "--noise", "1e-4", "--out", "design.json", "--export", "gains.mat"])
    assert main([*DESIGN, "--noise", "1e-4", "--gains", "gains.mat", "--out", "again.json"]) == 0
    gains = load_design("design.json").gains
    np.testing.assert_array_equal(load_design("again.json").gain, list(gains.values()))
    (tmp_path / "flipped.json").write_text(json.dumps({n: (-K).tolist() for n, K in gains.items()}))
    assert main([*DESIGN, "--noise", "1e-4", "--gains", "flipped.json"]) == 3
    assert "Mind the sign: u = K x" in said(capsys)[0]


def test_a_rate_and_the_gentlest_gain_hold_for_the_true_grid(capsys):
    flags = ["--rate", "0.9", "--max-gain", "gentlest", "--out", "design.json"]
    assert main([*DESIGN, "--noise", "1e-4", *flags]) == 0
    rate, gain = re.search(
        r"radius of at most (\S+), .* at most (\S+)\. ", said(capsys)[0]
    ).groups()
    design = load_design("design.json")
    assert spectral_radius(grid()[0], design.gain) <= float(rate) == 0.9
    assert np.linalg.norm(design.gain, axis=-1).max() <= float(gain)
    assert_proved(design, grid()[1])


def test_an_update_solves_again_only_what_is_no_longer_certified(tmp_path, capsys):
    main([*DESIGN, "--noise", "1e-4", "--alpha", "1.1", "--out", "old.json"])
    old = json.loads((tmp_path / "old.json").read_text())
    old["units"]["unit3"]["K"] = [[0, 0]]
    (tmp_path / "old.json").write_text(json.dumps(old))
    assert main([*DESIGN, "--noise", "1e-4", "--update", "old.json", "--out", "new.json"]) == 0
    assert "Solved again: 'unit3'. The other 5 keep" in said(capsys)[0]
    new = json.loads((tmp_path / "new.json").read_text())
    assert new["alpha"] == 1.1
    assert [n for n, unit in new["units"].items() if unit["K"] != old["units"][n]["K"]] == ["unit3"]
    assert_proved(load_design("new.json"), grid()[1])


def test_a_plain_terminal_and_a_light_start(tmp_path):
    """Names stay text, even where the terminal knows only ASCII."""
    for path in tmp_path.iterdir():
        text = path.read_text().replace("unit1", "[red]水").replace("unit2", "\x1b[2Jb")
        path.write_text(text, "utf-8")
    code = (
        f"import sys; from ddjax.cli import main; status = main({[*DESIGN, '--noise', '1e-4']}); "
        "print({'pandas', 'matplotlib', 'cvxpy', 'networkx'} & set(sys.modules))"
    )
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"\n[red]\\u6c34 " in done.stdout
    assert b"\n\\x1b[2Jb " in done.stdout
    assert done.stdout.endswith(b"set()\n")


def test_gains_that_cannot_bear_a_delay_get_a_warning(capsys):
    assert main([*DESIGN, "--noise", "1e-4"]) == 0
    out, err = said(capsys)
    assert "would not survive one period of delay" in err
    assert "--delay 1" in err
    assert "survive" not in out


def test_a_design_without_disturbances_is_proved_on_a_log_with_them(tmp_path):
    assert main([*DESIGN, "--noise", "1e-4", "--out", "design.json"]) == 0
    header, *rows = (tmp_path / "log.csv").read_text().splitlines()
    rows = (f"{row},{np.sin(t)}" for t, row in enumerate(rows))
    (tmp_path / "log.csv").write_text("\n".join([f"{header},d1", *rows]))
    assert main(["verify", "design.json", *DESIGN[1:]]) == 0


def test_known_weights_say_what_is_wrong_with_the_list(tmp_path, capsys):
    header, *rows = (tmp_path / "edges.csv").read_text().splitlines()
    (tmp_path / "edges.csv").write_text("\n".join([f"{header},weight", *(f"{r}," for r in rows)]))
    assert main([*DESIGN, "--noise", "1e-4"]) == 0
    assert main([*DESIGN, "--noise", "1e-4", "--known-weights", "--load-range", "-0.4:0"]) == 2
    assert "row 2, column 'weight': the weight is missing" in said(capsys)[1]


def test_the_example_circuit_is_stabilised_by_the_commands_that_it_suggests(tmp_path, capsys):
    assert main(["example", "--circuit", "circuit"]) == 0
    _, design, verify = (line.split()[1:] for line in capsys.readouterr().out.splitlines()[-3:])
    assert main([*design, "--sensor-std", "0.02"]) == 0
    out, err = said(capsys)
    assert "stable, and: - it decays at 100 per second" in out
    assert err.startswith("ddjax: warning: --sensor-std replaces `sensor_std` in")
    assert main(verify) == 0
    assert "#define DDJAX_PERIOD 5e-05" in (tmp_path / "law.c").read_text()
    true = circuit(jax.random.split(jax.random.key(CIRCUIT_SEED))[0], 6)
    law = Law.of(made := load_design("design.json"))
    assert spectral_radius(true, law) < np.exp(-100 * 5e-5)
    assert spectral_radius(true, Law(0 * law.gain, period=5e-5)) > 1

    failed = dataclasses.replace(made, status=made.status + 1, specification=Specification(1, 1))
    hint = circuit_hint(failed, read_log("circuit/grid.toml"))
    assert re.search(r"about 0\.0(19|2|21) make.*continuous.*sensor_std.*known_weights", hint)
    assert circuit_hint(failed, grid()[1]) is None
