"""The raw files of SPICE simulators, in text or binary: ngspice, LTspice and their relatives."""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.table import Request, Table, chosen_step, listing, tidy, warn

_LONGEST_HEADER = 2**24


class _Plot(NamedTuple):
    """One analysis. Only a transient one has `columns`."""

    name: str
    variables: list[str]
    columns: list[np.ndarray]
    is_stepped: bool


def is_spice(head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf")
    marks = (rb"\nPlotname:", rb"\nNo\. Variables:", rb"\nVariables:")
    return text.startswith(b"Title:") and all(re.search(mark, text) for mark in marks)


def read_spice(source: str, content: bytes, request: Request) -> Table:
    plots = list(_plots(source, content))
    runs = [(plot, rows) for plot in plots if plot.columns for rows in _runs(plot)]
    if not runs:
        names = listing(plot.name for plot in plots)
        raise InputError(f"{source} holds no transient analysis with values, only {names}")
    plot, rows = runs[chosen_step(source, [""] * len(runs) * (len(runs) > 1), request.step)]
    columns = [cells[rows] for cells in plot.columns]
    numbers = 1 + np.arange(len(plot.columns[0]))[rows]
    return Table(source, plot.variables, columns, numbers, subtitles=["s"])


def _runs(plot: _Plot) -> list[slice]:
    """LTspice writes its steps one after the other, and starts the time anew."""
    starts = (1 + np.flatnonzero(np.diff(plot.columns[0]) < 0)).tolist() if plot.is_stepped else []
    return list(map(slice, [0, *starts], [*starts, None]))


def _plots(source: str, content: bytes) -> Iterator[_Plot]:
    # LTspice writes its text in UTF-16.
    encoding = "utf-16-le" if b"\0" in content[:4] else "utf-8"
    title, newline = "Title:".encode(encoding), "\n".encode(encoding)
    heading = re.compile(b"|".join(f"\n{w}:".encode(encoding) for w in ("Binary", "Values")))
    start = content.find(title)
    while start >= 0:
        if not (mark := heading.search(content, start, start + _LONGEST_HEADER)):
            raise ValueError("it has neither `Values:` nor `Binary:`")
        header = content[start : mark.start()].decode(encoding, "replace")
        start = content.index(newline, mark.end()) + len(newline)
        settings, listed = re.split(r"\nVariables:", header, maxsplit=1)
        about = dict(re.findall(r"(?m)^([^:\n]+):[ \t]*(.*?)\s*$", settings))
        variables = [tidy(line.split()[1]) for line in listed.splitlines() if line.strip()]
        if len(variables) != int(about["No. Variables"]):
            raise ValueError("it lists more or fewer variables than it announces")
        flags, points = about.get("Flags", "").lower().split(), int(about["No. Points"])
        is_ltspice = encoding != "utf-8" or bool(
            re.search("ltspice|linear tech", about.get("Command", "").lower())
        )
        is_transient = variables[0].lower() == "time" and "complex" not in flags
        if mark[0].replace(b"\0", b"") == b"\nBinary:":
            others = "<f4" if is_ltspice and "double" not in flags else "<f8"
            kinds = ["<f8"] + [others] * (len(variables) - 1)
            kinds = ["<c16"] * len(variables) if "complex" in flags else kinds
            size = sum(np.dtype(kind).itemsize for kind in kinds)
            # A simulator fills in the number of points when it ends.
            end = start + points * size if points > 0 else len(content)
            body = memoryview(content)[start:end]
            columns = _binary(source, body, kinds, points, flags) if is_transient else []
            start = content.find(title, end)
            if start < 0 and len(content) - end >= size:
                raise ValueError("it has more values than it announces")
        else:
            end = content.find(title, start)
            text = content[start : end if end >= 0 else None].replace(b"\0", b"")
            columns, start = _text(source, text, len(variables)) if is_transient else [], end
        if columns and len(columns[0]) < points:
            warn(f"{source} is cut off after point {len(columns[0])} of {points}")
        if columns and is_ltspice and (columns[0] < 0).any():
            warn(
                f"{source} is compressed by LTspice, which drops points; simulate with "
                "`.options plotwinsize=0`"
            )
            columns[0] = np.abs(columns[0])
        yield _Plot(about.get("Plotname", ""), variables, columns, "stepped" in flags)


def _binary(
    source: str, body: memoryview, kinds: list[str], points: int, flags: list[str]
) -> list[np.ndarray]:
    """Point after point, or under LTspice's fast access variable after variable."""
    record = np.dtype([("", kind) for kind in kinds])
    whole = len(body) // record.itemsize
    limits.require(source, whole * len(kinds), limits.VALUES)
    if "fastaccess" in flags:
        values = np.frombuffer(body, [("", kind, (points,)) for kind in kinds], 1)[0]
    else:
        values = np.frombuffer(body, record, whole)
    with np.errstate(invalid="ignore"):
        return [values[name].astype(np.float64) for name in record.names or ()]


def _text(source: str, body: bytes, width: int) -> list[np.ndarray]:
    """Each point is its number, and then a value for each variable."""
    limits.require(source, body.count(b"\n"), limits.VALUES)
    with warnings.catch_warnings(action="error"):  # older NumPy only warns at a stray word
        try:
            values = np.fromstring(body, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError("one of its values is not a number") from None
    # The last number of a file that was cut off may lack digits.
    values = values[: len(values) - (not body[-1:].isspace())]
    rows = values[: len(values) // (width + 1) * (width + 1)].reshape(-1, width + 1)
    if ((np.diff(rows[:, 0]) != 1) & (rows[1:, 0] != 0)).any():
        raise ValueError("a point has more or fewer values than there are variables")
    return list(rows.T[1:])
