"""Load the compiled kernels and register them with XLA."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from ddjax.native.machine import core_count

PATH = Path(__file__).with_name("libddjax.so")
TARGETS = tuple(
    f"ddjax_{name}" for name in ("solve", "solve_part", "check", "regress", "windows", "threefry")
)

_sharers = 0
_sharing = threading.Lock()


@functools.cache
def _load() -> ctypes.CDLL | str:
    if not PATH.exists():
        return (
            "the native kernel was not built (reinstall ddjax with GCC or Clang on PATH, "
            "under Linux, macOS or WSL)"
        )
    try:
        library = ctypes.CDLL(str(PATH))
        for name in TARGETS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return f"the native kernel could not be loaded ({error})"
    library.ddjax_instruction_set.restype = ctypes.c_char_p
    _limit_threads(library)
    return library


def _limit_threads(library: ctypes.CDLL | str) -> None:
    if limit := getattr(library, "ddjax_limit_threads", None):
        limit(max(1, core_count() // max(1, _sharers)))


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """The threads within this context split the cores evenly among their calls of the kernels."""

    def count(change: int) -> None:
        global _sharers
        with _sharing:
            _sharers += change
            _limit_threads(_load())

    count(1)
    try:
        yield
    finally:
        count(-1)


def function(name: str) -> Any:
    """One that NumPy's arrays are handed to. It returns whether it had memory enough."""
    kernel = getattr(_load(), name)
    kernel.restype = ctypes.c_bool
    return kernel


def why_unavailable() -> str | None:
    """None once the kernels are ready to be called."""
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


def instruction_set() -> str | None:
    """The widest set that this CPU runs. The variable DDJAX_SIMD can name a narrower one."""
    loaded = _load()
    return None if isinstance(loaded, str) else loaded.ddjax_instruction_set().decode()
