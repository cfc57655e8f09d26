import jax
import numpy as np
import pytest

from ddjax import Noise, stages


@pytest.fixture
def run(tmp_path):
    """Calls a stage as a new process would, and tells whether it was traced."""

    def call(level, power=2, folder=tmp_path):
        traces = []

        def raised(noise, power):
            traces.append(power)
            return noise.with_level(noise.level**power)

        with stages.stored_in(folder):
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


def test_a_stage_can_be_differentiated_while_the_store_is_on(tmp_path):
    with stages.stored_in(tmp_path):
        assert jax.grad(stages.stage(lambda x: x**2))(3.0) == 6
