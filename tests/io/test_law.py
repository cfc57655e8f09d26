"""A law with an integrator and a delay, in each form in which it leaves ddjax."""

import csv
import dataclasses
import functools
import json
import shutil
import subprocess

import equinox as eqx
import numpy as np
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.io.designs.file import save_design
from ddjax.io.designs.gains import read_gains
from ddjax.io.export.gains import export_gains
from ddjax.io.export.statespace import controller_statespace, to_statespace
from ddjax.laws.law import Law
from ddjax.plants.closed_loop import simulate, spectral_radius
from ddjax.synthesis.design import design
from tests.io.samples import NOISE, grid, grid_design
from tests.io.test_export import UNLIKE

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
GAINS = ("gain", "integral_gain", "pending_gain")
PERIOD = 1e-3
NAMES = ('*/ "a"??/\\', "泵\n#error" + "x" * 5000)

# Reads a unit, whether to start without a bump, and then rows of (x, y, r, u) at the widest sizes.
DRIVER = r"""
#include <stdio.h>
#define DDJAX_DECLARATIONS_ONLY
#include "law.c"
int main(void) {
    enum { Y = DDJAX_N, R = Y + DDJAX_P, U = R + DDJAX_P, ALL = U + DDJAX_M };
    ddjax_state state;
    ddjax_real row[ALL];
    int unit, bumpless;
    if (scanf("%d %d", &unit, &bumpless) != 2 || !ddjax_start(&state, DDJAX_UNITS, 0, 0)) return 1;
    puts(ddjax_laws[unit].name);
    for (int t = 0;; t++) {
        for (int k = 0; k < ALL; k++) {
            double value;
            if (scanf("%lf", &value) != 1) return 0;
            row[k] = (ddjax_real)value;
        }
        if (!t) ddjax_start(&state, unit, bumpless ? row : 0, row + U);
        ddjax_step(&state, row, row + Y, row + R, row + U);
        for (int i = 0; i < state.law->m; i++) printf("%.17g ", (double)row[U + i]);
    }
}
"""


@functools.cache
def digital():
    return design(dataclasses.replace(grid()[1], dt=PERIOD), NOISE, integral=True, delay=1)


@functools.cache
def unlike():
    """Random numbers in the place of a law, for units of unlike sizes and two periods of delay."""
    random, (n, m, p) = np.random.default_rng(0), (3, 2, 2)
    stated = UNLIKE.specification.replace(integral=True, delay=2, period=0.25)
    gain, integral, pending = (random.normal(size=(2, m, k)) / 4 for k in (n, p, 2 * m))
    gain[1, 1] = integral[1, 1] = pending[1, 1] = 0
    gain[1, :, 1:] = integral[1, :, 1] = pending[1, :, 1::2] = 0
    law = dataclasses.replace(
        UNLIKE,
        **dict(zip(GAINS, (gain, integral, pending), strict=True)),
        specification=stated,
        sizes=(Sizes(n, m, p), Sizes(1, 1, 1)),
    )
    parts = (random.normal(size=(2, n + m + p)), np.zeros((2, p, p)))
    return eqx.tree_at(lambda old: (old.fit.mean, old.certificate.F), law, parts)


def compiled(law, folder, real="double"):
    export_gains(law, folder / "law.c")
    (folder / "main.c").write_text(DRIVER)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", f"-DDDJAX_REAL={real}"]
    subprocess.run(["cc", *flags, "main.c", "law.c", "-o", "law"], cwd=folder, check=True)

    def run(unit, rows, bumpless=0):
        text = " ".join(map(repr, [unit, bumpless, *rows.ravel().tolist()]))
        done = subprocess.run(folder / "law", input=text.encode(), capture_output=True, check=True)
        name, _, commands = done.stdout.decode().rpartition("\n")
        assert name == law.unit_names[unit].encode()[:200].decode()
        return np.array(commands.split(), float).reshape(len(rows), -1)

    return run


@needs_cc
@pytest.mark.parametrize(
    ("made", "real", "error"),
    [(digital, "double", 1e-10), (digital, "float", 1e-3), (grid_design, "double", 1e-11)],
)
def test_the_c_file_gives_the_simulators_commands(tmp_path, made, real, error):
    law, run = Law.of(made()), compiled(made(), tmp_path, real)
    assert spectral_radius(grid()[0], law) < 1 < spectral_radius(grid()[0])
    # Few steps, since a law that feeds back its commands amplifies rounding in an open loop.
    loop = simulate(grid()[0], law, 1.0, 7, set_point=0.5 if law.has_memory else None)
    rows = np.concatenate([loop.x[:-1], loop.y, np.full_like(loop.y, 0.5), 0 * loop.u], axis=-1)
    for unit in range(6):
        commands = run(unit, rows[:, unit])[: 7 - law.delay]
        np.testing.assert_allclose(commands, loop.u[law.delay :, unit], atol=error)


@needs_cc
def test_the_c_file_takes_any_names_and_sizes_and_starts_without_a_bump(tmp_path):
    law = dataclasses.replace(unlike(), names=NAMES)
    run, rows = compiled(law, tmp_path), np.random.default_rng(1).normal(size=(8, 9))
    for i, (n, m, p) in enumerate(law.unit_sizes):
        x0, u0 = law.fit.mean[i, :3], law.fit.mean[i, 3:5]
        z, sent, expected = np.zeros(2), np.zeros(4), []
        for x, y, r in zip(rows[:, :3], rows[:, 3:5], rows[:, 5:7], strict=True):
            change = law.gain[i] @ (x - x0) + law.integral_gain[i] @ z + law.pending_gain[i] @ sent
            z, sent = z + 0.25 * (r - y), np.append(sent[2:], change)
            expected.append((u0 + change)[:m])
        np.testing.assert_allclose(run(i, rows), expected, atol=1e-12, err_msg=str((n, m, p)))
        np.testing.assert_allclose(run(i, rows, bumpless=1)[0], rows[0, 7 : 7 + m], atol=1e-12)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_the_whole_law_comes_back(tmp_path, suffix):
    law, path = unlike(), tmp_path / f"law{suffix}"
    assert export_gains(law, path) == (path, tmp_path / "law.c")
    signals = (np.zeros((3, 2, k)) for k in (3, 2, 2, 2))
    found = read_gains(path, Recording(*signals, law.topology, sizes=law.sizes, names=law.names))
    for name in GAINS:
        np.testing.assert_array_equal(found[name], getattr(law, name))
    if suffix == ".csv":
        stated = next(csv.DictReader(path.read_text().splitlines()))
        assert not stated.keys() & {"K", "state"}
    else:
        stated = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
    numbers = [float(np.ravel(stated[name])[0]) for name in ("format", "period", "delay")]
    assert numbers == [2, 0.25, 2]


def test_a_plain_law_stays_in_format_1(tmp_path):
    assert export_gains(UNLIKE, tmp_path / "gains.npz") == (tmp_path / "gains.npz",)
    with np.load(tmp_path / "gains.npz") as arrays:
        assert arrays["format"] == 1
        assert set(arrays) == {"K", "x0", "u0", "names", "sizes", "control_law", "format"} | {
            "check",
            "assumptions",
            "ddjax_version",
        }


def test_gains_from_a_design_file_and_as_papers_write_them(tmp_path):
    law, path = digital(), tmp_path / "gains.json"
    save_design(law, path)
    for name in GAINS:
        np.testing.assert_array_equal(read_gains(path, grid()[1])[name], getattr(law, name))
    rows = {name: [-2, -0.2, 13] for name in law.unit_names}
    path.write_text(json.dumps(rows))
    found = {name: gains[5].tolist() for name, gains in read_gains(path, grid()[1]).items()}
    assert found == {"gain": [[-2, -0.2]], "integral_gain": [[13]]}
    path.write_text(json.dumps(rows | {"unit2": [-2, -0.2]}))
    with pytest.raises(InputError, match="unit2 and unit1 differ in having K_integral"):
        read_gains(path, grid()[1])


def test_only_an_untouched_c_file_of_ddjax_is_replaced(tmp_path):
    source = tmp_path / "law.c"
    export_gains(UNLIKE, source)
    export_gains(unlike(), tmp_path / "law.csv")
    assert "#define DDJAX_DELAY 2" in source.read_text()
    for text in (source.read_text() + "/* mine */", "int mine;"):
        source.write_text(text)
        with pytest.warns(UserWarning, match=r"law\.c is left as it is"):
            assert export_gains(unlike(), tmp_path / "law.csv") == (tmp_path / "law.csv",)
        assert source.read_text() == text


def test_python_control_gets_the_whole_law_or_a_refusal():
    control, network = pytest.importorskip("control"), grid()[0]
    plant, controller = to_statespace(network, dt=PERIOD), controller_statespace(digital())
    outputs = np.vstack([np.eye(12), scipy.linalg.block_diag(*network.units.C)])
    loop = control.feedback(control.ss(plant.A, plant.B, outputs, 0, PERIOD), controller)
    assert controller.dt == PERIOD
    true = spectral_radius(network, Law.of(digital()))
    assert np.abs(loop.poles()).max() == pytest.approx(float(true), rel=1e-9)
    with pytest.raises(InputError, match="with `integral`"):
        to_statespace(network, digital())
    with pytest.raises(InputError, match=r"period of 0\.001 s"):
        controller_statespace(digital(), dt=0.5)
