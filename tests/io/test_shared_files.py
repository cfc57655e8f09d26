"""Logs in the layouts of other programs, from the optional folder beside the checkout."""

import warnings

import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.designs.gains import read_gains
from ddjax.io.logs.reading import read_experiment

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


# Each log's description, period and warning.
TIMED = {
    "time-units/us.csv": ("us.toml", 36, None),
    "time-units/ms.csv": ("ms.toml", 36, None),
    "time-units/milliseconds.csv": (None, 36, None),
    "time-units/epoch-ms.csv": (None, 10, None),
    "time-units/epoch-ns.csv": (None, 1, None),
    "time-units/ros.csv": ("ros.toml", 0.01, None),
    "rounded-times/few-digits.csv": (None, 4e-6, "too few digits"),
    "rounded-times/nanoseconds.csv": (None, 2.5e-6, None),
    "overload/log.csv": (None, 0.5, "row 52"),
    "spelt-times/hour-24.csv": (None, 900, None),
    "spelt-times/sec.csv": (None, 0.01, None),
    "other-layouts/flux.csv": (None, 10, None),
    "other-layouts/long.csv": (None, 10, None),
}


@pytest.mark.parametrize("name", TIMED)
def test_each_period_is_read_right(files, name):
    describe, period, warning = TIMED[name]
    describe = describe and (files / name).with_name(describe)
    with warnings.catch_warnings(record=True, action="always") as said:
        recording = read_experiment(files / name, describe=describe).recording
    assert {warning in str(entry.message) for entry in said} == ({True} if warning else set())
    assert (recording.dt, recording.samples) == (pytest.approx(period, rel=1e-12), 119)
    np.testing.assert_array_equal(recording.u[:3, 0, 0], [0.9564, 0.883, 1.1739])


def test_the_other_layouts(files):
    def read(log, describe, **keywords):
        folder = files / "other-layouts"
        return read_experiment(folder / log, describe=folder / describe, **keywords).recording

    assert np.nansum(read("spice.raw", "spice.toml", continuous=True).dt) == pytest.approx(2e-3)
    with pytest.raises(InputError, match="never share a row"):
        read("sparse.csv", "sparse.toml")
    with pytest.raises(InputError, match=r"'R=1', 'R=2'.*say which step"):
        read("stepped.txt", "spice.toml")


@pytest.mark.parametrize(("name", "cause"), [("ki.json", "'Ki'"), ("format3.json", "format 3")])
def test_gains_that_are_not_understood_are_refused(files, name, cause):
    recording = read_experiment(files / "gains-keys/log.csv").recording
    with pytest.raises(InputError, match=cause):
        read_gains(files / "gains-keys" / name, recording)


def test_runs_in_other_units_are_refused(files):
    with pytest.raises(InputError, match=r"b\.u1 in 'mV'"):
        read_experiment(files / "runs-in-other-units/runs.toml")
