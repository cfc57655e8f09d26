"""What marks a column as a time, and which unit it counts in."""

import re

import numpy as np

from ddjax.io.tables.numbers import MISSING
from ddjax.io.tables.table import TEXT, Table, key

COUNTERS = ("k", "step", "sample", "index")
# In order of trust: T may be a temperature, and a date may be the same in every row.
NAMES = (
    *("time", "timestamp", "datetime", "t", "tout", "x_value", "elapsedtime", "simtime", "zeit"),
    *("T", "k", "step", "sample", "date", "index"),
)
SECONDS = dict.fromkeys(("s", "sec", "secs", "second", "seconds", "utc"), 1.0)
SECONDS |= {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_NAME = re.compile(rf"({'|'.join(NAMES)})(?:[_/(\[]({'|'.join(SECONDS)})?[)\]]?)?")
_OTHER_UNIT = re.compile(r"(time|timestamp)[(\[](.*)[)\]]")
_TIME_WORD = re.compile(r"t\d*|tout|(?i:.*(time|zeit|clock|elapsed|millis).*)")


def name_and_unit(title: str) -> tuple[str, str] | None:
    """For a title that is one of `NAMES`, such as `Time (ms)`."""
    match = _NAME.fullmatch(key(title)) or _OTHER_UNIT.fullmatch(key(title))
    if not match or (match[1] == "tout" and title.startswith("T")):  # an outlet's temperature
        return None
    return "T" if match[1] == "t" and title.startswith("T") else match[1], match[2] or ""


def looks_like_time(title: str) -> bool:
    """True also for the likes of `pump_t` and `cpu time`."""
    return name_and_unit(title) is not None or any(map(_TIME_WORD.fullmatch, words(title)))


def words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", title[:300])


def holds_dates(cells: np.ndarray) -> bool:
    stamp = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}[T ]+\d{1,2}:\d\d"
    return cells.dtype.kind == "M" or re.match(stamp, first_text(cells[:3])) is not None


def first_text(cells: np.ndarray) -> str:
    if cells.dtype != TEXT:
        return ""
    return next((cell.strip() for cell in cells if cell.strip().lower() not in MISSING), "")


def seconds_per_count(table: Table, column: int) -> float | None:
    """None for a count of samples, and for a unit that is not known."""
    title, measure = table.header[column], key(table.measure(column))
    if measure == "sequence":
        # An oscilloscope numbers its samples, and states their period under Increment.
        steps = (
            table.measure(i) for i, name in enumerate(table.header) if key(name) == "increment"
        )
        step = next(steps, "").replace(",", ".")
        return float(step) or None if re.fullmatch(r"\d+\.?\d*([eE][-+]?\d\d?)?", step) else None
    name, unit = name_and_unit(title) or ("", "")
    if not name and len(parts := words(key(title))) > 1 and parts[-1] in SECONDS:
        unit = parts[-1]
    unit = unit or ("s" if measure in MISSING else measure)
    return None if name in COUNTERS else SECONDS.get(unit)
