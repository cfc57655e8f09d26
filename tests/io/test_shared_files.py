"""Logs in the layouts of other programs, from the optional folder beside the checkout."""

import warnings

import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.logs import read_experiment

# Each log's period, the number of states of its first unit, and its warning.
EXPECTED = {
    "columns-shifted/log.txt": (0.1, 1, None),
    "indexed-names/log.csv": (0.1, 2, None),
    "lone-unit/log.csv": (0.1, 1, None),
    "mat-old-header/log.mat": (0.1, 1, None),
    "mat-old-header/v4.mat": (0.1, 1, None),
    "mat-state-dropped/log.mat": (0.1, 2, None),
    "mat-struct-array/log.mat": (0.1, 1, None),
    "midnight/log.csv": (1, 1, None),
    "minutes-seconds/log.csv": (1, 1, None),
    "repeated-row/log.csv": (0.1, 1, "repeats the row above"),
    "scope-second-row/log.csv": (0.1, 1, "taken as a header"),
    "time-ignored/log.mat": (0.1, 1, "a gap in time"),
}


@pytest.fixture
def files(shared):
    if not (shared / "files").is_dir():
        pytest.skip("the sample files are not beside this checkout")
    return shared / "files"


@pytest.mark.parametrize("name", EXPECTED)
def test_each_log_is_read_right(files, name):
    period, states, warning = EXPECTED[name]
    edges = (files / name).with_name("edges.csv")
    with warnings.catch_warnings(record=True, action="always") as said:
        experiment = read_experiment(files / name, edges if edges.exists() else None)
    assert [warning in str(entry.message) for entry in said] == [True] * bool(warning)
    recording = experiment.recording
    assert (experiment.dt, recording.unit_sizes[0].n) == (pytest.approx(period), states)
    np.testing.assert_array_equal(recording.u[:3, 0, 0], [-0.83, 0.6, -0.81])


def test_runs_in_other_units_are_refused(files):
    with pytest.raises(InputError, match=r"b\.u1 in 'mV'"):
        read_experiment(files / "runs-in-other-units/runs.toml")
