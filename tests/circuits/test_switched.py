import shutil

import pytest

from ddjax import cli
from scripts.judges import controllers
from scripts.judges.experiments import judge, record
from scripts.judges.rigs import Converters

pytestmark = pytest.mark.skipif(
    not (shutil.which("ngspice") and shutil.which("cc")), reason="needs ngspice and a C compiler"
)


class Brief(Converters):
    rows, patience = 1500, 900


def test_a_law_in_c_from_voltages_alone_holds_the_switched_circuit_through_a_load_step(tmp_path):
    with Brief(0) as rig:
        description = record(rig, tmp_path, 0)
    flags = ["--noise", "estimate", "--integral", "--delay", "1", "--input-range", "0.05:0.95"]
    assert cli.main(["design", str(description), *flags, "--export", str(tmp_path / "law.c")]) == 0
    with Brief(1) as rig:
        figures = judge(rig, controllers.compiled(tmp_path / "law.c"))
    # Without feedback, this load leaves the first converter a quarter of a volt low.
    assert figures.offset < 0.02
    assert figures.dip > 1
    assert figures.recovery < 0.04
    assert figures.overshoot < 0.1
