"""The manual's worked examples that need ngspice give what the manual says."""

import re
import shutil

import numpy as np
import pytest

import ddjax
from ddjax.plants.published import published_grid
from scripts import load_step
from scripts.manual import ROOT


def table_row(page, start):
    """The numbers in the row that starts so."""
    row = re.search(rf"^{re.escape(start)}(.*)", page.read_text("utf-8"), re.MULTILINE)[1]
    return [float(n.replace("−", "-").replace(",", "")) for n in re.findall(r"−?\d[\d.,]*", row)]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_weights_keep_a_load_step_within_the_source_and_the_time():
    recording, circuit = load_step.example_log("nahata"), published_grid("nahata")
    options = load_step.DIGITAL | {"decay": 200.0, "load_range": (-0.4, 0.0)}
    design = ddjax.design(recording, input_weight=0.1, **options)
    assert ddjax.verify(design, recording)
    dip, recovery, lowest, highest = load_step.response(circuit, ddjax.Law.of(design))
    assert 0 < lowest < highest < 80
    assert recovery < 0.02
    printed = table_row(ROOT / "docs/cost.md", "| R = 0.1 |")[:4]
    np.testing.assert_allclose([dip, 1e3 * recovery, lowest, highest], printed, rtol=0.02)
