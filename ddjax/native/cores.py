"""How many cores this process may keep busy: its affinity, within any CPU quota of a container."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_allotted = math.inf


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
    own = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.partition(" ")[0]
        if kind in own and own[kind].is_relative_to(root):
            below = own[kind].relative_to(root)
            yield from (Path(folder, group) for group in (below, *below.parents))


def _group_quota(group: Path) -> float:
    """Version 2 writes "max" for no limit, and version 1 writes -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            time, period = map(int, " ".join((group / name).read_text() for name in names).split())
            if time > 0:
                return time / period
    return math.inf
