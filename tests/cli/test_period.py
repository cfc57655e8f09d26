"""Every command that reads a log says which period it read."""

import json

import numpy as np
import pytest

from ddjax.cli import main

DESIGN = ["design", "log.csv", "--noise", "1e-6", "--out", "design.json"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u, x = np.random.default_rng(0).normal(size=60), [0.0]
    for step in u:
        x.append(0.9 * x[-1] + 0.2 * step)

    def run(title, *words):
        rows = np.column_stack([20 * np.arange(60), x[:-1], u, x[:-1]])
        np.savetxt("log.csv", rows, delimiter=",", header=f"{title},p.x1,p.u1,p.y1")
        status = main(words)
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


def test_the_integrator_runs_at_the_period_that_is_printed(run, tmp_path):
    def law():
        design = json.loads((tmp_path / "design.json").read_text())
        return design["period"], design["units"]["p"]["K_integral"][0][0]

    status, out, err = run("t", *DESIGN, "--integral")
    assert "Sampling period: 20 s, from column 't' of log.csv, read as seconds." in out
    assert (status, err.count("so it was read as seconds"), "--time-unit" in err) == (0, 1, True)
    period, gain = law()
    for title, flags, cause in (
        ("t", ["--time-unit", "ms"], "--time-unit"),
        ("TimeMS", [], "header"),
    ):
        status, out, err = run(title, *DESIGN, "--integral", *flags)
        assert "Sampling period: 0.02 s" in out and f"{cause} says" in out
        assert (status, "seconds" in err) == (0, False)
        assert law() == pytest.approx((period / 1000, gain * 1000), rel=1e-3)
    status, _, err = run("t", "verify", "design.json", "log.csv")
    assert (status, "read as seconds" in err) == (3, True)
    assert run("t", "verify", "design.json", "log.csv", "--time-unit", "ms")[0] == 0


@pytest.mark.parametrize("command", ["inspect", "verify"])
def test_the_other_commands_print_it_too(run, command):
    run("Time ms", *DESIGN)
    out = run("Time ms", command, *["design.json"] * (command == "verify"), "log.csv")[1]
    assert "Sampling period: 0.02 s, from column 'Time ms' of log.csv, in ms as the header" in out


def test_an_integrator_without_an_output_is_pointed_out(run, tmp_path):
    (tmp_path / "lone.toml").write_text('[units.p]\nx = "p.x1"\nu = "p.u1"')
    status, _, err = run("t_ms", *DESIGN, "--integral", "--describe", "lone.toml")
    assert (status, "--integral needs an output" in err) == (3, True)


def test_a_static_gain_needs_no_unit(run):
    assert "seconds" not in run("t", *DESIGN)[2]
    assert "No sampling period is known from column 'k'" in run("k", *DESIGN)[1]
    status, _, err = run("t", *DESIGN, "--time-unit", "fortnights")
    assert (status, "--time-unit must be s, ms" in err) == (2, True)
