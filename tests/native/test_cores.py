import os
import subprocess
import sys
from pathlib import Path

import pytest

from ddjax.native import library, machine

V1 = "33 32 0:30 {root} {folder} rw - cgroup cgroup rw,cpu,cpuacct"
V2 = "42 32 0:39 {root} {folder} rw shared:9 - cgroup2 cgroup2 rw"
PERIOD = {"cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("mount", "root", "group", "files", "count"),
    [
        (V2, "/", "0::/", {"cpu.max": "250000 100000\n"}, 3),
        (V2, "/", "0::/", {"cpu.max": "max 100000\n"}, 64),
        (V2, "/", "0::/", {"cpu.max": "10000 100000\n"}, 1),
        (V2, "/", "0::/", {"cpu.max": "9000000 100000\n"}, 64),
        (V2, "/", "0::/a/b", {"a/cpu.max": "400 100", "a/b/cpu.max": "800 100"}, 4),
        (V2, "/", "0::/a", {"other/cpu.max": "400 100"}, 64),
        (V1, "/box", "2:cpu,cpuacct:/box", {"cpu.cfs_quota_us": "200000\n"} | PERIOD, 2),
        (V1, "/", "2:cpu,cpuacct:/", {"cpu.cfs_quota_us": "-1\n"} | PERIOD, 64),
        ("garbled", "/", "garbled", {}, 64),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, mount, root, group, files, count):
    (tmp_path / "mountinfo").write_text(mount.format(root=root, folder=tmp_path / "groups"))
    (tmp_path / "cgroup").write_text(f"7:cpuset:/elsewhere\n{group}\n")
    for name, text in files.items():
        (path := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "usable_cores", lambda: list(range(64)))
    assert machine.core_count() == count


COUNT_HELPERS = """
import contextlib, ctypes, jax, numpy as np
from ddjax.native import machine
from ddjax.numerics import kernels
from ddjax.native import library

regress = jax.jit(lambda data: kernels.regress(data, 1, 1e-12, 1e100))
data = jax.device_put(np.random.default_rng(0).normal(size=(1024, 2, 1700)))
started = ctypes.CDLL(None).threads_started

def helpers(jobs, quota):
    machine._quota = lambda _: quota
    with contextlib.ExitStack() as stack:
        for _ in range(jobs):
            stack.enter_context(library.sharing_cores())
        before = started()
        jax.block_until_ready(regress(data))
        return started() - before

helpers(1, 1)
print(helpers(1, 64), helpers(16, 64), helpers(64, 64), helpers(1, 3), helpers(1, 64))
"""


@pytest.mark.skipif(sys.platform != "linux" or bool(library.why_unavailable()), reason="no kernel")
def test_the_kernel_keeps_to_its_share_of_64_cores(tmp_path):
    source, mock = Path(__file__).with_name("many_cores.cc"), tmp_path / "many_cores.so"
    subprocess.run(["c++", "-shared", "-fPIC", source, "-o", mock, "-ldl"], check=True)
    environment = os.environ | {"LD_PRELOAD": str(mock), "JAX_ENABLE_X64": "1", "PJRT_NPROC": "1"}
    found = subprocess.check_output([sys.executable, "-c", COUNT_HELPERS], env=environment)
    # The batch has work for 17 threads, of which the caller is one.
    assert list(map(int, found.split())) == [16, 3, 0, 2, 16]
