"""The fit of a predictor, against literal filters and a plain regression, and its sets' risk."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

from ddjax.evidence.predictor import WIDENING, chi_squared, fit
from ddjax.evidence.signals import Signals, moments
from ddjax.numerics import xp

POLE = 0.6


def laguerre(values, stages, pole=POLE):
    numerator, denominator, memories = [0, np.sqrt(1 - pole**2)], [1, -pole], []
    for _ in range(stages):
        memories.append(signal.lfilter(numerator, denominator, values))
        numerator = np.convolve(numerator, [-pole, 1])
        denominator = np.convolve(denominator, [1, -pole])
    return memories


def signals_of(x, u, w, d):
    present = np.ones(len(w), bool)
    return Signals(x, u, w, d, present, present, np.eye(1, len(x)), np.ones(1, bool))


def on_host(signals, stages, risk=1e-3):
    with xp.on_host():
        return fit(signals, moments(signals, np.float64(POLE), stages + 1), stages, risk)


@pytest.fixture(scope="module")
def gappy():
    rng = np.random.default_rng(0)
    x, u, w, d = (rng.normal(40, 1, shape) for shape in ((2, 301), (1, 300), (2, 300), (1, 300)))
    x[0, [0, 50, 53, 200]], u[0, 120], w[1, 121:130] = np.nan, np.nan, np.nan
    return signals_of(x, u, w, d)


def test_the_fit_is_that_of_filters_that_restart_in_each_run(gappy):
    stages, logged = 2, np.vstack([gappy.x[:, :-1], gappy.u, gappy.w, gappy.d])
    times = np.flatnonzero(np.isfinite(logged).all(0) & np.isfinite(gappy.x[:, 1:]).all(0))
    runs = np.split(times, np.flatnonzero(np.diff(times) > 1) + 1)
    rows = np.hstack([np.vstack([s, *laguerre(s, stages)]) for s in (logged[:, t] for t in runs)])
    transients = [np.ones(len(times))]
    for run in runs:
        for response in laguerre(np.eye(1, len(run) + 1)[0], stages)[: len(run)]:
            transients.append(np.zeros(len(times)))
            transients[-1][np.isin(times, run)] = response[1:]
    is_d = np.arange(len(rows)) % len(logged) == len(logged) - 1
    further = np.vstack([*transients, rows[is_d]])
    basis = np.linalg.qr(further.T)[0]
    R, Z = (part - part @ basis @ basis.T for part in (rows[~is_d], gappy.x[:, times + 1]))
    centre = np.linalg.lstsq(R.T, Z.T)[0].T
    residual, freedom = Z - centre @ R, len(times) - len(R) - len(further)

    predictor = on_host(gappy, stages)
    np.testing.assert_allclose(predictor.centre, centre, atol=1e-8)
    whitened = predictor.whitener @ R
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(len(R)), atol=1e-8)
    np.testing.assert_allclose(predictor.noise, residual @ residual.T / freedom, rtol=1e-6)
    multiple = stats.chi2.isf(5e-4, centre.size) / stats.chi2.ppf(5e-4, freedom - 1)
    ratios = predictor.asymptotic / (multiple * residual @ residual.T)
    assert ((ratios > 1 + WIDENING) & (ratios < 1.01)).all()


def test_jax_fits_what_numpy_does(gappy):
    traced = jax.jit(lambda signals: fit(signals, moments(signals, POLE, 2), 2, 1e-3))(gappy)
    for ours, theirs in zip(traced, on_host(gappy, 2), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


def test_the_quantiles_err_outwards():
    freedom = np.array([2, 3, 5, 10, 30, 100, 1000, 10**6])
    with xp.on_host():
        for tail in (1e-2, 5e-4, 1e-6, 1e-10):
            assert (chi_squared(freedom, tail) >= stats.chi2.isf(tail, freedom) * (1 - 5e-4)).all()
            lower = chi_squared(freedom[3:], 1 - tail)
            assert (lower <= stats.chi2.ppf(tail, freedom[3:]) * (1 + 5e-4)).all()


def test_the_sets_hold_the_true_predictor_as_often_as_they_say():
    """The log is recorded under feedback, on a predictor that is unstable."""
    rng, trials, samples, risk = np.random.default_rng(1), 150, 500, 0.2
    truth = np.array([[1.05, 0.5, 0.2, -0.1, 0.15, 0.05]])
    x, f = np.zeros((samples + 1, trials)), rng.normal(size=(3, trials))
    u, w = rng.normal(size=(2, samples, trials))
    for t in range(samples):
        u[t] -= x[t]
        s = np.stack([x[t], u[t], w[t]])
        x[t + 1] = truth[0] @ np.vstack([s, f]) + rng.normal(0, 0.3, trials)
        f = POLE * f + np.sqrt(1 - POLE**2) * s
    misses = np.zeros(2)
    for k in range(trials):
        signals = signals_of(x[None, :, k], u[None, :, k], w[None, :, k], np.zeros((0, samples)))
        one = on_host(signals, 1, risk)
        assert one.has_finite
        distance = np.sum(np.linalg.solve(one.whitener.T, (one.centre - truth).T) ** 2)
        misses += distance > np.array([one.asymptotic[0, 0], one.finite[0, 0]])
    assert 0 < misses[0] <= risk * trials
    assert misses[1] == 0
