import json

import jax
import pytest

from ddjax.cli import main
from ddjax.io.designs.file import save_design
from ddjax.io.export.log import write_log
from ddjax.plants.experiment import record
from tests.proof.cases import NOISE, OPTIONS, case, grid


@pytest.fixture
def run(tmp_path, capsys):
    """Verify a stored case, after an edit of its JSON."""

    def verify(name="diffusive", edit=None, log="log", earlier=()):
        _, recording, found = case(name)
        for folder in ("log", "other"):
            (tmp_path / folder).mkdir(exist_ok=True)
        write_log(recording, tmp_path / "log")
        write_log(record(jax.random.key(2), grid(), 50, NOISE), tmp_path / "other")
        save_design(found, path := tmp_path / "design.json")
        if edit:
            edit(entries := json.loads(path.read_text()))
            path.write_text(json.dumps(entries))
        files = [path, tmp_path / log / "log.csv", "--edges", tmp_path / log / "edges.csv"]
        if earlier:
            files += ["--earlier", *(tmp_path / "log" / file for file in earlier)]
        status = main(["verify", *map(str, files)])
        return status, " ".join("".join(capsys.readouterr()).split())

    return verify


@pytest.mark.parametrize("name", [*OPTIONS, "unlike", "full bound"])
def test_a_stored_design_is_proved(run, name):
    status, text = run(name)
    assert status == 0
    assert "Proved" in text
    assert ("at every sample" in text) == ("per-sample" in name)


def test_what_was_proved_is_printed_so_that_an_edit_cannot_quietly_claim_less(run):
    _, text = run("general")
    for claim in ("noise bound: 0.0001,", "radius: at most 0.97", "|K|: at most 4.0"):
        assert claim in text
    status, text = run("general", lambda entries: entries.update(noise=9e-5, max_gain=None))
    assert status == 0
    assert "noise bound: 9e-05," in text
    assert "|K|" not in text


def test_a_changed_gain_fails(run):
    def edit(entries):
        entries["units"]["unit3"]["K"][0][0] *= 1.0001

    status, text = run(edit=edit)
    assert status == 3
    assert "unit3: K is not the gain" in text
    assert "data are not" not in text


def test_a_foreign_log_fails_unless_the_earlier_one_is_given(run):
    status, text = run(log="other")
    assert status == 3
    assert "data are not those" in text
    assert "K is not" not in text
    assert run(log="other", earlier=["log.csv", "edges.csv"])[0] == 0


def test_bad_input_is_no_verdict(run):
    assert run(edit=lambda entries: entries.pop("units"))[0] == 2
    assert run(log="missing")[0] == 2
    assert run(earlier=["a", "b", "c", "d"])[0] == 2


@pytest.mark.parametrize(
    "entries",
    [
        {"method": "general"},
        {"noise_model": "per-sample"},
        {"operating_point": "estimate"},
        {"noise": 1e308},
        {"rate": 1e-300},
        {"noise_shape": [[1.0]]},
        {"noise_weighting": [[1.0]]},
    ],
)
def test_an_edited_header_fails_without_a_traceback(run, entries):
    assert run(edit=lambda stored: stored.update(entries))[0] in (2, 3)
