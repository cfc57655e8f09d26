import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.logs.columns import find_units, header_request
from ddjax.io.logs.description import Description
from ddjax.io.logs.reading import read_experiment
from ddjax.io.logs.runs import read_run
from ddjax.io.tables.formats import read_table
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, ROWS, VALUES, as_csv, assert_clean, cells, columns

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

HEADER, *BODY = (row[1:] for row in cells())
STEPS = np.arange(ROWS)


@pytest.fixture
def read(tmp_path):
    def read(*extra, rows=None, delimiter=",", **describe):
        """The sample log behind the extra columns, each a title and its cells."""
        rows = rows or [HEADER, *BODY]
        for title, values in reversed(extra):
            rows = [[str(cell), *row] for cell, row in zip([title, *values], rows, strict=True)]
        (tmp_path / "log.csv").write_text(as_csv(rows, delimiter))
        experiment = read_experiment(tmp_path / "log.csv", EDGES, describe=describe)
        assert_clean(experiment.recording)
        return experiment.dt

    return read


def clock(form, start, step=1):
    return [
        form.format(h=t // 3600 % 24, m=t // 60 % 60, s=t % 60, H=t // 3600, M=t // 60)
        for t in (start + step * STEPS).tolist()
    ]


@pytest.mark.parametrize(
    ("title", "stamps", "period"),
    [
        ("time", clock("{m:02}:{s:02}.0", 310), 1),
        ("time", clock("{m:02}:{s:02}.0", 3595), 1),
        ("time", clock("{M}:{s:02}.5", 5995), 1),
        ("time", clock("{h:02}:{m:02}:{s:02}", 86394), 1),
        ("time", clock("{H}:{m:02}:{s:02}", 86394), 1),
        ("time", clock("0 days {h:02}:{m:02}:{s:02}", 0, 2), 2),
        (
            "time",
            [f"11:59:5{s} PM" for s in range(4, 10)] + [f"12:00:0{s} AM" for s in range(6)],
            1,
        ),
        ("time", [f"12:00:00.{125 * t:09}" for t in STEPS], 125e-9),
        ("Time (hh:mm:ss)", clock("{h:02}:{m:02}:{s:02}", 0), 1),
        ("Time (hh:mm)", clock("{h:02}:{m:02}", 86100, 60), 60),
        ("Time (mm:ss)", clock("{m:02}:{s:02}", 310), 1),
        ("X_Value", STEPS / 4, 0.25),
        ("Elapsed Time (ms)", STEPS, 1e-3),
        ("pump_time_ms", STEPS, 1e-3),
    ],
)
def test_the_period_is_in_seconds(read, title, stamps, period):
    assert read((title, stamps)) == pytest.approx(period, rel=1e-12)


@pytest.mark.parametrize(("start", "form", "period"), [(310, "hh:mm", 60), (1810, "mm:ss", 1)])
def test_a_clock_with_two_fields_is_read_on_a_stated_assumption(read, start, form, period):
    with pytest.warns(LogWarning, match=f"is taken as {form}"):
        assert read(("time", clock("{m:02}:{s:02}", start))) == period


def test_a_clock_that_steps_back_a_little_has_not_passed_midnight(read):
    with pytest.raises(InputError, match="row 8, column 'time': time steps back"):
        read(("time", 2 * clock("{h}:{m:02}:{s:02}", 86000)[:6]))


@pytest.mark.parametrize(
    ("title", "unit", "period"),
    [("X", "Sequence", 2e-3), ("x-axis", "second", 1), ("t", "ms", 1e-3), ("t", "-", 1)],
)
def test_an_oscilloscopes_second_row_tells_the_time(read, title, unit, period):
    rows = [[*HEADER, "Start", "Increment"], ["Volt"] * 15 + ["-1.0e-02", "2.0e-03"]]
    rows += ([*row, ""] for row in BODY)
    with pytest.warns(LogWarning, match="row 2 holds no number for a signal"):
        assert read((title, [unit, *STEPS]), rows=rows) == pytest.approx(period)


def test_a_spreadsheets_days_are_not_taken_for_seconds(read):
    with pytest.warns(LogWarning, match="a spreadsheet's days"):
        assert read(("time", 45000.5 + STEPS / 86400)) is None
    assert read(("time", 45000.5 + STEPS / 8)) == 0.125


def test_a_repeated_row_is_dropped(read):
    with pytest.warns(LogWarning, match="row 14 repeats the row above"):
        assert read(("t", [*STEPS, STEPS[-1]]), rows=[HEADER, *BODY, BODY[-1]]) == 1


@pytest.mark.parametrize("describe", [{}, {"time": "time"}])
def test_identical_time_columns_are_one(read, describe):
    assert read(("time", STEPS), ("time", 1.0 * STEPS), delimiter=" ", **describe) == 1


@pytest.mark.parametrize(
    "title", ["time", "time.1", "tank_t", "t_tank", "tank.x2.Time", "Time tank"]
)
def test_signals_with_times_of_their_own_are_not_aligned_in_silence(read, title):
    assert read(("time", STEPS), (title, STEPS)) == 1
    with pytest.warns(LogWarning, match="taken as sampled at once"):
        read(("time", STEPS), (title, STEPS + 0.1))
    for other in (STEPS + 1, 2 * STEPS):
        with pytest.raises(InputError, match=f"column '{title}'.*times of their own"):
            read(("time", STEPS), (title, other))


def test_dates_of_their_own_are_compared_too(read):
    early, late = (clock("2024-03-01 {h:02}:{m:02}:{s:02}", start) for start in (0, 1))
    assert read(("t", STEPS), ("pump.time", early), ("tank.time", early)) == 1
    with pytest.raises(InputError, match="times of their own"):
        read(("t", STEPS), ("pump.time", early), ("tank.time", late))
    with pytest.warns(LogWarning, match="taken as sampled at once"):
        read(("pump.time", early), ("tank.time", late), time="pump.time")


@pytest.mark.parametrize("title", ["T", "Tout", "tank.T", "T1", "cpu_time"])
def test_a_rising_temperature_is_not_a_time(read, title):
    assert read((title, 20 + STEPS**2), ("tout", STEPS / 2)) == 0.5


def test_a_run_keeps_uneven_times_as_they_are():
    times = np.cumsum(np.random.default_rng(0).exponential(size=ROWS))
    log = {"time_ms" if name == "t" else name: a for name, a in (columns() | {"t": times}).items()}
    table = read_table(log, header_request(Description(), [], None))
    run = read_run(table, list(find_units(table, Description()).values()), "xu", None)
    np.testing.assert_allclose(run.times.elapsed + run.times.start, times / 1000, rtol=1e-14)
    np.testing.assert_array_equal(run.signals["x"], VALUES[..., :2])
