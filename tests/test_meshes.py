"""A batch on four virtual devices gives what it gives on one, and each works on its own share."""

import json
import subprocess
import sys

import jax

from tests import on_four_devices
from tests.conftest import ROOT


def test_each_device_works_on_its_own_share():
    output = subprocess.check_output([sys.executable, "-m", on_four_devices.__name__], cwd=ROOT)
    outcomes = json.loads(output)
    for case in on_four_devices.CASES:
        exchanges = ["all-reduce"] if case.startswith("shared") else []
        wanted = {"shares": [2], "exchanges": exchanges}
        assert outcomes[case] == wanted, f"{case}\n{outcomes[case].get('error', '')}"


def test_without_a_mesh_nothing_is_sealed():
    def sealed(function):
        return "ddjax_sealed" in str(jax.make_jaxpr(function)(2.0, 1.0))

    assert not sealed(on_four_devices.powers)
    with jax.set_mesh(jax.make_mesh((1,), ("networks",))):
        assert sealed(on_four_devices.powers)
