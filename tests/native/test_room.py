import math
import os
import subprocess
import sys

import pytest

import ddjax
from ddjax.io import limits
from ddjax.io.tables import grid
from ddjax.native import machine
from tests.proof.cases import NOISE, case

MB = 1024**2
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells its limits")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 8,000 MB, where this process holds 100 MB and has mapped 500 MB."""
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path / "groups")
    usual = {
        "meminfo": "MemTotal: 8192000 kB\nSwapTotal: 0 kB\n",
        "self/status": "VmSize:\t512000 kB\nVmData:\t204800 kB\nRssAnon:\t102400 kB\n",
        "self/limits": "Max address space  unlimited  unlimited  bytes\n",
        "self/cgroup": "0::/a/b\n",
    }

    def write(files):
        for name, text in (usual | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    return write


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 7900),
        ({"groups/a/b/memory.max": "max\n", "groups/other/memory.max": MB}, 7900),
        ({"groups/a/b/memory.max": 3000 * MB, "groups/a/memory.max": 1000 * MB}, 900),
        ({"self/cgroup": "4:memory:/box\n", "groups/memory/memory.limit_in_bytes": 600 * MB}, 500),
        ({"self/limits": f"Max address space  {2000 * MB}  unlimited  bytes\n"}, 1500),
        ({"self/limits": f"Max data size  {2000 * MB}  unlimited  bytes\n"}, 1800),
        ({"meminfo": "garbled", "self/cgroup": "garbled"}, math.inf),
    ],
)
def test_the_tightest_limit_counts(system, files, left):
    system(files)
    assert machine.room() == left * MB


def test_each_large_step_asks_for_its_room(system, monkeypatch, tmp_path):
    _, recording, found = case("diffusive")
    ddjax.write_log(recording, tmp_path)
    system({"groups/memory.max": 200 * MB})
    monkeypatch.setattr(machine, "_SMALL", 0)
    monkeypatch.setattr(grid, "under_header", None)  # no row may be read
    steps = {
        "log.csv": lambda: ddjax.read_log(tmp_path / "log.csv", recording.topology),
        "arrays": lambda: ddjax.read_log({"tank.x1": [1.0, 0.5, 0.4], "tank.u1": [0.0, 0.3, 0.1]}),
        "fitting the log": lambda: ddjax.design(recording, NOISE),
        "the proof": lambda: ddjax.verify(found, recording),
    }
    for name, step in steps.items():
        with pytest.raises(ddjax.UnavailableError, match=f"{name} needs about .* only 105 MB left"):
            step()


def test_what_garbage_holds_is_not_missed(system):
    class Garbage:
        def __del__(self):
            system({"groups/memory.max": "max"})

    system({"groups/memory.max": 200 * MB})
    held = Garbage()
    held.itself = held
    del held
    machine.require_room("the work", 1000 * MB)
    with pytest.raises(ddjax.UnavailableError):
        machine.require_room("the work", 9000 * MB)


def test_too_many_rows_are_refused_unread_and_empty_lines_do_not_count(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "SAMPLES", limits.SAMPLES._replace(most=200))
    path, rows = tmp_path / "log.csv", [f"{k},{k % 7},{k % 5}\n" for k in range(400)]
    path.write_text("t,tank.x1,tank.u1\n" + "\n,,\n".join(rows[:200]))
    assert len(ddjax.read_log(path).x) == 200
    path.write_text("t,tank.x1,tank.u1\n" + "".join(rows))
    monkeypatch.setattr(grid, "under_header", None)
    with pytest.raises(ddjax.InputError, match="at least 300 samples; the limit is 200"):
        ddjax.read_log(path)


def test_other_errors_stay_what_they_are():
    for error in (ValueError("a fault"), ddjax.InputError("'out of memory' is not a number")):
        with pytest.raises(type(error)), machine.within_memory():
            raise error


CAPPED = """
import resource, sys
from ddjax.errors import UnavailableError
from ddjax.native import machine
from ddjax.native import machine

machine.confine(machine.usable_cores()[:1], 1)
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]) * 10**6,) * 2)
try:
    with machine.within_memory():
        import jax.numpy as jnp

        print(jnp.ones(3).sum())
        jnp.ones(2**30).block_until_ready()
except (MemoryError, UnavailableError) as error:
    print(type(error).__name__)
"""


@linux
@pytest.mark.parametrize(("cap", "words"), [(300, "UnavailableError"), (1100, "3.0 MemoryError")])
def test_under_a_real_cap_jax_works_or_is_refused(cap, words):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED, str(cap)]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert done.stdout.split() == words.split()
