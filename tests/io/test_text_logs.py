import csv
import datetime
import re
import warnings

import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, NAMES, ROWS, VALUES, as_csv, assert_clean, cells, transitions

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

CLEAN = as_csv(cells())
HEADER, *BODY = cells()
COMMAS = [HEADER, *([cell.replace(".", ",") for cell in row] for row in BODY)]
ALL = list(range(ROWS - 1))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        content = as_csv(content) if isinstance(content, list) else content
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def changed(row, column, text, rows=None):
    """The table with one cell replaced. Rows count from 1, as in messages."""
    rows = [list(row) for row in rows or cells()]
    rows[row - 1][HEADER.index(column)] = text
    return rows


def timed(stamps, title="t"):
    return [[title, *HEADER[1:]], *([t, *row[1:]] for t, row in zip(stamps, BODY, strict=True))]


AS_SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": as_csv(cells(), end=end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    **{f"delimiter {mark!r}": as_csv(cells(), mark) for mark in ("\t", ";", "|", "   ", " , ")},
    "decimal commas": as_csv(COMMAS, ";"),
    "decimal commas with tabs": as_csv(COMMAS, "\t"),
    "quoted decimal commas": [[f'"{cell}" ' for cell in row] for row in COMMAS],
    "separator hint": "sep=;\n" + as_csv(COMMAS, ";"),
    "capitals and spaces": [[f" {name.upper().replace('.', ' . ')} " for name in HEADER], *BODY],
    "physical units": [["Time (s)", *(f"{name} [V]" for name in HEADER[1:])], *BODY],
    "title": 'Rig 4; run 2, pump.x1 in V\n"Operator: A, B"\n\n' + CLEAN,
    "savetxt header": "# " + as_csv(cells(), " "),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n", 3) + "\n\n",
    "comment": CLEAN.replace("\n3.", "\n# valve opened\n3."),
    "extra columns": [["", "note", "max", *HEADER], *(["1", "a b", "?", *row] for row in BODY)],
    "a temperature T": [["T", "time [days]", *HEADER[1:]], *(["21", *row] for row in BODY)],
    "typographic minus": CLEAN.replace("-", "−"),
    "Fortran": [HEADER, *([f"{cell}D+00" for cell in row] for row in BODY)],
    "units between spaces": as_csv([["Time (s)", *HEADER[1:-1], "valve.y1 [deg C]"], *BODY], " "),
    "comments left out": [[*HEADER, "Comment"], [*BODY[0], "start"], *BODY[1:]],
    "notes left out": [[*HEADER, "Notiz"], [*BODY[0], "start"], *BODY[1:]],
    "indices from 1": [[re.sub(r"(\d)", r"[\1]", name) for name in HEADER], *BODY],
    "indices from 0": [[re.sub(r"\d", lambda d: f"[{int(d[0]) - 1}]", n) for n in HEADER], *BODY],
    "MATLAB's indices": as_csv([[re.sub(r"(\d)", r"(:,\1) [V]", n) for n in HEADER], *BODY], "\t"),
    "last inputs absent": changed(ROWS + 1, "tank.u1", ""),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(saved, form):
    assert_clean(read_log(saved(AS_SAVED[form]), EDGES))


def test_columns_may_come_in_any_order(saved):
    order = [1, 6, 11, 15, 14, 13, 12, 10, 9, 8, 7, 5, 4, 3, 2, 0]
    assert_clean(read_log(saved([[row[i] for i in order] for row in cells()]), EDGES))


SCRIPTS = [
    (("Küche", "Büro", "Café"), "cp1252"),
    (("Котёл", "Насос", "Задвижка"), "cp1251"),
    (("ポンプ", "タンク", "表示弁"), "cp932"),
    (("Łódź", "Żywiec", "Kraków"), "cp1250"),
    (("水泵", "水箱", "阀门"), "gbk"),
]


@pytest.mark.parametrize(("names", "page"), SCRIPTS)
def test_a_code_page_is_told_from_the_names_in_the_edge_list(saved, tmp_path, names, page):
    edges = tmp_path / "edges.csv"
    edges.write_text(as_csv([names[:2], names[1:]]), "utf-8")
    assert_clean(read_log(saved(as_csv(cells(names)).encode(page)), edges), names)


@pytest.mark.parametrize(("names", "page"), SCRIPTS)
def test_a_guessed_code_page_is_reported_and_can_be_stated(saved, tmp_path, names, page):
    log, edges = saved(as_csv(cells(names)).encode(page)), tmp_path / "edges.csv"
    edges.write_text(as_csv([names[:2], names[1:]]), page)
    with pytest.warns(LogWarning, match="not Unicode"):
        guessed = read_log(log, edges)
    assert_clean(guessed, names if page in ("cp1252", "cp1251", "cp932") else guessed.names)
    assert_clean(read_log(log, edges, describe={"encoding": page}), names)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X"]
)
def test_dates_give_the_sampling_period_even_across_midnight(saved, form):
    start = datetime.datetime(2024, 2, 1, 23, 59, 50)
    stamps = [(start + datetime.timedelta(seconds=3 * t)).strftime(form) for t in range(ROWS)]
    experiment = read_experiment(saved(timed(stamps, "Zeitpunkt" if "." in form else "t")), EDGES)
    assert_clean(experiment.recording)
    assert experiment.dt == 3


def test_days_that_could_be_months_give_no_period(saved):
    experiment = read_experiment(saved(timed(f"{d:02}/02/2024" for d in range(1, 13))), EDGES)
    assert_clean(experiment.recording)
    assert experiment.dt is None


def test_a_date_and_a_time_in_two_columns(saved):
    rows = timed((f"{(22 + t) % 24:02}:00:00" for t in range(ROWS)), "Time")
    days = ["Date", *(f"2024-03-0{1 + (22 + t) // 24}" for t in range(ROWS))]
    log = saved([[day, *row] for day, row in zip(days, rows, strict=True)])
    assert read_experiment(log, EDGES).dt == 3600


def test_jitter_is_not_a_gap(saved):
    times = 3 * np.arange(ROWS) + np.random.default_rng(1).uniform(-0.15, 0.15, ROWS)
    experiment = read_experiment(saved(timed(map(str, 1000 * times), "time_ms")), EDGES)
    assert_clean(experiment.recording)
    assert experiment.dt == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("blank", ["", "NaN", "#N/A"])
def test_a_missing_state_drops_two_transitions_of_one_unit(saved, blank):
    with pytest.warns(LogWarning, match=r"log.csv, row 6, column 'tank.x2': a value is missing"):
        recording = read_log(saved(changed(6, "tank.x2", blank)), EDGES)
    assert transitions(recording, 1) == [t for t in ALL if t not in (3, 4)]
    assert transitions(recording, 0) == ALL


@pytest.mark.parametrize("lost", [[4], [1], [4, 5, 6], [2, 4, 6, 8]])
def test_no_transition_joins_across_lost_rows(saved, lost):
    with pytest.warns(LogWarning, match=rf"row {lost[0] + 2}, column 't': a gap in time"):
        rows = [row for t, row in enumerate(BODY) if t not in lost]
        recording = read_log(saved([HEADER, *rows]), EDGES)
    assert transitions(recording, 0) == [t for t in ALL if t not in lost and t + 1 not in lost]


def test_without_times_an_empty_row_is_a_break(saved):
    rows = [row[1:] for row in cells()]
    rows[5] = [""]
    with pytest.warns(LogWarning, match="no time column") as said:
        recording = read_log(saved(rows), EDGES)
    assert "row 6 is empty" in str(said[-1].message)
    assert transitions(recording, 2) == [t for t in ALL if t not in (3, 4)]


def test_a_last_row_that_was_cut_off_is_left_out(saved):
    with pytest.warns(LogWarning, match="row 13 has .* cells"):
        recording = read_log(saved(CLEAN[:-40]), EDGES)
    assert transitions(recording, 0) == ALL[:-1]


def test_a_row_of_physical_units_is_part_of_the_header(saved):
    with pytest.warns(LogWarning, match="row 2 holds no number"):
        assert_clean(read_log(saved([HEADER, ["s"] + ["V"] * 15, *BODY]), EDGES))


@pytest.mark.parametrize(
    ("rows", "first", "second", "values"),
    [
        (COMMAS, "1,234", "0,5", [1.234, 0.5]),
        (COMMAS, "1.234", "12.345,5", [1234, 12345.5]),
        (COMMAS, "1\u202f234,5", "2.000.000", [1234.5, 2e6]),
        (None, "1.234", "0.5", [1.234, 0.5]),
        (None, "1,234", "12,345.5", [1234, 12345.5]),
    ],
)
def test_other_cells_settle_a_mark_that_could_group_thousands(saved, rows, first, second, values):
    rows = changed(3, "pump.x1", second, changed(2, "pump.x1", first, rows))
    assert read_log(saved(as_csv(rows, ";")), EDGES).x[:2, 0, 0].tolist() == values


def without(column):
    return [
        [cell for name, cell in zip(HEADER, row, strict=True) if name != column] for row in cells()
    ]


WRONG = {
    "row 4, column 'tank.u1': 'off' is not a number": changed(4, "tank.u1", "off"),
    "row 4, column 'tank.u1': '10²' is not a number": changed(4, "tank.u1", "10²"),
    "row 4, column 'tank.u1': the value is infinite": changed(4, "tank.u1", "1e999"),
    "row 4, column 'tank.u1': the mark in '1.234' may separate decimals or thousands": as_csv(
        changed(4, "tank.u1", "1.234", COMMAS), ";"
    ),
    "row 7, column 't': time steps back": changed(7, "t", "2"),
    "row 8, column 't': time steps back or stands still": changed(8, "t", "5"),
    "row 3, column 't': 'soon' is not a time": timed(["2024-01-01"] + ["soon"] * (ROWS - 1)),
    "the signal 'tank.u1' is missing": without("tank.u1"),
    "the signal 'tank.x1' is missing": without("tank.x1"),
    "the signal 'tank.v1' is missing": without("tank.v1"),
    "columns 2 and 3 both hold 'PUMP.x1'": changed(1, "pump.x2", "PUMP.x1"),
    "transposed": [list(column) for column in zip(*cells(), strict=True)],
    "has no header with columns such as unit1.x1": BODY,
    "row 5 has 15 cells, but the header has 16": [*cells()[:4], BODY[3][1:], *BODY[4:]],
    "row 2 has 17 cells, but the header has 18; put quotes around a title with ' '": as_csv(
        [["run time", *HEADER[1:], "note"], *([*row, "21"] for row in BODY)], " "
    ),
    "row 2 has 17 cells, but the header has 18; put quotes around a title with ','": [
        ["Time, s", *HEADER[1:], "ambient"],
        *([*row, "21"] for row in BODY),
    ],
    "row 2 has 18 cells, but the header has 19": [
        ["Time, s", *HEADER[1:], "ambient", ""],
        *([*row, "21", ""] for row in BODY),
    ],
    "row 2 has 18 cells, but the header has 19; put": [
        ["Time, s", *HEADER[1:], "ambient", "note"],
        *([*row, "21", "fine"] for row in BODY),
    ],
    "row 3 has 16 cells, but the header has 17": [
        [*HEADER, "ambient"],
        *([*row[t == 1 :], "21"] for t, row in enumerate(BODY)),
    ],
    "'pump.x1', 'pump.x' name one channel": changed(1, "pump.x2", "pump.x"),
    "row 2 has 32 cells.*decimal commas": COMMAS,
    "row 4: .*quotes are unbalanced": changed(4, "tank.u1", '"1'),
    "row 5: a cell is too long": changed(5, "tank.u1", "1" * (csv.field_size_limit() + 1)),
    "column 'valve.y1' has no values": [HEADER, *([*row[:-1], ""] for row in BODY)],
    "needs at least two rows": [HEADER],
    "is empty": "\n\n",
    "is not text": b"\x01\x00\x00\x00" * 9 + b"\x07",
    "is a pickle": b"\x80\x04\x95\x05\x00",
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_file_gets_a_message_with_the_place_and_the_cause(saved, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read_log(saved(WRONG[message]), EDGES)


def test_units_of_unlike_sizes_are_padded_with_zeros(saved):
    recording = read_log(saved(without("tank.x2")), EDGES)
    assert recording.sizes == ((2, 1, 1), (1, 1, 1), (2, 1, 1))
    assert recording.names == NAMES
    np.testing.assert_array_equal(recording.x[:, 1], VALUES[:, 1, :2] * [1, 0])


@pytest.mark.parametrize("title", ["gps.x", "tank-x3", "tankx3", "tank.x3_raw", "x3", "tank.x3/V"])
def test_a_column_that_looks_like_a_signal_is_named(saved, title):
    with pytest.warns(LogWarning, match=f"no unit uses '{title}'"):
        assert_clean(read_log(saved([[*HEADER, title], *([*row, "1"] for row in BODY)]), EDGES))


def test_a_missing_value_comes_with_its_meaning_for_the_noise_bound(saved):
    with pytest.warns(LogWarning, match="on average over each unit's complete transitions"):
        read_log(saved(changed(6, "tank.u1", "")), EDGES)


@pytest.mark.parametrize("own_row", [False, True])
def test_runs_in_other_physical_units_are_not_joined(tmp_path, own_row):
    def run(name, measure):
        units = ["s", *(measure if title == "tank.y1" else "mV" for title in HEADER[1:])]
        titles = [f"{title} [{unit}]" for title, unit in zip(HEADER, units, strict=True)]
        (tmp_path / name).write_text(as_csv([*([HEADER, units] if own_row else [titles]), *BODY]))
        return str(tmp_path / name)

    warnings.filterwarnings("ignore", ".*holds no number")
    first, same, other = run("a.csv", "mV"), run("b.csv", "mV"), run("c.csv", "MV")
    assert transitions(read_log([first, same], EDGES), 1) == 2 * ALL
    message = r"c\.csv has tank\.y1 in 'MV', but .*a\.csv has it in 'mV'"
    with pytest.raises(InputError, match=message):
        read_log([first, same, other], EDGES)
    with pytest.raises(InputError, match=message):
        read_log(first, EDGES, describe={"coupling_logs": [other]})
