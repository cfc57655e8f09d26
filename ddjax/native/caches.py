"""Where compiled programs are kept on the disk. This is settled before JAX is imported."""

import contextlib
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_FOLDER = "jax_compilation_cache_dir"
_traces: Path | None = None


def setting(name: str) -> Any:
    """One of JAX's, or until JAX is imported the variable that it will read."""
    if "jax" in sys.modules:
        return sys.modules["jax"].config.values[name]
    return os.environ.get(name.upper())


def configure(name: str, value: Any) -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


@contextlib.contextmanager
def cached_for_the_user() -> Iterator[None]:
    """Keep all that is compiled and traced, in the user's own folder unless another is set."""
    if setting(_FOLDER) is None:
        import platformdirs

        folder = platformdirs.user_cache_path("ddjax", appauthor=False)
        with contextlib.suppress(OSError):
            # JAX runs what it finds in the cache, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            configure(_FOLDER, str(folder / "jax"))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        configure("jax_persistent_cache_min_compile_time_secs", 0)
    cache, switch = setting(_FOLDER), str(setting("jax_enable_compilation_cache")).lower()
    enabled = cache and "://" not in cache and switch not in ("n", "no", "f", "false", "off", "0")
    heal_compilation_cache()
    with stored_in(Path(cache, "ddjax-stages") if enabled else None):
        yield


@contextlib.contextmanager
def stored_in(folder: Path | None) -> Iterator[None]:
    """Where `stage` keeps its traces meanwhile."""
    global _traces
    before, _traces = _traces, folder
    try:
        yield
    finally:
        _traces = before


def folder_of_traces() -> Path | None:
    return _traces


def heal_compilation_cache() -> None:
    """From now on, drop a truncated entry when JAX warns of it, since JAX never replaces one.

    A cache that cannot be read or written costs time and nothing else, so no warning is shown.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if unreadable := _UNREADABLE.match(str(message)):
            _drop_truncated(unreadable[1])
        else:
            show(message, *details, **more)

    warnings.showwarning = heal_or_show
    warnings.filterwarnings("ignore", message=".*persistent compilation cache")
    warnings.filterwarnings("always", message=_UNREADABLE.pattern)


def _drop_truncated(program: str) -> None:
    """Where JAX packs with Zstandard, all entries of this name go, and are compiled once more."""
    for path in Path(setting(_FOLDER)).glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()
