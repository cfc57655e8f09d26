"""Plants that ddjax was not built around. They are not in the repository, and may be absent."""

import json

import pytest

from ddjax.cli import main

CIRCUIT = "--continuous --known-weights --sensor-std 0.02"
WEIGHTS = "--integral --state-weight 1 --input-weight 0.01"


@pytest.fixture
def files(shared):
    def of(case):
        path = shared / "plants" / case
        if not path.exists():
            pytest.skip("the plants are not beside this checkout")
        return [str(path)] if path.suffix else [f"{path}/log.csv", "--edges", f"{path}/edges.csv"]

    return of


@pytest.mark.parametrize(
    ("case", "flags", "cause"),
    [
        ("heaters-short/stated.toml", "--integral", "hidden state"),
        ("heaters-simulated/stated.toml", "--integral", "hidden state"),
        ("buck/stated-voltage-only.toml", "--noise 0.0075 --integral --delay 1", "hidden state"),
        ("sensor-filter", f"{CIRCUIT} --integral --period 1e-5", "a lag"),
        ("late-command", f"{CIRCUIT} --integral --decay fastest", "a lag"),
        ("load-current", f"{CIRCUIT} --delay 1 --state-weight 1 --input-weight 100", "depends on"),
        ("slow-disturbance", "--noise-std 0.1 --integral --delay 1 --rate 0.8", "not white"),
    ],
)
def test_an_unstable_law_is_refuted_with_its_cause(files, case, flags, cause, capsys):
    assert main(["design", *files(case), *flags.split()]) == 3
    printed = " ".join(capsys.readouterr().out.split())
    assert "Refuted" in printed
    assert cause in printed


@pytest.mark.parametrize(
    ("case", "flags"),
    [
        ("heaters-short/stated.toml", WEIGHTS),
        ("heaters-simulated/stated.toml", WEIGHTS),
        ("sensor-filter", f"{CIRCUIT} --integral --delay 1 --decay 20"),
        ("late-command", f"{CIRCUIT} --integral --delay 1 --decay 20"),
    ],
)
def test_a_law_that_works_stays_certified(files, case, flags, tmp_path):
    assert main(["design", *files(case), *flags.split(), "--out", f"{tmp_path}/d.json"]) == 0
    assert json.loads((tmp_path / "d.json").read_text())["check"] == "not refuted"


def test_a_coarse_later_log_keeps_and_proves_nothing(files, tmp_path, capsys):
    before, after, old = (
        files("changed-plant/before"),
        files("changed-plant/after"),
        f"{tmp_path}/d.json",
    )
    flags = f"{CIRCUIT} --integral --delay 1 --period 5e-5 --decay 400".split()
    assert main(["design", *before, *flags, "--out", old]) == 0
    for command in (
        ["design", *after, *flags, "--update", old],
        ["verify", old, *after, "--earlier", *before[::2]],
    ):
        capsys.readouterr()
        assert main(command) == 3
        assert "too coarse" in capsys.readouterr().out
