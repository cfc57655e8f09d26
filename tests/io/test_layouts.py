"""Logs as databases, recorders, instruments and circuit simulators lay them out."""

import shutil
import subprocess
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.io.tables import encoding
from ddjax.io.tables import grid as stacking
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, NAMES, ROWS, as_csv, assert_clean, cells, columns, transitions

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

HEADER, *BODY = cells()
STAMPS = [f"2024-01-01T00:00:{2 * t:02}Z" for t in range(ROWS)]
BY_SERIES = [(HEADER[k], STAMPS[t], BODY[t][k]) for k in range(1, 16) for t in range(ROWS)]
FLUX = [["#group", *["false"] * 7], ["", "result", "_start", "_time", "_value", "_field"]]
FLUX[1] += "_measurement", "host"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        content = as_csv(content) if isinstance(content, list) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def flux(series):
    return [["", "", STAMPS[0], t, value, *name.split(".")[::-1], "a"] for name, t, value in series]


LONG = {
    "by series": as_csv([("Series", "Time", "Value"), *BY_SERIES], ";"),
    "newest first": [("name", "timestamp", "value"), *BY_SERIES[::-1]],
    "by time": [("tag", "time", "amount"), *sorted(BY_SERIES, key=lambda row: row[1])],
    "other series first": [
        ("entity_id", "last_changed", "state"),
        *(("door", STAMPS[0], "open") for _ in range(150)),
        *BY_SERIES,
    ],
    "InfluxDB": [*FLUX, *flux(BY_SERIES[:60]), [""], *FLUX, *flux(BY_SERIES[60:])],
    "InfluxDB, pivoted": [
        ["#datatype", *["double"] * 17],
        ["", "_start", "_time", *HEADER[1:]],
        *(["", STAMPS[0], t, *row[1:]] for t, row in zip(STAMPS, BODY, strict=True)),
    ],
    "a row for each unit": [
        ["time", "unit", "x1", "x2", "u1", "v1", "y1"],
        *(
            [t, name, *row[1 + 5 * i : 6 + 5 * i]]
            for t, row in zip(STAMPS, BODY, strict=True)
            for i, name in enumerate(NAMES)
        ),
    ],
}


@pytest.mark.parametrize("layout", LONG)
def test_a_databases_table(saved, layout):
    recording = read_log(saved(LONG[layout]), EDGES)
    if layout == "newest first":
        np.testing.assert_array_equal(recording.x[:, ::-1], read_log(columns(), EDGES).x)
    else:
        assert_clean(recording)
    assert recording.dt == 2


def test_a_long_table_from_pandas_and_parquet(tmp_path):
    frame = pd.DataFrame(columns()).melt("t")
    frame.to_parquet(tmp_path / "log.parquet")
    assert_clean(read_log(frame, EDGES))
    assert_clean(read_log(tmp_path / "log.parquet", EDGES))
    describe = {"time": "t", "units": {"a": {"x": "tank.x2", "u": "valve.y1"}}}
    found = read_log(frame, describe=describe)
    np.testing.assert_array_equal(found.x[:, 0, 0], columns()["tank.x2"])


def test_faults_of_a_long_table_are_named_by_their_row(saved):
    header = ("Series", "Time", "Value")
    with pytest.raises(InputError, match=r"row 2, .*'pump\.x1' has another value at the same"):
        read_log(saved([header, *BY_SERIES, ("pump.x1", STAMPS[0], "7")]), EDGES)
    with pytest.raises(InputError, match="row 182, column 'Value': 'off' is not a number"):
        read_log(saved([header, *BY_SERIES, ("pump.x1", STAMPS[0], "off")]), EDGES)
    with pytest.warns(LogWarning, match="a value is missing"):
        recording = read_log(saved([header, *BY_SERIES[:3], *BY_SERIES[4:]]), EDGES)
    assert transitions(recording, 0) == [t for t in range(ROWS - 1) if t not in (2, 3)]


@pytest.mark.parametrize("in_struct", [False, True])
def test_the_columns_of_a_bare_matrix_are_numbered(tmp_path, in_struct):
    path, values = tmp_path / "log.mat", np.column_stack(list(columns().values())[:4])
    scipy.io.savemat(path, {"out": {"data": values}} if in_struct else {"data": values})
    with pytest.raises(InputError, match="columns of 'data' are called 'data1', 'data2' and so"):
        read_log(path)
    units = {"p": {"x": ["data2", "data3"], "u": "data4"}}
    recording = read_log(path, describe={"time": "data1", "time_unit": "ms", "units": units})
    np.testing.assert_array_equal(recording.x[:, 0], values[:, 1:3])
    assert recording.dt == pytest.approx(1e-3)


def in_turns(*groups):
    """Each group of columns has rows of its own."""
    return [HEADER] + [
        [str(t + k / 100), *(cell if i in group else "" for i, cell in enumerate(row) if i)]
        for t, row in enumerate(BODY)
        for k, group in enumerate(groups)
    ]


@pytest.mark.parametrize("split", [2, 6])
def test_signals_that_never_share_a_row_are_refused_with_a_remedy(saved, split):
    with pytest.raises(InputError, match=r"never share a row; .*merge_asof"):
        read_log(saved(in_turns(range(split), range(split, 16))), EDGES)


def test_the_rows_of_other_sources_are_left_out(saved):
    with pytest.warns(LogWarning, match="row 3 holds none of the signals"):
        assert_clean(read_log(saved(in_turns(range(16), ())), EDGES))


def with_cell(text):
    rows = cells()
    rows[5][HEADER.index("tank.x2")] = text
    return rows


@pytest.mark.parametrize(
    "mark", ["9.9E+37", "-9.9E+37", "+9.91000000E+37", "3.4028235e38", "9.96921e36", "-9999"]
)
def test_an_overload_is_a_missing_value(saved, mark):
    place = r"row 6, column 'tank\.x2': "
    with pytest.warns(match=f"{place}a value is missing"), pytest.warns(match=f"{place}.*overload"):
        recording = read_log(saved(with_cell(mark)), EDGES)
    assert transitions(recording, 1) == [t for t in range(ROWS - 1) if t not in (3, 4)]


@pytest.mark.parametrize("word", ["OVER", "-OL", "Overload", "∞"])
def test_an_overload_in_words_is_a_missing_value(saved, word):
    with pytest.warns(LogWarning, match="row 6, column 'tank.x2': a value is missing"):
        assert np.isnan(read_log(saved(with_cell(word)), EDGES).x[4, 1, 1])


@pytest.mark.parametrize("x", [[1e33, 1e35, 9.9e37, 1e39], [2000, -9999, 500, 0]])
def test_a_signal_may_reach_such_a_number_by_itself(x):
    log = {"t": np.arange(4), "p.x1": x, "p.u1": np.ones(4)}
    assert read_log(log).x[:, 0, 0].tolist() == x


CIRCUIT = {"units": {"p": {"x": "v(out)", "u": "v(in)"}}}
RUNS = np.random.default_rng(0).normal(size=(2, 9, 3)).astype(np.float32).astype(float)
RUNS[..., 0] = np.arange(9) * 1e-5


def raw(points, flags="real", kind="Binary", command="", others="<f8", text="utf-8"):
    header = (
        f"Title: rc\nDate: today\nPlotname: Transient Analysis\nFlags: {flags}\nNo. Variables: 3\n"
        f"No. Points:    {len(points)}\n{command}Variables:\n\t0\ttime\ttime\n"
        f"\t1\tV(out)\tvoltage\n\t2\tV(in)\tvoltage\n{kind}:\n"
    )
    if kind == "Values":
        body = "".join(f"{k}\t\t{t}\n\t{x}\n\t{u}\n" for k, (t, x, u) in enumerate(points))
        return (header + body).replace("\n", "\r\n").encode(text)
    parts = [own.astype(kind) for own, kind in zip(points.T, ("<f8", others, others), strict=True)]
    values = (
        parts if "FastAccess" in flags else (v for row in zip(*parts, strict=True) for v in row)
    )
    return header.encode(text) + b"".join(value.tobytes() for value in values)


LTSPICE = {"command": "Command: Linear Technology Corporation LTspice XVII\n", "others": "<f4"}
LTSPICE["text"] = "utf-16-le"
RAW = {
    "binary": {},
    "text": {"kind": "Values"},
    "LTspice": LTSPICE,
    "LTspice IV": LTSPICE | {"text": "utf-8"},
    "LTspice as text": LTSPICE | {"kind": "Values"},
    "LTspice in doubles": LTSPICE | {"flags": "real forward double", "others": "<f8"},
    "LTspice for fast access": LTSPICE | {"flags": "real forward FastAccess"},
}


def assert_run(path, points, **describe):
    recording = read_log(path, describe=CIRCUIT | describe)
    assert recording.dt == pytest.approx(1e-5)
    np.testing.assert_array_equal(recording.x[:, 0, 0], points[:, 1])
    np.testing.assert_array_equal(recording.u[:, 0, 0], points[:-1, 2])


@pytest.mark.parametrize("form", RAW)
def test_a_raw_file_of_spice(saved, form):
    content = raw(RUNS[0], **RAW[form])
    assert_run(saved(content), RUNS[0])
    assert not read_experiment(saved(content), describe=CIRCUIT).clocks[0].is_assumed
    if "fast" not in form:
        with pytest.warns(LogWarning, match="cut off after point 8 of 9"):
            assert_run(saved(content[:-6]), RUNS[0, :-1])


def test_a_damaged_raw_file_is_read_or_refused(saved):
    chance, refused = np.random.default_rng(0), 0
    for form in [*RAW.values()] * 25:
        content = bytearray(raw(RUNS[0], **form))
        start = chance.integers(len(content))
        content[start : start + chance.choice([1, 9, 9999])] = chance.bytes(1)
        try:
            with warnings.catch_warnings(action="ignore", category=LogWarning):
                assert read_log(saved(bytes(content)), describe=CIRCUIT).samples > 0
        except InputError:
            refused += 1
    assert refused > 25


def test_ltspices_compression_is_reported(saved):
    with pytest.warns(LogWarning, match="plotwinsize=0"):
        signs = np.where(np.arange(27).reshape(9, 3) == 9, -1, 1)
        assert_run(saved(raw(RUNS[0] * signs, **LTSPICE)), RUNS[0])


STEPPED = {
    "exported": "time\tV(out)\tV(in)\n"
    + "".join(
        f"Step Information: R={k}K  (Run: {k}/2)\n" + as_csv(run.astype(str), "\t")
        for k, run in enumerate(RUNS, 1)
    ),
    "raw": raw(np.vstack(RUNS), "real forward stepped", **LTSPICE),
    "appended": raw(RUNS[0]) + raw(RUNS[1], kind="Values"),
}


@pytest.mark.parametrize("form", STEPPED)
def test_stepped_runs_are_different_plants(saved, form):
    path = saved(STEPPED[form])
    with pytest.raises(InputError, match=r"2 stepped runs.*say which step.*step = 1"):
        read_log(path, describe=CIRCUIT)
    for step, run in enumerate(RUNS, 1):
        assert_run(path, run, step=step)
    with pytest.raises(InputError, match="a number from 1 to 2"):
        read_log(path, describe=CIRCUIT | {"step": 3})
    if form == "exported":
        assert_run(path, RUNS[1], step="R=2k")


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.parametrize("kind", ["ascii", "binary"])
def test_ngspices_own_file_holds_the_step_response(saved, tmp_path, kind):
    netlist = "rc\nV1 in 0 DC 1 AC 1\nR1 in out 1k\nC1 out 0 1u\n.ac dec 2 1 100\n"
    saved(f"{netlist}.tran 10u 2m uic\n.options filetype={kind}\n.end\n", "rc.cir")
    command = ["ngspice", "-b", "-n", "-r", "rc.raw", "rc.cir"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    recording = read_log(tmp_path / "rc.raw", describe=CIRCUIT, continuous=True)
    times = np.append(0, np.cumsum(recording.steps))
    np.testing.assert_allclose(recording.x[:, 0, 0], 1 - np.exp(-times / 1e-3), atol=1e-3)
    assert times[-1] == pytest.approx(2e-3, rel=1e-3)


@pytest.mark.parametrize("code", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\r\n", "\r"])
def test_blocks_may_end_anywhere(saved, monkeypatch, code, end):
    monkeypatch.setattr(encoding, "_BYTES_AT_ONCE", 7)
    monkeypatch.setattr(stacking, "_CELLS_AT_ONCE", 1)
    monkeypatch.setattr(stacking, "_FEWEST_ROWS", 5)

    def log(rows):
        notes = ["é", *"123456", *["é"] * 6]
        commas = ([c.replace(".", ",") for c in row] if t else row for t, row in enumerate(rows))
        text = as_csv(([*row, note] for row, note in zip(commas, notes, strict=True)), ";", end)
        return saved(text.encode(code))

    assert_clean(read_log(log(cells()), EDGES))
    rows = cells()
    rows[8][3] = "off"
    with pytest.raises(InputError, match=r"row 9, column 'pump\.u1': 'off' is not a number"):
        read_log(log(rows), EDGES)


def test_a_long_text_takes_little_more_memory_than_its_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "_BYTES_AT_ONCE", 2**14)
    monkeypatch.setattr(stacking, "_CELLS_AT_ONCE", 4000)
    values = np.random.default_rng(0).normal(size=(10_000, 16))
    values[:, 0] = np.arange(len(values))
    np.savetxt(tmp_path / "log.csv", values, delimiter=",", header=",".join(HEADER))
    read_log(columns(), EDGES)  # for its imports
    tracemalloc.start()
    try:
        recording = read_log(tmp_path / "log.csv", EDGES)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(recording.x[:, 2], values[:, 11:13])
    assert peak < 4 * values.nbytes
