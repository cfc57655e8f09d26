"""The command line. Nothing heavy is imported before it is needed, so errors come at once."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ddjax.cli.terminal import report, tolerate_any_script
from ddjax.errors import DdjaxError
from ddjax.native.caches import cached_for_the_user, configure
from ddjax.native.machine import core_count, usable_cores, within_memory
from ddjax.native.xla import quick_options
from ddjax.progress import on_terminal
from ddjax.text import on_command_line
from ddjax.version import VERSION

COMMANDS = {
    "example": "write a simulated log to try the other commands on",
    "inspect": "show what a log allows, before you know its noise bound",
    "design": "design certified local gains from a log",
    "check": "hold a law against a log, and estimate its margins",
    "verify": "prove a stored design against its log in exact arithmetic",
    "tune": "tune alpha for the largest noise bound or the lowest cost",
    "study": "draw, design and audit many random microgrids",
    "reproduce": "run the paper's experiments and write a report",
}

# Importing and tracing make many objects and little garbage, so a command collects it seldom.
_GARBAGE = 200_000
_SMALL_LOG = 2**20

BAD_INPUT = 2
INTERRUPTED = 130  # the shell's 128 + SIGINT
BROKEN_PIPE = 141  # and 128 + SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Without `argv` it is the process's command."""
    tolerate_any_script()
    try:
        status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        report("interrupted")
        if argv is None:
            atexit.register(_leave_at_once)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout once more on exit, and would complain about the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (DdjaxError, OSError) as error:
        report(f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        report("error: this machine has too little memory for the request")
        return BAD_INPUT
    return status


def _leave_at_once() -> None:
    """An interrupted compilation goes on in XLA's threads, and crashes if Python shuts down."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(INTERRUPTED)


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if argv is None:
        gc.set_threshold(_GARBAGE)
        _compile_in_haste(getattr(args, "log", None))
    with within_memory(), on_command_line(), on_terminal(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        _set_up_jax()
        with cached_for_the_user():
            return args.run(args)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ddjax",
        description="Certified decentralized controllers from noisy recordings.",
        epilog="Start with: ddjax example demo. "
        "Exit status: 0 certified or done, 3 not certified or refuted, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ddjax {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"ddjax.cli.{name}")
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _compile_in_haste(log: str | None) -> None:
    """On a small log nothing runs long enough to repay its optimisation, not even a gradient."""
    with contextlib.suppress(OSError):
        if log and not log.endswith(".toml") and Path(log).stat().st_size < _SMALL_LOG:
            flags = (f"--{name}={value}".lower() for name, value in quick_options().items())
            os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def _set_up_jax() -> None:
    # OpenBLAS's idle threads spin, and take the cores from XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if core_count() < len(usable_cores()):  # XLA overlooks a CPU quota
        os.environ.setdefault("PJRT_NPROC", str(core_count()))
    configure("jax_enable_x64", True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    report(f"warning: {message}")
