"""Run SCS on all cores, without its messages, and leave the meaning of Ctrl-C to the process.

While SCS runs it takes SIGINT for itself, even where that is ignored, as in a shell's background
job. It then gives up every solve until none is running, and reports that as a status.
"""

import _thread
import contextlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TextIO

import diffcp
import jax

from ddjax.native.machine import core_count

_THREAD_NAME = "ddjax-scs"
# One batch takes all cores, and the standard output, which is shared by the whole process.
_ONE_BATCH = threading.Lock()
_INTERRUPTED = object()


def each(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The function of each row, or None where SCS fails. An exception drops the later rows."""
    rows = list(zip(*arguments, strict=True))
    results: list[Any] = [_INTERRUPTED] * len(rows)

    def attempt(index: int) -> None:
        results[index] = _attempt(function, rows[index])

    # SCS reports a failure on stdout and diffcp warns of an inaccuracy. The caller measures both.
    warnings.filterwarnings("ignore", "Solved/Inaccurate", module="diffcp")
    with (
        _ONE_BATCH,
        contextlib.redirect_stdout(_WithoutSolver(sys.stdout)),
        ThreadPoolExecutor(core_count(), _THREAD_NAME) as pool,
    ):
        list(pool.map(attempt, range(len(rows))))
        while lost := [index for index, result in enumerate(results) if result is _INTERRUPTED]:
            _thread.interrupt_main()  # which calls a handler of the user's, if there is one
            list(pool.map(attempt, lost))
    return results


def _attempt(function: Callable[..., Any], row: tuple[Any, ...]) -> Any:
    try:
        with jax.enable_x64(True), jax.default_device("cpu"):
            return function(*row)
    except diffcp.SolverError as error:
        if "interrupted" not in str(error).lower():
            return None
        if signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_DFL):
            raise KeyboardInterrupt from None
        return _INTERRUPTED


class _WithoutSolver:
    """A stream that drops what the solver's threads write, and passes on everything else."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        ours = threading.current_thread().name.startswith(_THREAD_NAME)
        return getattr(io.StringIO() if ours else self._stream, name)
