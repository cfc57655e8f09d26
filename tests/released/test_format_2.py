"""Designs, descriptions and laws of format 2, and the law in C."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import ddjax
from ddjax.cli import main

FLAGS = {
    "circuit": "--continuous --known-weights --integral --delay 1 --decay 20 --load-range=-0.1:0",
    "digital": "--integral --delay 1",
}
GAINS = {"K": "gain", "K_integral": "integral_gain", "K_pending": "pending_gain"}

# It uses every name that the released file offered.
PROGRAM = r"""
#include <stdio.h>
#define DDJAX_DECLARATIONS_ONLY
#include "gains.c"
static const ddjax_law *const last = &ddjax_laws[DDJAX_UNITS - 1];
int main(void) {
    DDJAX_REAL x[DDJAX_N] = {48, 3}, u[DDJAX_M] = {47};
    ddjax_real y[DDJAX_P] = {48}, r[DDJAX_P] = {49};
    ddjax_state state;
    printf("%s %d %d %d %a %d\n", last->name, last->n, last->m, last->p, DDJAX_PERIOD, DDJAX_DELAY);
    printf("%a %a %a\n", (double)last->x0[1], (double)last->u0[0], (double)last->K[0][1]);
#if DDJAX_INTEGRAL
    printf("%a %a\n", (double)last->K_integral[0][0], (double)last->K_integral_inverse[0][0]);
#endif
    for (long unit = 0; !ddjax_start(&state, unit, unit ? x : 0, u); unit++)
        for (int t = 0; t < 4; t++) {
            ddjax_step(&state, x, t % 2 ? y : 0, r, u);
            if (t % 2 == 0) ddjax_integrate(&state, y, r);
            printf("%s %a %a\n", state.law->name, (double)u[0], (double)state.z[0]);
#if DDJAX_PENDING
            printf("%a %a\n", (double)state.pending[0], (double)state.law->K_pending[0][0]);
#endif
        }
    return 0;
}
"""


@pytest.fixture(autouse=True, params=FLAGS)
def flags(request, among_released_files, monkeypatch):
    monkeypatch.chdir(f"format-2/{request.param}")
    return FLAGS[request.param].split()


def read(path):
    return json.loads(Path(path).read_text())


def test_a_design_opens_whole_and_keeps_every_entry():
    design, stored = ddjax.load_design("design.json"), read("design.json")
    assert design.certified
    assert stored["format"] == 2
    for i, unit in enumerate(stored["units"].values()):
        for key in GAINS.keys() & unit.keys():
            assert getattr(design, GAINS[key])[i].tolist() == unit[key]
    ddjax.save_design(design, "again.json")
    again = read("again.json")
    assert {name: again[name] for name in stored} == stored


def test_a_design_is_proved_against_its_description():
    assert main(["verify", "design.json", "rig.toml"]) == 0


def test_a_description_gives_the_same_design(flags):
    assert main(["design", "rig.toml", *flags, "--out", "new.json"]) == 0
    new, old = map(ddjax.load_design, ("new.json", "design.json"))
    assert read("new.json")["format"] == 2
    np.testing.assert_allclose(new.gain, old.gain, rtol=1e-3)
    np.testing.assert_allclose(new.integral_gain, old.integral_gain, rtol=1e-3)


@pytest.mark.parametrize("name", ["design.json", "gains.csv", "gains.npz", "gains.mat"])
def test_an_exported_law_is_certified_again(flags, name):
    assert main(["design", "rig.toml", *flags, "--gains", name, "--out", "again.json"]) == 0
    new, old = map(ddjax.load_design, ("again.json", "design.json"))
    for field in GAINS.values():
        np.testing.assert_array_equal(getattr(new, field), getattr(old, field))


@pytest.mark.parametrize(
    ("suffix", "load"),
    [("npz", np.load), ("mat", scipy.io.loadmat), ("csv", pd.read_csv)],
)
def test_a_law_is_exported_with_all_that_it_had(suffix, load):
    ddjax.export_gains(ddjax.load_design("design.json"), f"new.{suffix}")
    new, old = (dict(load(f"{name}.{suffix}")) for name in ("new", "gains"))
    for variable in old.keys() - {"__header__"}:
        found, expected = (np.asarray(arrays[variable]).tolist() for arrays in (new, old))
        np.testing.assert_equal(found, expected, variable)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
@pytest.mark.parametrize("real", ["float", "double"])
def test_a_program_for_the_released_c_file_gives_the_same_numbers(real):
    def printed():
        line = f"cc -std=c99 -Wall -Werror -pedantic -DDDJAX_REAL={real} main.c gains.c -o main"
        subprocess.run(line.split(), check=True)
        return subprocess.check_output("./main", text=True).split()

    Path("main.c").write_text(PROGRAM)
    released, source = printed(), Path("gains.c").read_text()
    ddjax.export_gains(ddjax.load_design("design.json"), "gains.csv")  # and gains.c beside it
    assert Path("gains.c").read_text() != source
    assert printed() == released
    assert released.count("unit2") == 4
