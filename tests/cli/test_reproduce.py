import base64
import contextlib
import io
from html.parser import HTMLParser

import pytest

from ddjax.cli import main
from ddjax.io.report import page, tables
from ddjax.studies.monte_carlo import run_study
from ddjax.studies.paper import findings as experiments
from ddjax.studies.paper.published import Conditions
from ddjax.studies.paper.setup import Setup
from ddjax.studies.paper.tables import VARIANTS, Tally
from ddjax.studies.settings import Study


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.links, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    """The folder, the terminal's text and the findings of one small run."""
    folder, found = tmp_path_factory.mktemp("paper") / "new", []
    run = experiments.run_experiments

    def keep(*arguments):
        found.append(run(*arguments))
        return found[0]

    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        patch.setattr(experiments, "run_experiments", keep)
        assert main(["reproduce", "--small", "--out", str(folder)]) == 0
    return folder, out.getvalue(), found[0]


def test_the_page_holds_its_figures_and_needs_no_other_file(small_run):
    folder, _, _ = small_run
    report = Page(folder / "report.html")
    embedded = {
        base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in report.links
    }
    assert embedded == {picture.read_bytes() for picture in folder.glob("*.png")}
    assert len(embedded) == 6
    assert "0 false certificates" in report.text
    assert "trial run" in report.text
    assert "paper, Algorithm" not in report.text


def test_the_rates_are_those_of_the_same_study(small_run):
    _, terminal, _ = small_run
    noise = [1e-3, 2.5e-3, 5e-3, 1e-2]
    study = Study(8, units=6, extra_edges=2, noise=noise, method="general", discretization="euler")
    rates = 100 * run_study(study).certified_rate.values
    assert rates[0] > rates[-1]
    (row,) = (line for line in terminal.splitlines() if line.startswith("general, energy, euler"))
    assert row.split()[-4:] == [f"{rate:.0f}" for rate in rates]


def test_the_pictures_show_what_the_page_says_of_them(small_run):
    found = small_run[2].responses
    assert all(run.radius < found.uncontrolled.radius < 1 for run in found.controlled.values())
    assert found.stabilised.radius < 1 < found.unstable.radius
    assert abs(found.stabilised.x[-1]).max() < 1e-3 < 1 < abs(found.unstable.x[-1]).max()
    assert 1e-3 < abs(found.noisy.x[-50:]).max() < 1
    assert all(found.continuous[loads, "zoh"].radius < 1 for loads, _ in found.continuous)
    assert all(0 < cell.noise_share < 1 for cell in small_run[2].centralized.values())


def test_a_full_report_marks_rates_that_lie_apart_from_the_papers(small_run, tmp_path):
    setup, small = Setup(), small_run[2]
    full = small._replace(
        setup=setup,
        feasibility={(row, cell): Tally(85, 100) for row in VARIANTS for cell in setup.cells},
        centralized=dict.fromkeys(setup.centralized_samples, small.centralized[200]),
    )
    rows = {row.name: row.entries for row in tables.overview_table(full).rows}
    agreeing = [
        cell
        for cell, entry in zip(setup.cells, rows["diffusive, energy, euler"], strict=True)
        if not entry.differs
    ]
    assert agreeing == [Conditions(noise=2.5e-3), *(Conditions(extra_edges=n) for n in (50, 75))]
    assert not any(entry.differs for entry in rows["diffusive, per-sample, euler"])
    text = Page(page.write_report(full, tmp_path)).text
    assert text.count("paper, Algorithm 2") == 4
    assert "trial run" not in text


def test_a_false_certificate_fails_the_command(small_run, tmp_path, monkeypatch, capsys):
    small = small_run[2]
    refuted = small.feasibility | {next(iter(small.feasibility)): Tally(8, 8, 1)}
    monkeypatch.setattr(
        experiments, "run_experiments", lambda *_: small._replace(feasibility=refuted)
    )
    assert main(["reproduce", "--small", "--out", str(tmp_path)]) == 3
    assert ", 1 false certificate\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "file"], "cannot write into the folder file"),
        (["--out", "new", "--networks", "0"], "networks must be a whole number"),
        (["--out", "new", "--centralized-networks", "-1"], "networks must be a whole number"),
        (["--out", "new", "--seed", "-1"], "seed must be a whole number"),
    ],
)
def test_bad_input_is_refused_before_any_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiments, "run_experiments", lambda *_: pytest.fail("the work began"))
    (tmp_path / "file").write_text("mine")
    assert main(["reproduce", *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
