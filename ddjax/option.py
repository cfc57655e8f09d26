"""What is known of one option, and how messages name it. options.py declares them all."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

_ON_COMMAND_LINE = contextvars.ContextVar("on_command_line", default=False)


class Range(NamedTuple):
    """The finite numbers above `low` and up to `high`, and that rule in words."""

    low: float
    high: float
    rule: str

    def holds(self, values: Any) -> Any:
        return (values > self.low) & (values <= self.high) & (abs(values) < math.inf)


FINITE = Range(-math.inf, math.inf, "a finite number")
NOT_NEGATIVE = Range(-1e-300, math.inf, "a finite number, zero or above")
POSITIVE = Range(0.0, math.inf, "a finite number above 0")


@dataclasses.dataclass(frozen=True)
class Option:
    """One keyword of `design`, which is also a flag, a setting of studies and an entry of files.

    Attributes:
        help: a phrase that serves both the docstring and --help.
        group, metavar: its section of --help, and the name of its value there. An option without a
            group has no flag.
        choices: the words that it can be. A default of False makes a switch, and one of 0 a count.
        axes: for numbers, the axes behind (*batch, units), in the letters of evidence/axes.py. An
            option with several arrays has them by part. One without axes is static under jit.
        search: the word that has its limit found, and the name of that limit in a study.
        shared: all units of a network must have one value.
        neutral: the value that asks for nothing, if there is one.
        looser: picks the weaker of two values, for a unit that joins a network.
        only: it has a meaning only with one of these options.
        since: the first format of the design file that has it.
        key: its name in a design file, where that differs.
    """

    help: str
    default: Any = None
    group: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    axes: str | Mapping[str, str] | None = None
    valid: Range = FINITE
    search: tuple[str, str] | None = None
    shared: bool = False
    neutral: Any = None
    looser: Callable[..., Any] | None = None
    only: tuple[str, ...] = ()
    since: int = 2
    key: str | None = None


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelled(name: str, value: Any = None) -> str:
    """An option as its reader would type it: a flag on the command line, a keyword in Python."""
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
