"""What a first user of `--noise estimate` is told."""

import json
from pathlib import Path

import numpy as np
import pytest

from ddjax.cli import main

DESIGN = ["design", "oven.toml", "--noise", "estimate"]
OVEN = """\
logs = ["log.csv"]
operating_point = "estimate"
[units.oven]
x = "T"
u = "Q"
y = "T"
"""


def write_log(power):
    """An oven whose heater warms its thermometer through a lag."""
    rng, heater, sensor, rows = np.random.default_rng(0), 0.0, 0.0, []
    for k in range(600):
        T = 50 + sensor + 0.02 * rng.normal()
        Q = power(T, k)
        rows.append((2 * k, T, Q))
        heater, sensor = 0.7 * heater + 0.3 * (Q - 40), 0.9 * sensor + 0.05 * heater
    np.savetxt("log.csv", rows, delimiter=",", header="time (s),T,Q", comments="")


@pytest.fixture(autouse=True)
def oven(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("oven.toml").write_text(OVEN)
    levels = np.random.default_rng(1).uniform(20, 60, 600)
    write_log(lambda _, k: levels[k // 5])


@pytest.fixture
def said(capsys):
    def run(status, *arguments):
        assert main(arguments) == status
        return " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.mark.parametrize(
    ("power", "words"),
    [
        (lambda T, _: 40 + 2 * (50 - T), "under feedback with no excitation"),
        (lambda *_: 40.0, "Too little excitation in"),
    ],
)
def test_a_log_without_excitation_and_without_v_is_refused_for_that(said, power, words):
    write_log(power)
    assert words in said(3, *DESIGN, "--integral")


def test_a_refusal_that_more_data_would_not_lift_asks_for_none(said):
    Path("pi.json").write_text(json.dumps({"oven": {"K": [[-1]], "K_integral": [[-0.1]]}}))
    given = said(3, *DESIGN, "--integral", "--gains", "pi.json")
    assert "is unstable even on the predictor that fits best" in given
    hasty = said(3, *DESIGN, "--integral", "--decay", "50")
    assert "a smaller --decay" in hasty
    assert not any(words in given + hasty for words in ("Record for longer", "--continuous"))


def test_a_law_with_filters_has_its_period_and_is_not_told_to_measure_more(said):
    assert "every 2 s" in said(0, *DESIGN, "--out", "design.json", "--export", "law.c")
    assert "#define DDJAX_PERIOD 2.0" in Path("law.c").read_text()
    assert "The log shows" not in said(0, "check", "design.json", "oven.toml")


def test_a_hidden_lag_under_a_stated_noise_points_to_an_estimated_one(said):
    assert "design with --noise estimate" in said(3, "design", "oven.toml", "--noise", "1e-4")


def test_a_range_with_one_end_says_how_to_leave_the_other_open(said):
    assert "-inf or inf leaves an end open" in said(2, *DESIGN, "--input-range", "0:")
