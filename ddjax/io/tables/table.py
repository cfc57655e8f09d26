"""Named columns that remember where each cell came from, so that messages can point to it."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddjax.errors import InputError
from ddjax.text import counted

TEXT = np.dtypes.StringDType()
FORMULA_STARTS = ("=", "+", "-", "@")


class LogWarning(UserWarning):
    """Part of a file was left out, or could be read only on an assumption."""


@dataclass(frozen=True)
class Table:
    """Columns of text, numbers, dates or durations, all of one length.

    Attributes:
        source: the file, as messages name it.
        rows: the number of each row as a spreadsheet would show it. Empty rows are left out.
        delimiter: what separated the cells of a text file.
        subtitles: the row under the header, where a logger states the physical units.
        left_out: the names of what is not among the columns, each with the fault that kept it
            out, or with "" if it was not asked for.
        preamble: the text of the rows above the header.
    """

    source: str
    header: Sequence[str]
    columns: Sequence[np.ndarray]
    rows: np.ndarray
    delimiter: str = ""
    subtitles: Sequence[str] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    preamble: str = ""

    def measure(self, column: int) -> str:
        """The column's physical unit, from a remark such as [mV] or from the row under its name."""
        remark = re.search(r"[(\[]([^()[\]]*)[)\]]$", self.header[column])
        if remark and not re.fullmatch(r"[\d,: ]*", remark[1]):  # which is an index
            return remark[1].strip()
        return self.subtitles[column].strip("()[] ") if column < len(self.subtitles) else ""

    def take(self, kept: np.ndarray) -> "Table":
        """Only the rows that `kept` selects."""
        return replace(self, columns=[cells[kept] for cells in self.columns], rows=self.rows[kept])

    def place(self, row: int, column: int) -> str:
        name = quoted(self.header[column]) if self.header[column] else column + 1
        return f"{self.source}, row {self.rows[row]}, column {name}"


@dataclass(frozen=True)
class Request:
    """What the caller looks for, which settles the header row, delimiter, sheet and code page.

    Attributes:
        wanted: whether a cell is one that the table's first row should hold.
        expected: the same in words, for the message if there is none.
        words: names known from other files.
        welcome: whether a column is kept if it holds numbers, although nothing depends on it.
        is_log: whether the wanted columns hold numbers, apart from the one named `time`.
        step: which of a simulator's stepped runs to read, by its number or its label.
    """

    wanted: Callable[[str], bool]
    expected: str
    words: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    welcome: Callable[[str], bool] = lambda _: False
    is_log: bool = False
    time: str | None = None
    step: int | str | None = None


def warn(message: str) -> None:
    warnings.warn(message, LogWarning, stacklevel=3)


def tidy(name: str) -> str:
    """A name without stray spaces, byte-order marks or the apostrophe that disarms a formula."""
    name = " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split())
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def key(name: str) -> str:
    """What two spellings of one name share, whatever their letter case, width and spaces."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
        name = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return "".join(name.casefold().split()).lstrip("'")


def quoted(text: object) -> str:
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[object], most: int = 6) -> str:
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def and_more(count: int) -> str:
    """The end of a message about the first of several like things."""
    return f", as {'is' if count == 1 else 'are'} {count} more like it" if count else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that is not among the known ones."""
    known = [other for other in known if other]
    close = difflib.get_close_matches(name[:100], known[:2000], n=1, cutoff=0.75)
    if close:
        return f" (the closest is {quoted(close[0])})"
    return f" (there {'is only' if len(known) == 1 else 'are'} {listing(known) or 'none'})"


def chosen_step(source: str, labels: Sequence[str], step: int | str | None) -> int:
    """The position of the run that `step` names by its number or by a label such as R=2."""
    if len(labels) < 2 and step in (None, 1):
        return 0
    if not labels:
        warn(f"{source} has no stepped runs, so `step` is not used")
        return 0
    held = counted(len(labels), "stepped run") + (f" ({listing(labels)})" if any(labels) else "")
    if step is None:
        raise InputError(
            f"{source} holds {held}, which are different plants; say which step to read in a "
            "description, as in step = 1"
        )
    if isinstance(step, int):
        matching = [step - 1] if step <= len(labels) else []
    else:
        matching = [i for i, label in enumerate(labels) if label and key(label) == key(step)]
    if len(matching) != 1:
        raise InputError(
            f"{source} holds {held}, and step {quoted(step)} is not just one of them; give a "
            f"number from 1 to {len(labels)}"
        )
    return matching[0]
