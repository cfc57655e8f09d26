"""A law with filters and limits, in each form in which it leaves ddjax or comes back."""

import csv
import dataclasses
import json
import subprocess
import warnings

import equinox as eqx
import numpy as np
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.explain.assumptions import assumptions
from ddjax.io.designs.file import load_design, save_design
from ddjax.io.designs.gains import read_gains, read_law
from ddjax.io.export.gains import export_gains
from ddjax.io.export.statespace import controller_statespace, to_statespace
from ddjax.laws.law import Law
from ddjax.plants.closed_loop import simulate
from ddjax.proof.verify import verify
from ddjax.synthesis.design import design
from tests.io.samples import NOISE, grid
from tests.io.test_c_programs import COMPILERS, LANGUAGES, WARNINGS
from tests.io.test_export import UNLIKE
from tests.io.test_law import compiled, needs_cc
from tests.laws.literal import SIZES, LiteralLaw, case

MEAN = np.array([[48.0, 3.0, 50.0, 20.0, 0.0, 0.0], [5.0, 0.0, -7.0, 0.0, 0.0, 0.0]])
X0, U0 = MEAN[:, :2], MEAN[:, 2:4]
UNSATURATED = "nothing is certified while it is clamped"


def as_design(law):
    """A hand-made law in the place of a design's, about the operating point MEAN."""
    asked = UNLIKE.specification.replace(
        integral=law.integral_gain is not None,
        delay=law.delay,
        period=law.period,
        operating_point="estimate",
        input_range=None if law.input_range is None else law.input_range + U0[..., None],
    )
    made = dataclasses.replace(
        eqx.tree_at(
            lambda old: (old.fit.mean, old.certificate.F), UNLIKE, (MEAN, np.zeros((2, 2, 2)))
        ),
        gain=law.gain,
        integral_gain=law.integral_gain,
        pending_gain=law.pending_gain,
        specification=asked,
        sizes=tuple(Sizes(*size) for size in SIZES),
    )
    for name in ("filter_gain", "filter_pole"):
        object.__setattr__(made, name, getattr(law, name))
    return made


def empty_log():
    signals = (np.zeros((3, 2, 2)) for _ in range(4))
    return Recording(*signals, UNLIKE.topology, sizes=SIZES, names=UNLIKE.names)


def variant(name):
    law = case(0 if name in ("no delay", "static") else 2)[1]
    unfiltered = {"filter_gain": None, "filter_pole": None}
    changes = {
        "no limits": {"input_range": None},
        "no filters": unfiltered,
        "one pole": {"filter_pole": 0.5},
        "delay lines": {"filter_pole": 0.0},
        "one unit filtered": {"filter_gain": law.filter_gain * [[[1]], [[0]]]},
        "only filters read what waits": {"pending_gain": None, "integral_gain": None},
        "static": {"integral_gain": None, "period": None} | unfiltered,
    }
    return dataclasses.replace(law, **changes.get(name, {}))


VARIANTS = ["whole", "no delay", "no limits", "no filters", "one pole", "delay lines", "static"]
VARIANTS += ["one unit filtered", "only filters read what waits"]


@needs_cc
@pytest.mark.parametrize("name", VARIANTS)
def test_the_c_file_is_the_literal_law(tmp_path, name):
    law = variant(name)
    run = compiled(as_design(law), tmp_path)
    for i, (n, m, _) in enumerate(SIZES):
        x, y, r = np.random.default_rng(i).normal(size=(3, 40, 2)) * (np.arange(2) < n)
        literal, expected = LiteralLaw(law, i), []
        for t in range(40):
            expected.append(literal.step(x[t])[0][:m])
            literal.integrate(y[t], r[t])
        commands = run(i, np.hstack([X0[i] + x, y, r, 0 * x]))
        np.testing.assert_allclose(commands - U0[i, :m], expected, rtol=1e-10, atol=1e-10)
        if law.input_range is not None:
            assert [commands[:, 0].min(), commands[:, 0].max()] == [
                *law.input_range[i, 0] + U0[i, 0]
            ]


@needs_cc
@pytest.mark.parametrize(("real", "error"), [("double", 1e-10), ("float", 1e-3)])
def test_the_c_file_gives_the_simulators_commands(tmp_path, real, error):
    network, law = case()
    set_points = np.repeat([3, -2], 20)[:, None, None] * [[1, 1], [1, 0]]
    loop, run = (
        simulate(network, law, 1.0, 40, set_point=set_points),
        compiled(as_design(law), tmp_path, real),
    )
    rows = np.concatenate([X0 + loop.x[:-1], loop.y, set_points, 0 * loop.u], axis=-1)
    for i, (_, m, _) in enumerate(SIZES):
        np.testing.assert_allclose(run(i, rows[:, i])[:-2], (U0 + loop.u)[2:, i, :m], atol=error)


@needs_cc
def test_the_c_file_starts_at_rest_and_does_not_wind_up(tmp_path):
    run = compiled(as_design(case()[1]), tmp_path)
    u = U0[0] + [0.2, -3.0]
    still = np.tile([*X0[0] + [2.0, -1.0], 1, 1, 1, 1, *u], (20, 1))
    np.testing.assert_allclose(run(0, still, bumpless=1), still[:, -2:], atol=1e-11)

    def steps_to_leave_the_limit(held):
        rows = np.tile([*X0[1], 0, 0, 1, 0, 0, 0], (held + 20, 1))
        rows[held:, 4] = -1
        commands = run(1, rows)[:, 0] - U0[1, 0]
        assert commands[held - 1] == 0.5
        return np.flatnonzero(commands[held:] < 0.5)[0]

    assert steps_to_leave_the_limit(50) == steps_to_leave_the_limit(2000) <= 2


@pytest.mark.parametrize("compiler", [c for c, _ in COMPILERS])
@pytest.mark.parametrize("language", LANGUAGES)
def test_it_compiles_without_warnings(tmp_path, compiler, language):
    for name in ("whole", "static", "delay lines", "only filters read what waits"):
        export_gains(as_design(variant(name)), tmp_path / "law.c")
        way = "-DDDJAX_REAL=float -DDDJAX_PREFIX=left -O2" * (name != "delay lines")
        command = f"{compiler} {LANGUAGES[language]} {WARNINGS} {way} -c law.c"
        subprocess.run(command.split(), cwd=tmp_path, check=True)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
@pytest.mark.parametrize("name", ["whole", "no limits", "static", "one unit filtered"])
def test_the_whole_law_comes_back_in_format_3(tmp_path, name, suffix):
    law, path = variant(name), tmp_path / f"law{suffix}"
    assert export_gains(as_design(law), path) == (path, tmp_path / "law.c")
    keywords = read_gains(path, empty_log())
    if law.input_range is not None:
        np.testing.assert_allclose(keywords.pop("input_range") - U0[..., None], law.input_range)
    if law.filter_gain is not None:
        filtered = law.filter_gain.any(axis=(1, 2))
        np.testing.assert_array_equal(
            keywords.pop("filter_pole")[filtered], law.filter_pole[filtered]
        )
    np.testing.assert_equal(keywords, {part.field: gain for part, gain in law.gains.items()})
    assert read_law(path, empty_log(), None, None).states == law.states
    if suffix == ".csv":
        labels = next(csv.DictReader(path.read_text().splitlines()))
    else:
        labels = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
    assert int(np.ravel(labels["format"])[0]) == 3
    assert (UNSATURATED in str(labels["assumptions"])) == (law.input_range is not None)


def test_exports_drop_the_stages_that_nothing_reads(tmp_path):
    law = variant("no limits")
    longer = dataclasses.replace(law, filter_gain=np.pad(law.filter_gain, ((0, 0), (0, 0), (0, 4))))
    export_gains(as_design(longer), tmp_path / "law.mat")
    gains = scipy.io.loadmat(tmp_path / "law.mat")["K_filter"].ravel()
    assert [gain.shape for gain in gains] == [(2, 8), (1, 2)]
    assert "ddjax_real f[8];" in (tmp_path / "law.c").read_text()
    idle = dataclasses.replace(law, filter_gain=0 * law.filter_gain)
    export_gains(as_design(idle), tmp_path / "law.npz")
    with np.load(tmp_path / "law.npz") as arrays:
        assert (arrays["format"], "K_filter" in arrays) == (2, False)


def test_python_control_gets_the_filters():
    control, (network, law) = pytest.importorskip("control"), case()
    system = controller_statespace(as_design(law))
    assert system.nstates == 3 + 2 * 3 + 8 + 2
    loop = simulate(network, dataclasses.replace(law, input_range=None), 1.0, 15)
    x, y, u = (signal[:15].reshape(15, 4)[:, :3].T for signal in (loop.x, loop.y, loop.u))
    answer = control.forced_response(system, None, np.vstack([x, y]))
    np.testing.assert_allclose(-answer.outputs, u, atol=1e-11)
    with pytest.raises(InputError, match="with `memory`"):
        to_statespace(network, as_design(dataclasses.replace(case(0)[1], integral_gain=None)))


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"K_filter": [1, 2]}, "one filter_pole"),
        ({"filter_pole": 0.5}, "need K_filter"),
        ({"K_filter": [1, 2], "filter_pole": 1}, "between -1 and 1"),
        ({"K_filter": [1, 2, 3], "filter_pole": 0.5}, r"calls for \(1, 2\)"),
        ({"input_range": [2, 1]}, "a low and a higher high"),
        ({"input_range": 1}, "a low and a higher high"),
    ],
)
def test_a_broken_law_is_not_read(tmp_path, entries, message):
    first, second = UNLIKE.unit_names
    path = tmp_path / "gains.json"
    path.write_text(json.dumps({first: np.eye(2).tolist(), second: {"K": 1} | entries}))
    with pytest.raises(InputError, match=message):
        read_gains(path, empty_log())


def test_a_designs_range_is_in_the_logs_units_and_outlasts_its_file(tmp_path):
    log = dataclasses.replace(grid()[1], u=grid()[1].u + 50)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*saturate")
        made = design(log, NOISE, operating_point="estimate", input_range=(40, np.inf))
    u0 = np.asarray(log.u).mean(axis=0)
    np.testing.assert_allclose(Law.of(made).input_range[..., 0], 40 - u0)
    assert UNSATURATED in " ".join(assumptions(made))
    assert "covers only the loop in which nothing is clamped" in " ".join(repr(made).split())
    save_design(made, path := tmp_path / "design.json")
    assert json.loads(path.read_text())["format"] == 3
    assert verify(load_design(path), log).proved
    keywords = read_gains(path, log)
    assert keywords["input_range"].tolist() == [[[40, np.inf]]] * 6
    assert design(log, NOISE, operating_point="estimate", **keywords).certified
