import datetime
import shutil
import struct
import subprocess
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, NAMES, ROWS, assert_clean, columns, network_arrays, transitions

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")


def save_mat73(path, variables):
    """MATLAB's layout: HDF5 behind a 512-byte header, axes reversed, cells as references."""

    def store(group, name, value):
        if isinstance(value, dict):
            fields = group.create_group(name)
            return [store(fields, field, item) for field, item in value.items()]
        if isinstance(value, list):
            fields, cells = group.create_group(name), file.require_group("#refs#")
            for field in value[0]:
                references = [store(cells, str(len(cells)), item[field]).ref for item in value]
                fields[field] = np.array([references], h5py.ref_dtype).T
            return fields
        kind, data = "double", value
        if isinstance(value, str):
            kind, data = "char", np.frombuffer(value.encode("utf-16-le"), "<u2")
        elif value.dtype.kind in "UO":
            cells = file.require_group("#refs#")
            references = [store(cells, str(len(cells)), item).ref for item in value.tolist()]
            kind, data = "cell", np.array(references, h5py.ref_dtype)
        dataset = group.create_dataset(name, data=np.atleast_2d(data).T)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_mat5(path, variables):
    def packed(value):
        if isinstance(value, list):
            rows = [tuple(item.values()) for item in value]
            return np.array(rows, [(field, object) for field in value[0]])
        return {k: packed(v) for k, v in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, packed(variables))


SAVERS = {
    "log.npz": lambda path, variables: np.savez(path, **variables),
    "log.mat": save_mat5,
    "log73.mat": save_mat73,
}
TIME = {"t": np.arange(ROWS, dtype=float)}
VECTORS = columns(separator="_")
NETWORK = network_arrays() | {"names": np.array(NAMES)} | TIME
MATRICES = TIME | {
    f"{name}_{s}": a[:, i] for s, a in network_arrays().items() for i, name in enumerate(NAMES)
}
LAYOUTS = {
    "vectors": VECTORS | {"Ts": np.array([0.1]), "K": np.ones((2, 3))},
    "time last, as in Simulink": {name: a.T.reshape(-1, 1, ROWS) for name, a in MATRICES.items()},
    "one state with time last": VECTORS | {"tank_x2": VECTORS["tank_x2"].reshape(1, 1, -1)},
    "matrices": MATRICES,
    "network": NETWORK,
    "short and squeezed": NETWORK | {s: NETWORK[s][:-1, :, 0] for s in "uvy"},
    "titled matrix": {
        "data": np.column_stack(list(columns().values())),
        "columns": np.array(list(columns())),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", SAVERS)
def test_every_layout_in_every_array_format(tmp_path, name, layout):
    SAVERS[name](tmp_path / name, LAYOUTS[layout])
    assert_clean(read_log(tmp_path / name, EDGES))


@pytest.mark.parametrize("name", ["log.mat", "log73.mat"])
def test_matlab_structs(tmp_path, name):
    units = {unit: {s: MATRICES[f"{unit}_{s}"] for s in "xuvy"} for unit in NAMES}
    SAVERS[name](tmp_path / name, {"run": units | TIME})
    assert_clean(read_log(tmp_path / name, EDGES))


def test_matlab_names_in_a_cell_array_and_edges_by_number(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, NETWORK | {"names": np.array(NAMES, object)})
    assert_clean(read_log(path, EDGES))
    scipy.io.savemat(path, network_arrays() | TIME | {"edges": np.array([[1.0, 2], [2, 3]])})
    assert_clean(read_log(path, path), ("unit1", "unit2", "unit3"))


@pytest.mark.parametrize(
    "arrays",
    [
        MATRICES | {"tank_x": MATRICES["tank_x"].T},
        NETWORK | {"u": NETWORK["u"].swapaxes(0, 1)},
        NETWORK | {s: NETWORK[s].swapaxes(0, 1) for s in "xuvy"},
        {s: signal.swapaxes(0, 1) for s, signal in network_arrays().items()},
        {s: signal.T for s, signal in network_arrays().items()},
        LAYOUTS["titled matrix"] | {"data": LAYOUTS["titled matrix"]["data"].T},
    ],
)
def test_a_transposed_array_is_named_as_such(arrays):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="transposed"):
        read_log(arrays, [(0, 1), (1, 2)])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "log.npz", **columns(), note=np.array([Trap(tmp_path / "ran")]))
    with pytest.raises(InputError, match="'note' holds pickled"):
        read_log(tmp_path / "log.npz", EDGES)
    assert not (tmp_path / "ran").exists()


def test_a_matlab_file_cannot_pull_in_other_files(tmp_path):
    (tmp_path / "other").write_bytes(bytes(8 * ROWS))
    with h5py.File(tmp_path / "log.mat", "w") as file:
        file.create_dataset("pump_x1", (ROWS,), "f8", external=[(tmp_path / "other", 0, 8 * ROWS)])
    with pytest.raises(InputError, match="other files"):
        read_log(tmp_path / "log.mat", EDGES)


def test_a_matlab_file_that_would_crash_scipy(tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", {"x": np.ones(3)})
    content = bytearray((tmp_path / "log.mat").read_bytes())
    content[-32] = 200  # the type of the array's numbers
    (tmp_path / "log.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*unknown type"):
        read_log(tmp_path / "log.mat", EDGES)


def test_complex_numbers_are_refused():
    with pytest.raises(InputError, match=r"'tank.u1' holds complex"):
        read_log(columns() | {"tank.u1": np.ones(ROWS) * 1j}, EDGES)


def dated_frame():
    index = pd.date_range("2024-03-31 01:59:50", periods=ROWS, freq="2s", tz="Europe/Zurich")
    return pd.DataFrame(columns(), index).drop(columns="t")


def test_dataframes_and_parquet(tmp_path):
    frame = dated_frame().assign(note="fine")
    frame.to_parquet(tmp_path / "log.parquet")
    levels = dated_frame().rename(columns=lambda name: tuple(name.split(".")))
    levels.columns = pd.MultiIndex.from_tuples(levels.columns)
    for source in (
        frame,
        tmp_path / "log.parquet",
        levels,
        frame.convert_dtypes(),
        frame.astype(str),
    ):
        experiment = read_experiment(source, pd.DataFrame(EDGES))
        assert_clean(experiment.recording)
        assert experiment.dt == 2


def test_rows_dropped_from_a_dataframe_are_a_gap():
    frame = pd.DataFrame(columns()).drop(columns="t", index=5)
    with pytest.warns(LogWarning, match="gap in time"):
        recording = read_log(frame, EDGES)
    assert transitions(recording, 0) == [0, 1, 2, 3, 6, 7, 8, 9, 10]


def workbook(path, runs=("Run 1",), damage=None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for title in runs:
        sheet = book.create_sheet(title)
        sheet.append(["Rig 4"])
        sheet.append([])
        sheet.append([None, *columns()])
        for t, *row in zip(*columns().values(), strict=True):
            sheet.append([None, datetime.datetime(2024, 1, 1, 12, int(t)), *row])
        if damage:
            sheet["D7"] = damage
    edges = book.create_sheet("Edges")
    for row in [("from", "to"), *EDGES]:
        edges.append(row)
    book.save(path)
    return path


def test_one_workbook_can_hold_the_log_and_the_edges(tmp_path):
    path = workbook(tmp_path / "rig.xlsx")
    experiment = read_experiment(path, path)
    assert_clean(experiment.recording)
    assert experiment.dt == 60


def test_a_workbook_names_the_sheet_row_and_column(tmp_path):
    with pytest.raises(InputError, match=r"sheet 'Run 1', row 7, column 'pump.x2': '#DIV/0!'"):
        read_log(workbook(tmp_path / "rig.xlsx", damage="#DIV/0!"), EDGES)


def test_two_sheets_with_logs_need_a_choice(tmp_path):
    path = workbook(tmp_path / "rig.xlsx", runs=("A", "B"))
    with pytest.raises(InputError, match="the sheets 'A', 'B'"):
        read_log(path, EDGES)
    assert_clean(read_log(path, EDGES, describe={"sheets": "b"}))
    both = read_log(path, EDGES, describe={"sheets": ["A", "B"]})
    assert transitions(both, 0) == 2 * list(range(ROWS - 1))


def test_other_archives_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match=r"not \.xlsx or \.npz"):
        read_log(tmp_path / "log.ods", EDGES)


def structure(names, times=TIME["t"] / 10, labelled=True):
    """Simulink's Structure with Time."""
    signals = [{"values": VECTORS[n], "label": f"<{n}>" if labelled else "wire"} for n in names]
    return {"time": times, "signals": signals if signals[1:] else signals[0], "blockName": "Scope"}


@pytest.mark.parametrize("name", ["log.mat", "log73.mat"])
def test_simulink_structures(tmp_path, name):
    path, signals = tmp_path / name, list(VECTORS)[1:]
    for variables in (
        {"ScopeData": structure(signals)},
        {"first": structure(signals[:4]), "second": structure(signals[4:])},
        {signal: structure([signal], labelled=False) for signal in signals},
    ):
        SAVERS[name](path, variables)
        experiment = read_experiment(path, EDGES)
        assert_clean(experiment.recording)
        assert experiment.dt == pytest.approx(0.1)
    late = structure(signals[4:], (TIME["t"] + 1) / 10)
    SAVERS[name](path, {"first": structure(signals[:4]), "second": late})
    with pytest.raises(InputError, match="times of their own"):
        read_log(path, EDGES)
    SAVERS[name](path, {"ScopeData": structure([*signals, "tank_x2"])})
    with pytest.raises(InputError, match="both hold 'tank_x2'"):
        read_log(path, EDGES)


UNREADABLE = {
    "cube": np.ones((2, 2, ROWS)),
    "matrix": np.ones((ROWS, 2)),
    "empty": np.ones((0, 0)),
    "sparse": scipy.sparse.csc_array(np.ones((ROWS, 1))),
    "struct": {"Data": np.ones(ROWS)},
    "struct array": [{"Data": np.ones(ROWS)}] * 2,
    "cells": np.fromiter([np.ones(ROWS), np.ones(2)], object),
}


@pytest.mark.parametrize("kind", UNREADABLE)
def test_a_state_that_cannot_be_read_is_an_error_by_name(tmp_path, kind):
    save_mat5(tmp_path / "log.mat", VECTORS | {"tank_x2": UNREADABLE[kind]})
    with pytest.raises(InputError, match=r"'tank_x2' (is|has)"):
        read_log(tmp_path / "log.mat", EDGES)
    described = {"units": {"tank": {"x": "tank_x2", "u": "tank_u1"}}}
    with pytest.raises(InputError, match=r"'tank_x2' (is|has)"):
        read_log(tmp_path / "log.mat", describe=described)
    save_mat5(tmp_path / "log.mat", VECTORS | {"settings": UNREADABLE[kind]})
    assert_clean(read_log(tmp_path / "log.mat", EDGES))


def test_a_state_that_is_a_matlab_object_is_an_error_by_name(tmp_path):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    save_mat5(tmp_path / "handle.mat", {"h": np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4").T})
    texts = b"".join(element(1, text) for text in (b"tank_x3", b"MCOS", b"timeseries"))
    handle = (tmp_path / "handle.mat").read_bytes()[128:]
    save_mat5(tmp_path / "log.mat", VECTORS)
    with (tmp_path / "log.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("=II", 17, 0)) + texts + handle))
    save_mat73(tmp_path / "log73.mat", VECTORS | {"tank_x3": np.ones(6)})
    with h5py.File(tmp_path / "log73.mat", "r+") as file:
        file["tank_x3"].attrs["MATLAB_object_decode"] = 3
    for name in ("log.mat", "log73.mat"):
        with pytest.raises(InputError, match="'tank_x3' is not a plain array"):
            read_log(tmp_path / name, EDGES)


def test_old_matlab_files(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", VECTORS, format="4")
    save_mat73(tmp_path / "v70.mat", VECTORS)
    with (tmp_path / "v70.mat").open("r+b") as file:
        file.write(b"MATLAB 7.0")
    for name in ("v4.mat", "v70.mat"):
        assert_clean(read_log(tmp_path / name, EDGES))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_saves(tmp_path):
    save_mat5(tmp_path / "log.mat", VECTORS)
    saves = "".join(
        f"save -{way} {way}.mat;" for way in ("v4", "v6", "v7", "text", "binary", "hdf5")
    )
    command = ["octave", "--no-gui", "--norc", "--eval", f"load log.mat; {saves}"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    for way in ("v4", "v6", "v7"):
        assert_clean(read_log(tmp_path / f"{way}.mat", EDGES))
    for way in ("text", "binary", "hdf5"):
        with pytest.raises(InputError, match="save -v7"):
            read_log(tmp_path / f"{way}.mat", EDGES)


@pytest.mark.parametrize("name", [*SAVERS, "log.parquet", "log.xlsx", "frame", "arrays"])
def test_every_format_warns_if_it_finds_no_time(tmp_path, name):
    arrays = {"wall_clock" if title == "t" else title: a for title, a in VECTORS.items()}
    source = {"frame": pd.DataFrame(arrays), "arrays": arrays}.get(name, tmp_path / name)
    if name in SAVERS:
        SAVERS[name](source, arrays)
    elif name.startswith("log."):
        frame = pd.DataFrame(arrays)
        (frame.to_excel if name == "log.xlsx" else frame.to_parquet)(source)
    with pytest.warns(LogWarning, match="no time column.*if 'wall_clock' holds it"):
        assert_clean(read_log(source, EDGES))


def test_simulinks_tout_shows_a_gap_unless_it_has_other_steps():
    arrays = {"tout" if name == "t" else name: np.delete(a, 5) for name, a in VECTORS.items()}
    with pytest.warns(LogWarning, match="column 'tout': a gap in time"):
        assert transitions(read_log(arrays, EDGES), 0) == [0, 1, 2, 3, 6, 7, 8, 9, 10]
    with pytest.warns(LogWarning, match="'tout' has 50 values for 11 samples"):
        read_log(arrays | {"tout": np.arange(50)}, EDGES)


@pytest.mark.parametrize("period", [1.25e-3, 5e-4])
@pytest.mark.parametrize(
    ("start", "form"),
    [(45000.6, "yyyy-mm-dd hh:mm:ss.000"), (1 - 3e-8, "hh:mm:ss.000"), (0, "[h]:mm:ss.000")],
)
def test_a_workbook_keeps_times_below_a_millisecond(tmp_path, period, start, form):
    book = openpyxl.Workbook()
    book.active.append(list(columns()))
    for t, *row in zip(*columns().values(), strict=True):
        book.active.append([start + t * period / 86400, *row])
        book.active.cell(int(t) + 2, 1).number_format = form
    book.save(tmp_path / "log.xlsx")
    experiment = read_experiment(tmp_path / "log.xlsx", EDGES)
    assert_clean(experiment.recording)
    assert experiment.dt == pytest.approx(period, rel=1e-4)


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY"])
def test_parquet_decodes_only_what_is_needed_and_within_a_limit(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(limits, "TEXT_BYTES", limits.TEXT_BYTES._replace(most=5000))
    path, text = tmp_path / "log.parquet", ["1" * 1000] * ROWS

    def save(title):
        options = {"use_dictionary": False, "column_encoding": {title: encoding}}
        pq.write_table(pa.table(columns() | {title: text}), path, **(options if encoding else {}))

    save("note")
    assert_clean(read_log(path, EDGES))
    save("tank.x2")
    with pytest.raises(InputError, match=r"'tank\.x2', has at least .* bytes of text"):
        read_log(path, EDGES)


def test_parquet_layouts(tmp_path):
    path, frame = tmp_path / "log.parquet", dated_frame()
    levels = frame.set_axis(pd.MultiIndex.from_tuples(n.split(".") for n in frame), axis=1)
    stamps = frame.assign(Zeitpunkt=frame.index.astype(str)).reset_index(drop=True)
    for source in (levels, stamps, frame.rename_axis("when").reset_index(), frame.astype(str)):
        source.to_parquet(path)
        experiment = read_experiment(path, EDGES)
        assert_clean(experiment.recording)
        assert experiment.dt == 2
    frame.assign(**{"tank.x3": [[1.0, 2.0]] * ROWS}).to_parquet(path)
    with pytest.raises(InputError, match=r"'tank\.x3' holds list"):
        read_log(path, EDGES)
    pd.DataFrame(EDGES, columns=["from", "to"]).to_parquet(path)
    assert_clean(read_log(frame, path))
