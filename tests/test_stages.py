import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from ddjax import Noise
from ddjax.native.caches import stored_in
from ddjax.numerics import stages


@pytest.fixture
def run(tmp_path):
    """Calls a stage as a new process would, and tells whether it was traced."""

    def call(level, power=2, folder=tmp_path):
        traces = []

        def raised(noise, power):
            traces.append(power)
            return noise.with_level(noise.level**power)

        with stored_in(folder):
            result = stages.stage(raised, dynamic=1)(Noise(level), power)
        np.testing.assert_allclose(result.level, np.asarray(level) ** power)
        return bool(traces)

    return call


def test_a_stored_stage_is_not_traced_again(run):
    assert [run(3.0), run(4.0)] == [True, False]


def test_whatever_a_trace_depends_on_is_in_the_key(run, monkeypatch):
    assert [run(3.0), run([3.0, 4.0]), run(3.0, power=3), run(3.0)] == [True, True, True, False]
    monkeypatch.setattr(stages, "_environment", lambda: "other source")
    assert run(3.0)


def test_a_damaged_or_unwritable_store_only_costs_time(run, tmp_path):
    run(3.0)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50])
    assert [run(3.0), run(3.0)] == [True, False]
    assert [run(3.0, folder=entry / "below-a-file") for _ in range(2)] == [True, True]


def test_nothing_is_stored_once_the_source_has_changed(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        (tmp_path / "edited.py").write_text("changed = True")
        patch.setattr(stages, "_PACKAGE", tmp_path)
        stages._environment.cache_clear()
        assert [run(3.0), run(3.0)] == [True, True]
    assert [run(3.0), run(3.0)] == [True, False]


COMPILE = """
import ddjax.cli, ddjax.cli.example, jax
ddjax.cli.example.run = lambda _: print(*(jax.jit(lambda x: x + n)(1.0) for n in (1, 2)))
ddjax.cli.main(["example", "unused"])
"""


def test_a_truncated_entry_of_the_compilation_cache_is_replaced(tmp_path):
    def compile_and_list():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True)
        assert (done.stdout, done.stderr) == (b"2.0 3.0\n", b"")
        return sorted(tmp_path.glob("*-cache"))

    entries = compile_and_list()
    assert len(entries) == 2
    for entry in entries:
        os.truncate(entry, 100)
    assert compile_and_list() == entries
    assert all(entry.stat().st_size > 100 for entry in entries)


def test_a_stage_can_be_differentiated_while_the_store_is_on(tmp_path):
    with stored_in(tmp_path):
        assert jax.grad(stages.stage(lambda x: x**2))(3.0) == 6
