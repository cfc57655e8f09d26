import dataclasses

import numpy as np
import pandas as pd
import pytest

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.io.export.log import write_log
from ddjax.io.logs.reading import read_log
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, ROWS, VALUES, assert_clean, columns, network_arrays

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

OUTDOORS, DOOR = np.random.default_rng(1).normal(size=(2, ROWS)).round(4)
EXPECTED = np.stack([np.outer(OUTDOORS, [1, 1, 1]), np.outer(DOOR, [0, 1, 0])], axis=-1)


@pytest.mark.parametrize("form", ["dict", "csv", "parquet"])
def test_shared_columns_come_first_and_the_rest_is_padded(tmp_path, form):
    log = columns() | {"tank.d1": DOOR, "d1 [K]": OUTDOORS, "gps.d1": DOOR}
    if form != "dict":
        getattr(pd.DataFrame(log), f"to_{form}")(log := tmp_path / "log", index=False)
    recording = read_log(log, EDGES)
    assert_clean(recording)
    np.testing.assert_array_equal(recording.d, EXPECTED[:-1])


def test_a_whole_networks_array():
    log = network_arrays() | {"t": np.arange(ROWS), "d": EXPECTED}
    np.testing.assert_array_equal(read_log(log, [(0, 1), (1, 2)]).d, EXPECTED[:-1])


def test_a_description_names_them_or_rules_them_out():
    log = columns() | {"outdoors": OUTDOORS, "door": DOOR, "d1": DOOR}
    describe = {"d": "outdoors", "units": {"tank": {"d": ["door"]}}}
    np.testing.assert_array_equal(read_log(log, EDGES, describe=describe).d, EXPECTED[:-1])
    assert read_log(log, EDGES, describe={"d": []}).d is None
    with pytest.raises(InputError, match="no column 'wind'"):
        read_log(log, EDGES, describe={"d": "wind"})


@pytest.mark.parametrize(
    "cells",
    [["on"] * ROWS, [3.0] * ROWS, [1.0] + [""] * (ROWS - 1), [np.inf] * ROWS, VALUES[:, 1, 2] / 80],
    ids=["text", "constant", "sparse", "infinite", "duty cycle"],
)
def test_a_column_that_only_has_the_name_is_no_error(cells):
    with pytest.warns(LogWarning, match="not taken as a measured disturbance"):
        recording = read_log(pd.DataFrame(columns() | {"tank.d1": cells}), EDGES)
    assert recording.d is None
    assert_clean(recording)


def test_a_column_that_one_run_lacks_is_no_error():
    with pytest.warns(LogWarning, match="has no column 'd1'"):
        assert read_log([columns() | {"d1": DOOR}, columns()], EDGES).d is None


@pytest.mark.parametrize("dt", [5e-5, np.geomspace(1e-3, 2e-3, ROWS - 1)])
def test_a_written_log_keeps_its_times_disturbances_and_bounds(tmp_path, dt):
    line = Topology.from_edges(3, [(0, 1), (1, 2)])
    written = dataclasses.replace(
        read_log(columns(), EDGES), dt=dt, d=EXPECTED, weight_bounds=0.5 * line.occupied
    )
    write_log(written, tmp_path)
    back = read_log(tmp_path / "log.csv", tmp_path / "edges.csv", continuous=True, time_unit="s")
    assert_clean(back)
    for name in ("dt", "d", "weight_bounds"):
        np.testing.assert_allclose(getattr(back, name), getattr(written, name), rtol=1e-13)
