"""Output for a person. Names come from users' files, so they are never taken as markup."""

import io
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

_PLAIN_WIDTH = 100
_MOST_ROWS = 100
_MOST_NAMES = 8


def tolerate_any_script() -> None:
    """Escape what the terminal's encoding lacks, where Python would stop with an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer the terminal."""
    return "".join(
        ascii(c)[1:-1] if c != "\n" and unicodedata.category(c) == "Cc" else c for c in text
    )


def report(message: str) -> None:
    """One line on stderr."""
    print(f"ddjax: {printable(' '.join(message.splitlines()))}", file=sys.stderr)


def print_paragraph(text: str, *, bullet: bool = False) -> None:
    """Text wrapped at word ends."""
    import shutil
    import textwrap

    width = min(shutil.get_terminal_size((_PLAIN_WIDTH, 0)).columns, _PLAIN_WIDTH)
    first, rest = ("- ", "  ") if bullet else ("", "")
    wrapper = textwrap.TextWrapper(
        width, first, rest, break_long_words=False, break_on_hyphens=False
    )
    print(wrapper.fill(printable(text)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> None:
    """Columns under a header. `align` has a < or > for each. A cell may hold several lines."""
    from itertools import zip_longest

    from rich.cells import cell_len

    def lines_of(row: Sequence[str]) -> list[tuple[str, ...]]:
        return list(zip_longest(*(printable(cell).split("\n") for cell in row), fillvalue=""))

    head, body = lines_of(header), [line for row in rows for line in lines_of(row)]
    widths = [max(map(cell_len, column)) for column in zip(*head, *body, strict=True)]
    for line in (*head, ["-" * width for width in widths], *body):
        cells = []
        for cell, width, side in zip(line, widths, align, strict=True):
            padding = " " * (width - cell_len(cell))
            cells.append(cell + padding if side == "<" else padding + cell)
        print("  ".join(cells).rstrip())


def as_matrix(rows: Iterable[Iterable[float]]) -> str:
    """A matrix as a cell for `print_table`."""
    return "\n".join(" ".join(f"{entry:10.4g}" for entry in row) for row in rows)


def rows_to_show(scores: Sequence[float]) -> list[int]:
    """All rows of a short table, and of a long one those with the lowest scores."""
    return sorted(sorted(range(len(scores)), key=scores.__getitem__)[:_MOST_ROWS])


def print_notes(notes: Mapping[str, Sequence[str]]) -> None:
    """A bullet for each note, naming all the units that share it. Their first notes come first."""
    units: dict[str, list[str]] = {}
    for rank in range(max(map(len, notes.values()), default=0)):
        listed = [(name, own[rank]) for name, own in notes.items() if rank < len(own)]
        for name, note in listed:
            if note in units or len(units) < _MOST_ROWS * (rank + 1):
                units.setdefault(note, []).append(name)
    for note, names in units.items():
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES + 1 else ""
        shown = names[:_MOST_NAMES] if more else names
        print_paragraph(f"{', '.join(shown)}{more}: {note}", bullet=True)
