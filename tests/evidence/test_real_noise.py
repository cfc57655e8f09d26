"""The true system lies in its set, however the log came about, or else the log is refused."""

import shutil

import numpy as np
import pytest

from ddjax.explain.advice import advise
from ddjax.laws.law import Law
from ddjax.plants.circuit import Circuit
from ddjax.proof.verify import verify
from ddjax.synthesis.status import Status
from scripts import spice
from tests.circuits.bench import converter
from tests.circuits.rigs import (
    FAULTS,
    FILTERS,
    LINES,
    RIGS,
    designed,
    distance,
    edited,
    padded,
    record,
    recording,
    sets,
    thinned,
)

BENCH = RIGS["circuit"].bench
STABLE = BENCH._replace(units=[converter(*values, 0.05) for values in FILTERS])


def assert_holds_the_truth(name, log, units=None, **changes):
    design = designed(name, log, **changes)
    assert design.certified, advise(design)
    assert not any(verify(design, log).flaws.values())
    for ellipsoid, true in zip(sets(design, log), units or RIGS[name].bench.units, strict=True):
        assert distance(ellipsoid, true) < 1
    return design


@pytest.mark.parametrize("name", RIGS)
def test_in_closed_loop_with_each_kind_of_unit_and_noise(name):
    assert_holds_the_truth(name, recording(name))


@pytest.mark.parametrize("name", ["circuit", "white", "stepped"])
def test_with_two_runs_and_missing_values(name):
    first, second, rng = recording(name), record(name, 1), np.random.default_rng(0)
    signals = {
        s: np.concatenate([getattr(first, s)[:2501], getattr(second, s)[2501:]]) for s in "xuvy"
    }
    for signal in signals.values():
        signal[rng.random(signal.shape) < 0.002] = np.nan
    dt = first.dt.copy()
    (signals["x"] if name == "stepped" else dt)[2500] = np.nan
    assert_holds_the_truth(name, edited(first, **signals, dt=dt))


def test_with_noise_on_u_and_on_the_states_as_well():
    log = record("circuit", noise_std=1.0)
    log = edited(log, u=log.u + 0.8 * np.random.default_rng(1).normal(size=log.u.shape))
    std = {"x": 0.02, "u": 0.8, "v": 0.02, "y": 0.02}
    assert_holds_the_truth("circuit", log, sensor_std=std, noise_std=1.0)
    assert (designed("circuit", log, noise_std=1.0).status == Status.NOISE_BOUND_CONTRADICTED).all()


@pytest.mark.parametrize(("std", "frequency"), [(0.02, 300), (1e-7, 300), (1e-7, 8000)])
def test_with_a_measured_load_current(std, frequency):
    """With such fine sensors, the error of quadrature is all that a set has to pay for."""
    log = record("circuit", std=std, d=lambda t: 2 * np.sin(frequency * t * (0.5 + t)))
    assert_holds_the_truth("circuit", log, sensor_std=std)
    assert not designed("circuit", edited(log, d=0 * log.d), sensor_std=std).certified


def test_with_bounded_errors_that_do_not_average_out():
    log = record("stepped", std=0.0)
    errors = 2e-5 * np.sign(log.x)
    log = edited(
        log, x=log.x + errors, y=log.y + errors[:-1, :, :1], v=log.v - 2e-5 * np.sign(log.v)
    )
    assert_holds_the_truth("stepped", log, sensor_std=0.0, sensor_noise=4 * 2e-5**2)


def test_with_a_v_that_is_computed_from_noisy_outputs():
    bench = BENCH._replace(conductance=3 * BENCH.conductance, lag=np.full(3, 1e-9))
    log = record("circuit", bench=bench)
    log = edited(log, v=(log.y[..., 0] @ -bench.laplacian())[..., None])
    assert_holds_the_truth("circuit", log)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_with_the_uneven_steps_and_nonlinear_loads_of_ngspice_whose_voltage_it_then_holds():
    (R, L, C), (lines, conductance, _) = np.array(FILTERS).T, LINES
    circuit = Circuit.from_lines(
        lines,
        resistance=R,
        inductance=L,
        capacitance=C,
        load_conductance=np.full(3, 0.1),
        load_power=np.full(3, 300.0),
        line_resistance=1 / conductance,
        line_inductance=[1e-6, 1e-4, 1e-3],
    )
    log = spice.dithered_log(circuit, 0.12, longest_step=5e-5, sensor_std=0.02)
    assert log.steps.max() > 100 * log.steps.min()
    log = padded(edited(log, d=0 * log.u), 6000)
    units = [converter(*values, 0.1 - 300 / 48**2) for values in FILTERS]
    design = assert_holds_the_truth(
        "circuit", log, units, decay=100.0, line_time_constant=2e-3, load_range=(-0.4, 0)
    )

    events = [spice.LoadStep(1e-3, 0, 750.0), spice.Opening(2e-3, 0)]
    run = spice.closed_loop(circuit, Law.of(design), 0.04, events)
    assert 45 < run.voltage.min() < 47.5
    np.testing.assert_allclose(run.voltage[run.time > 0.035], 48, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "understated"),
    [
        ("circuit", {"sensor_std": 0.016}),
        ("unlike", {"sensor_std": 0.001}),
        ("stepped", {"sensor_std": 0.0015}),
        ("white", {"noise_std": 2.7}),
        ("general", {"noise_std": 0.018}),
    ],
)
def test_understated_noise_is_refused(name, understated):
    assert (designed(name, **understated).status == Status.NOISE_BOUND_CONTRADICTED).any()


@pytest.mark.parametrize("lag", [1e-7, 3e-4, 1e-2, 0.3])
def test_true_weights_are_accepted_whatever_the_inductance(lag):
    bench = BENCH._replace(lag=np.array([lag, lag / 3, 1e-6]))
    assert_holds_the_truth("circuit", record("circuit", bench=bench))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_log_that_contradicts_the_edge_list_is_refused(fault):
    design = designed("circuit", FAULTS[fault](recording("circuit")))
    assert (design.status == Status.COUPLING_NOT_OF_ASSUMED_FORM).any()
    assert "contradicts the stated weights" in str(advise(design))


def test_a_coarse_log_is_refused_for_that():
    design = designed("circuit", thinned(record("circuit", gain=(0, 0), bench=STABLE), 40))
    assert (design.status == Status.INVALID_DATA).all()
    assert all("too coarse" in advice[0] for advice in advise(design).values())


def test_learnt_conductances_are_never_too_low():
    rng, learnt = np.random.default_rng(0), 0
    for seed in range(16):
        lag, std = 10 ** rng.uniform(-4, -2.5, 3), 10 ** rng.uniform(-1.7, -0.4)
        bench = STABLE._replace(conductance=BENCH.conductance * rng.choice([0.1, 1, 3]), lag=lag)
        bound = designed("learnt", bench.record(seed, std=std), sensor_std=std).degree_bound
        assert not (bound < np.diag(bench.laplacian())).any()
        learnt += np.isfinite(bound).sum()
    assert 8 < learnt < 40


def test_a_line_so_slow_that_it_shows_no_current_is_not_learnt():
    design = designed(
        "learnt", record("learnt", bench=BENCH._replace(lag=np.array([1e-6, 1e-6, 30])))
    )
    assert np.isnan(design.degree_bound[[0, 2]]).all()
    assert "known_weights" in advise(design)["unit1"][0]
