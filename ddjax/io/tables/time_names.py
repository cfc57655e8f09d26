"""What marks a column as a time, and what its header says about the unit."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ddjax.io.tables.numbers import MISSING
from ddjax.io.tables.table import TEXT, Table, key
from ddjax.io.tables.time_units import AMOUNT, SECONDS, seconds_in, without_origin

COUNTERS = ("k", "step", "sample", "index")
LIKELY = "likely"
"""Stands for the names that mark a time only if the column rises in every row."""
_PLAIN = ("time", "timestamp", "datetime", "t", "tout", "x_value", "elapsedtime", "simtime", "zeit")
# In order of trust: T may be a temperature, and a date may be the same in every row.
NAMES = (*_PLAIN, LIKELY, "T", "k", "step", "sample", "date", "index")
_LIKELY = re.compile(
    r"(unix|posix|epoch|utc|up|run|rel|relative|abs|absolute|system|simulation|sample|test)?"
    r"(times?|timestamps?)(unix|epoch|utc|boot|rel|relative|elapsed)?"
    r"|ts|stamp|epoch|unix|elapsed|clock|ticks?|lastchanged|temps|tiempo|tempo|время|时间|時間|"
)
_TIME_WORD = re.compile(r"t\d*|tout|(?i:.*(time|zeit|clock|elapsed|millis).*)")

_REMARK = re.compile(r"[(\[{<]([^()[\]{}<>]*)[)\]}>]")
_UNIT = "|".join(unit for unit in SECONDS if unit != "d")
_LONG_UNIT = "|".join(unit for unit in SECONDS if len(unit) > 1)
_PLACES = (
    # time_ms, Time, ms and t/10ms; then TimeUS; then seconds_elapsed
    rf"(?P<stem>.*?)(?<![^\W_])(?P<unit>(?:{AMOUNT})?(?:{_UNIT}|(?:mi|na)[a-z]+ sec[a-z]*))\W*",
    rf"(?P<stem>.*(?:time|stamp|zeit|elapsed|epoch|unix|ticks?|boot))(?:in)?(?P<unit>{_LONG_UNIT})",
    rf"(?!min)(?P<unit>{_LONG_UNIT})[_ ]?(?P<stem>elapsed|time|timestamp)",
)


class Title(NamedTuple):
    """A title in lower case, as what it names and the unit that it states, known or not."""

    stem: str
    unit: str


def split_title(title: str) -> Title:
    text = unicodedata.normalize("NFKC", title[:300]).casefold()
    remarks = [without_origin(remark) for remark in _REMARK.findall(text)]
    remarks = [r for r in remarks if r not in MISSING and not re.fullmatch(r"[\d,: ]*", r)]
    stem = re.split(r"[\W_](?:since|from|seit)[\W_]", _REMARK.sub(" ", text))[0].strip()
    unit = ""
    if match := next(filter(None, (re.fullmatch(place, stem) for place in _PLACES)), None):
        stem, unit = re.sub(r"[\W_]in[\W_]*$", "", match["stem"]), match["unit"]
        # In `time 1/10 s` the number may belong to the unit or to the name.
        if number := re.search(r"(?<![^\W_])\d+[\W_]+$", stem):
            unit = f"? {number[0]}{unit}"
    known = [remark for remark in remarks if seconds_in(remark)]
    return Title(
        re.sub(r"^[\W_]+|[\W_]+$", "", stem), next(filter(None, (*known, unit, *remarks)), "")
    )


def time_name(title: str) -> str | None:
    """Which of `NAMES` a title such as `Time (ms)` or `_time` is."""
    stem, unit = split_title(title)
    name = stem if stem in ("t_out", "t out", "x_value") else "".join(words(stem))
    is_capital = title.lstrip("_#% ").startswith("T")
    if is_capital and name in ("tout", "ts") and not title.isupper():  # temperatures
        return None
    if unit and not seconds_in(unit) and not re.search("time|zeit", name):
        return None
    if name in NAMES and name != LIKELY:
        return "T" if name == "t" and is_capital else name
    return LIKELY if _LIKELY.fullmatch(name) and (name or len(unit) > 1) else None


def looks_like_time(title: str) -> bool:
    """True also for the likes of `pump_t` and `cpu time`."""
    return any(map(_TIME_WORD.fullmatch, words(title))) or time_name(title) is not None


def words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", title[:300])


def holds_dates(cells: np.ndarray) -> bool:
    stamp = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}[T ]+\d{1,2}:\d\d"
    return cells.dtype.kind == "M" or re.match(stamp, first_text(cells[:3])) is not None


def first_text(cells: np.ndarray) -> str:
    if cells.dtype != TEXT:
        return ""
    return next((cell.strip() for cell in cells if cell.strip().lower() not in MISSING), "")


def stated_unit(table: Table, column: int) -> str:
    """The unit in the title or else in the row under it, or "" if neither has one."""
    below = table.subtitles[column].strip("()[] ") if column < len(table.subtitles) else ""
    if key(below) == "sequence":
        # An oscilloscope numbers its samples, and states their period under Increment.
        steps = (
            table.measure(i) for i, name in enumerate(table.header) if key(name) == "increment"
        )
        return f"{step} s" if (step := next(steps, "")) else below
    below = "" if key(below) in MISSING else without_origin(below)
    above = split_title(table.header[column]).unit
    unit = below if seconds_in(below) and not seconds_in(above) else above or below
    return unit or _unit_among_words(table.header[column])


def _unit_among_words(title: str) -> str:
    """For a column that is known to hold the time, such as `time_usec_raw` or `loopMicros`."""
    parts = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))
    units = [word for word in parts if len(word) > 1 and SECONDS.get(key(word), 1) < 1]
    # With a number, the word may tell of a step, as in `time_10_ms_grid`.
    return units[0] if len(units) == 1 and not any(map(str.isdecimal, parts)) else ""
