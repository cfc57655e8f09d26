"""The cores and the memory that this process may use, also inside a container."""

import contextlib
import ctypes
import functools
import gc
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ddjax.errors import DdjaxError, UnavailableError

_PROCESS = Path("/proc/self")
_allotted = math.inf
_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# In bytes: a need that is not worth reading the system's files for, and what compiling takes.
_SMALL, _SPARE = 2e7, 1.5e8
# The address space of JAX with its libraries, and of its threads for each core.
_START, _START_EACH_CORE = 8.5e8, 4e7
_M_ARENA_MAX = -8  # of glibc's mallopt
# How XLA, C++, the loader and Python's threads say that they found no memory.
_EXHAUSTED = re.compile(
    "RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory|failed to map segment"
    "|can't start new thread|failed to launch worker thread",
    re.IGNORECASE,
)


def usable_cores() -> list[int]:
    """The cores that this thread may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    return math.ceil(min(len(usable_cores()), _quota(_PROCESS), _allotted))


def confine(cores: list[int], count: int) -> None:
    """Keep `count` of these cores busy. XLA's threads follow if they have not started yet."""
    global _allotted
    _allotted = count
    os.environ["PJRT_NPROC"] = str(count)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


@functools.cache
def _quota(process: Path) -> float:
    """In cores: the tightest limit of the process's control groups."""
    quotas = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        quotas += map(_group_quota, _control_groups(process))
    return min(quotas)


def _control_groups(process: Path) -> Iterator[Path]:
    """The folders of the groups that can limit CPU time, and of their visible ancestors."""
    memberships = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            memberships["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.partition(" ")[0]
        if kind in memberships and memberships[kind].is_relative_to(root):
            below = memberships[kind].relative_to(root)
            yield from (Path(folder, group) for group in (below, *below.parents))


def _group_quota(group: Path) -> float:
    """Version 2 writes "max" for no limit, and version 1 writes -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            time, period = map(int, " ".join((group / name).read_text() for name in names).split())
            if time > 0:
                return time / period
    return math.inf


def require_room(work: str, size: float) -> None:
    """Refuse work that takes about `size` more bytes, if the process cannot have them."""
    if size <= _SMALL or size + _SPARE <= room():
        return
    gc.collect()  # the arrays of a finished step may still be held
    if size + _SPARE > (free := room()):
        raise UnavailableError(
            f"{_shortage(work, size + _SPARE, free)}; allow it more, or use a shorter log"
        )


def room() -> float:
    """In bytes, within the machine, any container and any `ulimit`. Only Linux tells."""
    return min(_resident_room(), _room_under("address space"), _room_under("data size"))


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """For a whole command, before it loads JAX. Any library's lack of memory is a MemoryError."""
    if (free := _room_under("address space")) < math.inf:
        if free < (size := _START + _START_EACH_CORE * core_count()):
            raise UnavailableError(f"{_shortage('starting JAX', size, free)}; raise `ulimit -v`")
        # Each thread's own heap would reserve 64 MB of addresses, a gigabyte in all.
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    try:
        yield
    except (RuntimeError, ValueError, ImportError, OSError) as error:
        if isinstance(error, DdjaxError) or not _EXHAUSTED.search(str(error)):
            raise
        raise MemoryError(str(error)) from error


def _shortage(work: str, size: float, free: float) -> str:
    return (
        f"{work} needs about {size / 1e6:,.0f} MB of memory, and this process has only "
        f"{max(free, 0) / 1e6:,.0f} MB left"
    )


def _resident_room() -> float:
    """What other processes hold is not counted, since it may be given back."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        machine, process = _sizes(_PROC / "meminfo"), _sizes(_PROC / "self" / "status")
        most = min([machine["MemTotal"], *_container_limits()]) + machine["SwapTotal"]
        return most - process["RssAnon"]
    return math.inf


def _room_under(limit: str) -> float:
    used = {"address space": "VmSize", "data size": "VmData"}[limit]
    with contextlib.suppress(OSError, KeyError):
        if cap := re.search(rf"Max {limit} +(\d+)", (_PROC / "self" / "limits").read_text()):
            return int(cap[1]) - _sizes(_PROC / "self" / "status")[used]
    return math.inf


def _sizes(path: Path) -> dict[str, int]:
    pairs = re.findall(r"^(\w+):\s+(\d+) kB", path.read_text(errors="replace"), re.MULTILINE)
    return {name: 1024 * int(size) for name, size in pairs}


def _container_limits() -> Iterator[int]:
    """Of the process's control group and its ancestors, in version 2 or version 1."""
    for line in (_PROC / "self" / "cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group = PurePosixPath(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # which "max" is
                    yield int((_GROUPS / controllers / folder / file).read_text())
