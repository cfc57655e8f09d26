"""Progress shows on a terminal, for work that lasts, and nowhere else."""

import io
import sys
import threading

import pytest

from ddjax import progress


class Screen(io.StringIO):
    def __init__(self, terminal=True):
        super().__init__()
        self.terminal, self.changed = terminal, threading.Condition()

    def isatty(self):
        return self.terminal

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def comes_to_show(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), timeout=60)


@pytest.fixture
def open_screen(monkeypatch):
    def opened(patience, terminal=True):
        for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
        return screen

    return opened


def test_lasting_work_is_counted_and_then_erased(open_screen, capsys):
    screen = open_screen(0)
    with progress.on_terminal(), progress.step("Reading [bold]\x07"):
        for item in progress.track("abc", "Proving"):
            if item == "c":
                assert screen.comes_to_show("2/3")
                print("result")
    shown = screen.getvalue()
    assert "Proving" in shown and "Reading [bold]\\x07" in shown
    assert "\x1b[?25h" in shown[shown.rindex("Proving") :]  # the cursor is back
    assert capsys.readouterr().out == "result\n"


def test_an_error_leaves_the_terminal_as_it_was(open_screen):
    screen = open_screen(0)
    with pytest.raises(KeyError), progress.on_terminal():
        unfinished = progress.track("abc", "Proving")
        next(unfinished)
        assert screen.comes_to_show("Proving")
        raise KeyError
    assert sys.stderr is screen and "\x1b[?25h" in screen.getvalue()


@pytest.mark.parametrize(("patience", "terminal"), [(3600, True), (0, False)])
def test_quick_work_and_pipes_show_nothing(open_screen, patience, terminal):
    screen = open_screen(patience, terminal)
    with progress.on_terminal():
        assert list(progress.track(range(3), "Proving")) == [0, 1, 2]
    assert screen.getvalue() == ""


def test_the_library_alone_starts_no_display(open_screen):
    screen, threads = open_screen(0), threading.active_count()
    for _ in progress.track(range(3), "Proving"):
        assert threading.active_count() <= threads
    assert screen.getvalue() == ""
