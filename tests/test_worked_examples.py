"""The manual's worked examples on public data give what the manual says."""

import re
import shutil

import numpy as np
import pytest

import ddjax
from scripts import load_step
from tests.test_docs import NOT_RUN, ROOT, examples, run_shell


def table_row(page, start):
    """The numbers in the row that starts so."""
    row = re.search(rf"^{re.escape(start)}(.*)", page.read_text("utf-8"), re.MULTILINE)[1]
    return [float(n.replace("−", "-").replace(",", "")) for n in re.findall(r"−?\d[\d.,]*", row)]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_weights_keep_a_load_step_within_the_source_and_the_time(shared):
    recording, circuit, _ = load_step.read_case(shared / "circuits/nahata")
    options = load_step.DIGITAL | {"decay": 200.0, "load_range": (-0.4, 0.0)}
    design = ddjax.design(recording, input_weight=0.1, **options)
    assert ddjax.verify(design, recording)
    dip, recovery, lowest, highest = load_step.response(circuit, ddjax.Law.of(design))
    assert 0 < lowest < highest < 80
    assert recovery < 0.02
    printed = table_row(ROOT / "docs/cost.md", "| R = 0.1 |")[:4]
    np.testing.assert_allclose([dip, 1e3 * recovery, lowest, highest], printed, rtol=0.02)


def test_the_heaters_get_gains_that_they_can_follow(shared, tmp_path, monkeypatch):
    page = ROOT / "docs/own-data.md"
    monkeypatch.chdir(tmp_path)
    shutil.copy(shared / "data/tclab/two-heaters.csv", tmp_path)
    description = re.search(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[1]
    (tmp_path / "heaters.toml").write_text(description)
    (commands,) = (text for _, text in examples(page) if "heaters.json" in text)
    run_shell(NOT_RUN.sub("# ", commands))

    design = ddjax.load_design("heaters.json")
    K, K_integral = design.gain.ravel(), design.integral_gain.ravel()
    minutes = -K / K_integral / 60
    assert (np.abs(K) < 50).all()
    assert ((minutes > 2) & (minutes < 10)).all()
    printed = [
        table_row(page, start) for start in ("| With these weights | heater1 |", "| | heater2 |")
    ]
    np.testing.assert_allclose(np.c_[K, K_integral, minutes], printed, rtol=0.02)
