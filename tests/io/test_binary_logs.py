import datetime
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.io.experiment import read_experiment, read_log
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, NAMES, ROWS, assert_clean, columns, network_arrays, transitions

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")


def save_mat73(path, variables):
    """MATLAB's layout: HDF5 behind a 512-byte header, axes reversed, cells as references."""

    def store(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            return [store(struct, field, item) for field, item in value.items()]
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


SAVERS = {
    "log.npz": lambda path, variables: np.savez(path, **variables),
    "log.mat": scipy.io.savemat,
    "log73.mat": save_mat73,
}
NETWORK = network_arrays() | {"names": np.array(NAMES)}
MATRICES = {
    f"{name}_{s}": a[:, i] for s, a in network_arrays().items() for i, name in enumerate(NAMES)
}
LAYOUTS = {
    "vectors": columns(separator="_") | {"Ts": np.array([0.1])},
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
    SAVERS[name](tmp_path / name, {"run": units})
    assert_clean(read_log(tmp_path / name, EDGES))


def test_matlab_names_in_a_cell_array_and_edges_by_number(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, NETWORK | {"names": np.array(NAMES, object)})
    assert_clean(read_log(path, EDGES))
    scipy.io.savemat(path, network_arrays() | {"edges": np.array([[1.0, 2], [2, 3]])})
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
    with pytest.raises(InputError, match="transposed"):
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
