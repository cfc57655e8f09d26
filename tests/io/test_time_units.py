"""The unit of a time column: from its header, its size, its cells, or the user."""

import numpy as np
import pandas as pd
import pytest

from ddjax import stack
from ddjax.errors import InputError
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.io.tables.table import LogWarning
from ddjax.synthesis.keywords import specify

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

ROWS = np.arange(120)
X, U = np.random.default_rng(0).normal(size=(2, len(ROWS))).round(4)
UNIX = 1_700_000_000


@pytest.fixture
def saved(tmp_path):
    def save(title, stamps, under="", x=X):
        rows = "".join(f'"{t}",{x},{u}\n' for t, x, u in zip(stamps, x, U, strict=False))
        title = f'"{title}"' if "," in title else title
        (tmp_path / "log.csv").write_text(f"{title},p.x1,p.u1\n{under}{rows}", "utf-8")
        return tmp_path / "log.csv"

    return save


def period(log, **keywords):
    """In continuous time, a unit that is only assumed gets a warning."""
    recording = read_log(log, continuous=True, **keywords)
    np.testing.assert_array_equal(recording.x[:, 0, 0], X)
    return float(recording.dt)


TITLES = {
    1: "Time (s)|time_s|Time [sec]|t/s|Seconds|Zeit in s|seconds_elapsed|Time (s since start)",
    1e-3: "Time ms|Time (milliseconds)|TimeMS|timeMs|time_boot_ms|millis|millis()|Time, ms|t_ms|"
    "Time(mS)|TimemS|ms_since_boot|elapsedMillis|uptime_ms|Time [msec]|Time in ms|Время, мс|"
    "Time (Unix ms)|time milli seconds|Zeit [Millisekunden]|Time {ms}|Time (milli-seconds)",
    1e-6: "TimeUS|TIMEUS|TimeuS|time_usec|Time (µs)|Time [μs]|micros|timestamp_us|Time / uSec",
    1e-9: "#timestamp [ns]|time_ns|Time (nanoseconds)",
    1e-2: "Time (10 ms)|time_10ms|Time [x10ms]|Time (0.01s)|t (1e-2 s)",
    60: "Time (min)|time_minutes|Minutes",
    3600: "Time [h]|Time (hours)|time_hr",
    86400: "Time (d)|time_days",
}


@pytest.mark.parametrize(
    ("title", "unit"), [(title, unit) for unit, own in TITLES.items() for title in own.split("|")]
)
def test_a_title_states_the_unit(saved, title, unit):
    log = saved(title, 4 * ROWS)
    assert period(log) == period(log, describe={"time": title}) == pytest.approx(4 * unit)


@pytest.mark.parametrize(
    ("title", "unit"),
    [("TotalMilliseconds", 1e-3), ("time_usec_raw", 1e-6), ("loopMicros", 1e-6), ("tNs", 1e-9)],
)
def test_any_word_of_a_chosen_column_states_the_unit(saved, title, unit):
    assert period(saved(title, ROWS), describe={"time": title}) == pytest.approx(unit)


@pytest.mark.parametrize("row", ["ms,V,A", "(ms),(V),(A)", "[Milliseconds],V,A", "# ms,V,A"])
def test_the_row_under_the_title_states_the_unit(saved, row):
    with pytest.warns(LogWarning, match="taken as a header"):
        assert read_log(saved("Time", ROWS, f"{row}\n")).dt == pytest.approx(1e-3)


@pytest.mark.parametrize("title", ["Time (ticks)", "Time (m)", "time 1/10 s", "Time (10^-3 s)"])
def test_an_unknown_unit_gives_no_period(saved, title):
    assert read_log(saved(title, ROWS), describe={"time": title}).dt is None


@pytest.mark.parametrize("title", ["t", "Time", "times", "timestamps", "Time (UTC)", "%time"])
def test_seconds_that_nothing_states_get_a_warning_where_they_matter(saved, title):
    log = saved(title, 2 * ROWS)
    assert read_log(log, describe={"time": title}).dt == 2
    with pytest.warns(LogWarning, match="read as seconds.*`time_unit`"):
        assert period(log) == 2


@pytest.mark.parametrize("title", ["h", "Ts", "t_out", "T_out", "Tmin", "t_d", "min_time", "ms"])
def test_a_like_name_is_no_time(saved, title):
    with pytest.warns(LogWarning, match="no time column"):
        assert read_log(saved(title, ROWS % 7 if title == "ms" else ROWS)).dt is None


@pytest.mark.parametrize(
    ("first", "step", "seconds"),
    [
        (UNIX, 2, 2),
        (UNIX * 10**3, 10_000, 10),
        (UNIX * 10**3, 900_000, 900),
        (UNIX * 10**6 + 1, 25, 25e-6),
        (UNIX * 10**9 + 123_456_789, 2500, 2.5e-6),
        ((UNIX + 11_644_473_600) * 10**7, 3, 3e-7),
        ((UNIX + 62_135_596_800) * 10**7, 10**4, 1e-3),
    ],
)
def test_stamps_are_told_by_their_size_and_keep_every_digit(saved, tmp_path, first, step, seconds):
    arrays = {"time": first + step * ROWS, "p.x1": X, "p.u1": U}
    pd.DataFrame(arrays).to_parquet(tmp_path / "log.parquet")
    for log in saved("time", arrays["time"]), arrays, tmp_path / "log.parquet":
        assert period(log) == pytest.approx(seconds, rel=1e-12)


@pytest.mark.parametrize(("row", "stray"), [(0, 0), (-1, UNIX * 10**6)])
def test_a_stray_stamp_does_not_hide_the_size_of_the_others(saved, row, stray):
    stamps = UNIX * 1000 + 500 * ROWS
    stamps[row] = stray
    with pytest.warns(LogWarning, match="a gap in time"):
        assert read_log(saved("time", stamps)).dt == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("form", "seconds"),
    [("%Y%m%d", 86400), ("%Y%m%d%H", 3600), ("%Y%m%d%H%M", 1800), ("%Y%m%d%H%M%S", 5)],
)
def test_dates_that_are_written_as_one_number(saved, form, seconds):
    dates = pd.date_range("2024-02-27", periods=len(ROWS), freq=f"{seconds}s")
    assert period(saved("time", dates.strftime(form))) == seconds


def test_unix_seconds_keep_their_nanoseconds(saved):
    stamps = (f"{UNIX}.{250 * k:09}" for k in ROWS)
    assert period(saved("time", stamps)) == pytest.approx(250e-9, rel=1e-12)


def test_a_size_that_may_mislead_is_not_trusted(saved):
    since_boot = 1_200_000_000 + 4000 * ROWS
    with pytest.warns(LogWarning, match="nothing settles the unit.*Unix time in s"):
        period(saved("timestamp", since_boot))
    assert period(saved("TimeUS", since_boot)) == pytest.approx(4e-3)
    with pytest.warns(LogWarning, match="although the header says 's'"):
        assert period(saved("Time (s)", UNIX * 1000 + 500 * ROWS)) == 0.5


def test_the_doubt_waits_for_a_law_that_depends_on_the_period(saved):
    assumed, stated = read_log(saved("t", ROWS)), read_log(saved("t (s)", ROWS))
    specify(assumed, 1e-4)
    specify(stated, 1e-4, integral=True)
    assert stack([assumed, stated]).batch_shape == (2,)
    for options in {"integral": True}, {"decay": 0.1}:
        with pytest.warns(LogWarning, match="so it was read as seconds"):
            specify(assumed, 1e-4, **options)


def test_the_user_states_the_unit(saved):
    log, described = saved("t", ROWS), {"format": 3, "time_unit": "us"}
    assert period(log, time_unit="ms") == pytest.approx(1e-3)
    assert period(log, describe=described) == pytest.approx(1e-6)
    with pytest.warns(LogWarning, match="`time_unit` replaces `time_unit` in the description"):
        assert period(log, describe=described, time_unit="min") == 60
    assert period(saved("k", ROWS), time_unit="20ms") == pytest.approx(0.02)
    assert period(saved("t", 45000.5 + ROWS / 1440), time_unit="d") == pytest.approx(60)
    with pytest.warns(LogWarning, match="in ms as the header says, is read in seconds instead"):
        assert period(saved("t_ms", ROWS), time_unit="s") == pytest.approx(1)
    with pytest.warns(LogWarning, match="needs no unit"):
        assert period(saved("t", (f"{k} sec" for k in ROWS)), time_unit="ms") == 1
    for wrong in ({"time_unit": "m"}, {"time_unit": "0ms"}, {"describe": {"time_unit": 1}}):
        with pytest.raises(InputError, match=r"time_unit.* must be s, ms"):
            read_log(log, **wrong)


def test_a_signals_own_times_share_the_stated_unit():
    log = {"t": ROWS, "p_t": 1.0 * ROWS, "p.x1": X, "p.u1": U}
    assert period(log, time_unit="ms") == pytest.approx(1e-3)


def test_durations_need_no_unit():
    log = {"t": ROWS * np.timedelta64(2500, "ns"), "p.x1": X, "p.u1": U}
    assert period(log) == period(pd.DataFrame(log)) == pytest.approx(2.5e-6)


def quarters(form):
    """Each quarter of an hour by its end, so that a day ends at 24:00."""
    return [form.format(d=1 + k // 96, h=(k % 96 + 1) // 4, m=(k + 1) % 4 * 15) for k in ROWS]


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        ([f"{k / 100:g} sec" for k in ROWS], 0.01),
        ([f"{k / 4:g} min".replace(".", ",") for k in ROWS], 15),
        ([f"{10 * k}ms" if k < 100 else f"{k / 100}s" for k in ROWS], 0.01),
        (quarters("2017-01-{d:02}T{h:02}:{m:02}:00"), 900),
        (quarters(" 01/{d:02}  {h:02}:{m:02}:00"), 900),
        (quarters("{d:02}.03.2024 {h:02}:{m:02}"), 900),
        ([f"2024-01-01T10:00:00.{2500 * k:09}+01:00" for k in ROWS], 2.5e-6),
        ([f"13/01/2024 10:00:00,{125 * k:09}" for k in ROWS], 125e-9),
    ],
)
def test_times_that_are_spelt_out(saved, stamps, seconds):
    assert period(saved("Date/Time", stamps)) == pytest.approx(seconds, rel=1e-12)


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        ([f"{1 + 4e-6 * k:g}" for k in ROWS], 4e-6),
        ([f"{0.9998 + 4e-6 * k:g}" for k in ROWS], 4e-6),
        ([f"{-1.0002 + 12e-6 * k:.5e}" for k in ROWS], 12e-6),
        ([f"{k / 400:.3f}" for k in ROWS], 1 / 400),
        ([f"{k / 3000:.3f}" for k in ROWS], 1 / 3000),
        ([f"2024-01-01 10:00:{(k + 3) // 10:02}" for k in ROWS], 0.1),
        ([f"2024-01-01 10:{k // 6:02}" for k in ROWS], 10),
    ],
)
def test_times_with_too_few_digits(saved, stamps, seconds):
    with pytest.warns(LogWarning, match="too few digits"):
        assert period(saved("Time (s)", stamps)) == pytest.approx(seconds, rel=1e-12)


def test_rounding_explains_neither_a_dropout_nor_a_breakpoint(saved):
    with pytest.raises(InputError, match="time steps back or stands still"):
        read_log(saved("t", (f"{1 + 4e-6 * k:g}" for k in np.delete(ROWS, [60, 61]))))
    with pytest.warns(LogWarning, match="a gap in time"), pytest.warns(match="could also be"):
        assert read_log(saved("t", ROWS[ROWS % 10 != 9])).dt == 1
    twice = np.sort(np.append(ROWS[:100], ROWS[5:100:10]))
    log = saved("t_ms", twice, x=X[twice])
    assert read_experiment(log, continuous=True).dt == pytest.approx(1e-3)
