"""Progress of long work. It shows only inside `on_terminal`, which the command line enters.

Print nothing to stdout inside a step, since the step's line may be on the same screen.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ddjax.text import printable

Item = TypeVar("Item")

_PATIENCE = 1.5  # seconds that a step runs before it shows


@dataclass(eq=False)
class _Step:
    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time.monotonic)


class _Display:
    """A line on stderr for each open step that has lasted, erased when the last one ends."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self.timer: threading.Timer | None = None
        self.live: Any = None

    def add(self, step: _Step) -> None:
        self.steps.append(step)
        if self.timer is None:
            timer = threading.Timer(_PATIENCE, self._show)
            timer.daemon = True
            with contextlib.suppress(RuntimeError):  # no room for a thread: work without a display
                timer.start()
                self.timer = timer

    def remove(self, step: _Step) -> None:
        self.steps.remove(step)
        if not self.steps:
            self.erase()

    def erase(self) -> None:
        if self.timer is not None:
            self.timer.cancel()
            self.timer.join()
        if self.live is not None:
            self.live.stop()
        self.timer = self.live = None

    def _show(self) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        if console.is_interactive:
            self.live = Live(
                console=console, transient=True, redirect_stdout=False, get_renderable=self._lines
            )
            self.live.start(refresh=True)

    def _lines(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        lines = Table.grid(padding=(0, 1))
        for step in tuple(self.steps):
            if (seconds := time.monotonic() - step.began) >= _PATIENCE:
                count = "" if step.total is None else f"{step.done:,}/{step.total:,}"
                bar = ProgressBar(step.total, step.done, width=30)
                lines.add_row(Text(printable(step.label)), bar, count, f"{seconds:.0f} s")
        return lines


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def on_terminal() -> Iterator[None]:
    """Show the steps inside on stderr, if that is a terminal."""
    display = _Display() if sys.stderr is not None and sys.stderr.isatty() else None
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display is not None:
            display.erase()


@contextlib.contextmanager
def step(label: str, total: int | None = None) -> Iterator[_Step]:
    """Name the work inside. With a `total`, count its parts in the step's `done`."""
    display, opened = _display.get(), _Step(label, total)
    if display is None:
        yield opened
        return
    display.add(opened)
    try:
        yield opened
    finally:
        display.remove(opened)


def track(items: Collection[Item], label: str) -> Iterator[Item]:
    """The items, counted as a step."""
    with step(label, len(items) if len(items) > 1 else None) as counted:
        for item in items:
            yield item
            counted.done += 1
