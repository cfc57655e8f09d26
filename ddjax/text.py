"""Text for a person. Names come from users' files, so they are never taken as markup."""

import contextlib
import contextvars
import decimal
import math
import re
import shutil
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

_PLAIN_WIDTH = 100
_MOST_ROWS = 100
_MOST_NAMES = 8
_ON_COMMAND_LINE = contextvars.ContextVar("on_command_line", default=False)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelled(name: str, value: Any = None) -> str:
    """An option as its reader would type it: a flag on the command line, a keyword in Python."""
    if name == "noise_estimated":
        name, value = "noise", "estimate"
    shown = f"{value:g}" if isinstance(value, float) else value
    if _ON_COMMAND_LINE.get():
        return flag(name) if value is None or value is True else f"{flag(name)} {shown}"
    if value is None:
        return f"`{name}`"
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={shown}"


def by_reader(command_line: str, python: str) -> str:
    return command_line if _ON_COMMAND_LINE.get() else python


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer the terminal."""
    return "".join(
        ascii(c)[1:-1] if c != "\n" and unicodedata.category(c) == "Cc" else c for c in text
    )


def paragraph(text: str, *, bullet: bool = False) -> str:
    """Text wrapped at word ends."""
    width = min(shutil.get_terminal_size((_PLAIN_WIDTH, 0)).columns, _PLAIN_WIDTH)
    first, rest = ("- ", "  ") if bullet else ("", "")
    wrapper = textwrap.TextWrapper(
        width, first, rest, break_long_words=False, break_on_hyphens=False
    )
    # A short formula in brackets stays on one line.
    whole = re.sub(r"\(\w+ - \w+\)", lambda match: match[0].replace(" ", "\0"), printable(text))
    return wrapper.fill(whole).replace("\0", " ")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> str:
    """Columns under a header. `align` has a < or > for each. A cell may hold several lines."""
    from rich.cells import cell_len

    def lines_of(row: Sequence[str]) -> list[tuple[str, ...]]:
        return list(zip_longest(*(printable(cell).split("\n") for cell in row), fillvalue=""))

    def padded(cell: str, width: int, side: str) -> str:
        padding = " " * (width - cell_len(cell))
        return cell + padding if side == "<" else padding + cell

    head, body = lines_of(header), [line for row in rows for line in lines_of(row)]
    widths = [max(map(cell_len, column)) for column in zip(*head, *body, strict=True)]
    lines = (*head, ["-" * width for width in widths], *body)
    return "\n".join("  ".join(map(padded, line, widths, align)).rstrip() for line in lines)


def as_matrix(rows: Iterable[Iterable[float]]) -> str:
    """A matrix as a cell of a table."""
    return "\n".join(" ".join(f"{entry:10.4g}" for entry in row) for row in rows)


def rows_to_show(scores: Sequence[float]) -> list[int]:
    """All rows of a short table, and of a long one those with the lowest scores."""
    return sorted(sorted(range(len(scores)), key=scores.__getitem__)[:_MOST_ROWS])


def bullets(notes: Mapping[str, Sequence[str]]) -> str:
    """A bullet for each note, naming all the units that share it. Their first notes come first."""
    units: dict[str, list[str]] = {}
    for rank in range(max(map(len, notes.values()), default=0)):
        listed = [
            (name, sentences[rank]) for name, sentences in notes.items() if rank < len(sentences)
        ]
        for name, note in listed:
            if note in units or len(units) < _MOST_ROWS * (rank + 1):
                units.setdefault(note, []).append(name)
    lines = (paragraph(f"{named(names)}: {note}", bullet=True) for note, names in units.items())
    return "\n".join(lines)


def named(names: Sequence[str]) -> str:
    """The first few names, and how many follow."""
    if len(names) <= _MOST_NAMES + 1:
        return ", ".join(names)
    return f"{', '.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def out_of(count: int, whole: int, noun: str, verb: str = "", plural: str = "") -> str:
    """Such as "2 of 3 units have". One alone is "the unit" or "no unit"."""
    if whole == 1:
        return f"{'the' if count else 'no'} {noun} {verb}".strip()
    return f"{count:,} of {whole:,} {noun}s {verb if count == 1 else plural}".strip()


def rounded(value: float, *, up: bool, digits: int = 3) -> str:
    """A limit, rounded to the side on which it still holds when it is typed in."""
    if not math.isfinite(value):
        return f"{value:g}"
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(float(value)))):.{digits}g}"


def safely(value: Any, *, up: bool) -> str:
    """A limit as it was typed, or else `rounded`."""
    return f"{value:g}" if float(f"{value:g}") == value else rounded(value, up=up)


def span(values: Any) -> str:
    """The range of an array, with all digits."""
    low, high = float(values.min()), float(values.max())
    return str(low) if low == high else f"{low} to {high}"


def default_names(units: int) -> tuple[str, ...]:
    return tuple(f"unit{i + 1}" for i in range(units))
