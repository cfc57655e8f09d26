"""Output on a terminal."""

import io
import sys
from collections.abc import Iterable, Sequence

from ddjax.text import paragraph, printable, table


def tolerate_any_script() -> None:
    """Escape what the terminal's encoding lacks, where Python would stop with an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def report(message: str) -> None:
    """One line on stderr."""
    print(f"ddjax: {printable(' '.join(message.splitlines()))}", file=sys.stderr)


def print_paragraph(text: str, *, bullet: bool = False) -> None:
    print(paragraph(text, bullet=bullet))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> None:
    print(table(header, rows, align))
