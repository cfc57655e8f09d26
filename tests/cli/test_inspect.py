import re
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from ddjax import load_design
from ddjax.analysis.inspection import inspect_recording, weakest_signal
from ddjax.cli import main
from ddjax.evidence.recording import Recording
from ddjax.io.export.log import write_log
from ddjax.io.logs.reading import read_experiment
from ddjax.io.plots.check import plot_residuals
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.io.samples import NOISE, grid, grid_design

MANUAL = Path(__file__).parents[2] / "docs/file-formats.md"


def inspected(change):
    recording = grid()[1]
    signals = {name: np.array(getattr(recording, name)) for name in "xuvy"}
    change(**signals)
    return inspect_recording(
        Recording(**signals, topology=recording.topology, names=recording.names)
    )


def test_the_printed_limits_are_those_at_which_the_design_changes_its_verdict(tmp_path, capsys):
    recording = grid()[1]
    write_log(recording, tmp_path)
    log, edges, plot = (str(tmp_path / name) for name in ("log.csv", "edges.csv", "fit.svg"))
    assert main(["inspect", log, "--edges", edges, "--plot", plot]) == 0
    out = " ".join(capsys.readouterr().out.split())
    low, high = map(float, re.search(r"below (\S+), and certify one up to (\S+)\. ", out).groups())
    assert low < NOISE < high
    assert "not estimates of your noise" in out
    assert "What to do next" not in out
    assert Status.NOISE_BOUND_CONTRADICTED in design(recording, 0.99 * low).status.tolist()
    assert design(recording, high).certified
    assert Status.INFEASIBLE in design(recording, 1.01 * high).status.tolist()
    assert "<svg" in Path(plot).read_text()


def test_the_two_bounds_keep_their_ratio():
    inspection = inspect_recording(grid()[1], 1.0, coupling_noise=0.1)
    fit = inspection.design.fit
    np.testing.assert_allclose(inspection.smallest, 10 * fit.smallest_coupling_noise)
    level = 2 * inspection.smallest.max()
    assert design(grid()[1], level, coupling_noise=0.1 * level).certified


def test_the_residuals_are_those_of_least_squares():
    inspection, recording = inspected(lambda x, **_: x[7, 2].fill(np.nan)), grid()[1]
    x, u, v, y = (getattr(recording, name)[:, 2] for name in "xuvy")
    kept = np.delete(np.arange(50), [6, 7])
    R, Z = np.hstack([x[:-1], u, v])[kept], np.hstack([x[1:], y])[kept]
    residual = Z - R @ np.linalg.lstsq(R, Z)[0]
    drawn = np.transpose(
        [line.get_ydata() for line in plot_residuals(inspection).axes[2].lines[1:]]
    )
    np.testing.assert_allclose(drawn[kept], residual, atol=1e-9)
    assert np.isnan(drawn[6:8]).all()


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda u, **_: u[:, 0].fill(0), "Too little excitation in u1"),
        (lambda u, **_: u[:, 0].fill(np.nan), "0 complete transitions"),
        (lambda u, **_: np.add(u[:, 0], 48, out=u[:, 0]), 'operating_point="estimate"'),
        (lambda y, **_: np.add(y[20, 0], 1, out=y[20, 0]), "Transition 20 stands out"),
        (lambda y, **_: np.add(y[:25, 0], 0.1, out=y[:25, 0]), "follow a pattern"),
        (
            lambda y, **_: np.add(y[:, 0, 0], np.tile([0.1, -0.1], 25), out=y[:, 0, 0]),
            "alternate in sign",
        ),
        (lambda v, **_: np.negative(v, out=v), 'method="general"'),
        (
            lambda u, **_: np.copyto(u[:, 0, 0], jax.random.normal(jax.random.key(0), (50,))),
            "No bound is certified",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_to_do_next(change, note):
    assert note in " ".join(inspected(change).notes["unit1"])


def test_the_heater_log_with_the_manuals_description(shared, tmp_path, capsys):
    log, toml = shared / "data/tclab/two-heaters.csv", tmp_path / "heaters.toml"
    shown = re.search(r'```toml\n(time = "Time .*?)```', MANUAL.read_text("utf-8"), re.S)[1]
    for unit, bound in (("1", 0.056), ("2", 0.0214)):
        shown = shown.replace(
            f'y = "Temperature {unit}"', f'y = "Temperature {unit}", noise = {bound}'
        )
    toml.write_text(shown)
    files = [str(log), "--describe", str(toml)]
    assert main(["inspect", *files]) == 0
    out, err = capsys.readouterr()
    assert not err
    rows = [line.split() for line in out.splitlines() if line.startswith("heater")]
    models = [[0.9789, 0.0048, -0.0220], [0.9892, 0.0039, 0.0042]]
    np.testing.assert_allclose(np.array([row[-3:] for row in rows[:2]], float), models, atol=6e-5)
    smallest = np.array([row[1] for row in rows[2:]], float)
    np.testing.assert_allclose(smallest, [0.0465, 0.0178], atol=6e-5)

    assert main(["design", *files]) == 3  # a deadbeat law cannot bear the heaters' lag
    assert main(["design", *files, "--no-check", "--out", str(tmp_path / "design.json")]) == 0
    assert "u = u0 + K (x - x0)" in capsys.readouterr().out
    assert main(["verify", str(tmp_path / "design.json"), *files, "--no-check"]) == 0

    weights = ["--integral", "--state-weight", "1", "--input-weight", "0.01"]
    assert main(["design", *files, *weights, "--out", str(tmp_path / "calm.json")]) == 0
    calm = load_design(tmp_path / "calm.json")
    minutes = -calm.gain / calm.integral_gain / 60
    assert (np.abs(calm.gain) < 50).all()
    assert ((minutes > 2) & (minutes < 10)).all()

    entries = tomllib.loads(toml.read_text())
    for unit, least in zip(entries["units"].values(), smallest, strict=True):
        unit["noise"] = 3 * least
    experiment = read_experiment(log, describe=entries)
    noise, coupling = experiment.bounds()
    failed = design(
        experiment.recording, noise, coupling_noise=coupling, operating_point="estimate"
    )
    assert failed.status.tolist() == [Status.INFEASIBLE] * 2


@pytest.mark.parametrize("rounding", [-1e-12, 0, 1e-12])
def test_of_two_signals_that_tie_the_input_is_the_least_excited(rounding):
    shares = np.tile([0.2 + rounding, 0.9, 0.2, 0.5], (6, 1))
    tied = eqx.tree_at(lambda old: old.fit.excitation, grid_design(), shares)
    assert weakest_signal(tied, 0) == ("u1", pytest.approx(0.2))
    shares[0, 0] = 0.199
    assert weakest_signal(tied, 0) == ("x1", 0.199)
