"""The steps of a log, as loggers and simulators write them."""

import warnings

import jax
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.logs.reading import read_log
from ddjax.io.tables.table import LogWarning

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

EVEN = np.arange(200) * 1e-3
# After each breakpoint a simulator starts with a tiny step, and doubles it.
SIMULATED = np.cumsum(np.tile(1e-9 * 2.0 ** np.arange(14), 20))


def log(times, title="t (s)"):
    return {title: times, "a.x1": np.sin(50 * times), "a.u1": np.arange(len(times), dtype=float)}


def transitions(recording):
    """The seconds of each transition that has both its states."""
    return recording.steps[np.isfinite(np.diff(recording.x[:, 0, 0]))]


def test_only_seconds_are_a_period():
    assert read_log(log(EVEN)).dt == pytest.approx(1e-3, rel=1e-12)
    assert read_log(log(np.arange(9.0), "step"), continuous=True).dt is None


@pytest.mark.parametrize(
    "logs", [log(EVEN), log(np.delete(EVEN, [7, 50, 51])), [log(EVEN), log(EVEN[:77] + 3)]]
)
def test_an_even_log_is_one_recording_either_way(logs):
    with warnings.catch_warnings(action="ignore"):
        plain, kept = (read_log(logs, continuous=continuous) for continuous in (False, True))
    assert kept.dt.shape == ()
    jax.tree.map(np.testing.assert_array_equal, plain, kept)


def test_a_simulators_steps_are_kept():
    np.testing.assert_allclose(read_log(log(SIMULATED), continuous=True).dt, np.diff(SIMULATED))
    with pytest.warns(LogWarning, match="continuous.* takes the uneven steps"):
        read_log(log(SIMULATED))


@pytest.mark.parametrize(
    ("times", "lost"),
    [
        (SIMULATED, slice(100, 125)),
        (EVEN + np.random.default_rng(0).uniform(0, 1e-4, 200), slice(100, 101)),
    ],
)
def test_a_dropout_is_no_long_step(times, lost):
    left = np.delete(times, lost)
    with pytest.warns(LogWarning, match="row 101.*a gap in time"):
        recording = read_log(log(left), continuous=True)
    np.testing.assert_allclose(transitions(recording), np.delete(np.diff(left), 99))
    assert np.isnan(recording.dt).sum() == 2


def test_runs_may_differ_in_their_steps():
    runs = [EVEN, 3 * EVEN, SIMULATED]
    recording = read_log([log(times) for times in runs], continuous=True)
    np.testing.assert_allclose(transitions(recording), np.hstack([np.diff(t) for t in runs]))
    with pytest.raises(InputError, match=r"one sampling period; .*continuous"):
        read_log([log(times) for times in runs[:2]])
    with pytest.raises(InputError, match="needs times in seconds"):
        read_log([log(EVEN), log(np.arange(9.0), "step")], continuous=True)


def test_a_breakpoint_keeps_the_input_that_follows_it():
    repeated = log(np.sort(np.append(EVEN, EVEN[[10, 20]])))
    recording = read_log(repeated, continuous=True)
    assert recording.dt == pytest.approx(1e-3)
    np.testing.assert_array_equal(recording.u[:, 0, 0], np.delete(np.arange(201), [10, 21]))
    with pytest.raises(InputError, match=r"stands still.*continuous"):
        read_log(repeated)

    repeated["a.x1"][11:] += 5
    with pytest.warns(LogWarning, match="a state jumps"):
        assert np.nanmax(np.abs(np.diff(read_log(repeated, continuous=True).x, axis=0))) < 0.1


@pytest.mark.parametrize("times", [np.repeat(EVEN, 10), np.tile(EVEN, 2)])
def test_a_coarse_or_restarted_clock_is_refused(times):
    with pytest.raises(InputError, match="time steps back or stands still"):
        read_log(log(times), continuous=True)
