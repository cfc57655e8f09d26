"""The bounds on Gaussian noise, against draws and against SciPy's distributions."""

import numpy as np
import pytest
from scipy.stats import chi2

from ddjax.evidence import errors
from ddjax.proof import sources as proof
from ddjax.proof.exact import exact


@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (2, 3), (2, 40), (4, 300)])
def test_the_largest_energy_is_passed_less_often_than_its_risk(rows, columns):
    G = np.random.default_rng(0).normal(size=(4000, rows, columns))
    largest = np.linalg.eigvalsh(G @ G.mT)[:, -1]
    bound = float(errors.largest_energy(1.0 * rows, 1.0 * columns, 0.05))
    assert 0 < (largest > bound).mean() < 0.058


@pytest.mark.parametrize("columns", [2, 30, 200_000])
@pytest.mark.parametrize("risk", [0.01, 1e-6, 1e-14])
def test_far_tails_are_those_of_chi_squared_and_the_proof_has_the_same(columns, risk):
    bounds = [float(errors.largest_energy(rows, 1.0 * columns, risk)) for rows in (1.0, 5.0)]
    assert 0.8 * risk < chi2.sf(bounds[0], columns) < risk * (1 + 1e-6)
    proved = [float(proof.largest_energy(rows, columns, exact(risk))) for rows in (1, 5)]
    np.testing.assert_allclose(proved, bounds, rtol=1e-7)


def test_the_projected_energy_holds_for_regressors_that_chase_the_noise():
    """Each run stops exciting once its noise looks largest, which breaks a bound for fixed R."""
    rng, risk = np.random.default_rng(0), 0.05
    G = rng.normal(size=(400, 2000))
    walk, fixed = G.cumsum(axis=1) ** 2 / np.arange(1, 2001), chi2.isf(risk, 1)
    passed = walk > 2 * fixed
    stop = np.where(passed.any(axis=1), passed.argmax(axis=1), 1999)
    energy = walk[np.arange(400), stop]
    bounds = [proof.projected_energy(exact([[k + 1]]), 1, 1, exact(risk)) for k in stop]
    assert (energy > fixed).mean() > 2 * risk
    assert (walk.max(axis=1) > np.array(bounds, float)).mean() <= risk


def test_the_projected_energy_is_at_least_the_published_bound_for_a_prior_of_the_grid():
    rng, risk, rows = np.random.default_rng(0), 1e-3, 2
    R = rng.normal(size=(3, 3)) * [[1e-3], [1], [50]] @ rng.normal(size=(3, 100))
    gram = R @ R.T
    prior = np.diag(4.0 ** np.floor(np.log(1 / (24 * np.diag(np.linalg.inv(gram)))) / np.log(4)))
    volume = np.linalg.slogdet(prior + gram)[1] - np.linalg.slogdet(prior)[1]
    normalised = rows * volume + 2 * np.log(errors.PRIORS**3 / risk)
    literal = normalised * np.linalg.eigvals(np.linalg.solve(gram, prior + gram)).real.max()
    found = float(errors.projected_energy(np.linalg.inv(np.linalg.cholesky(gram)), 3.0, rows, risk))
    assert literal <= found < 1.3 * literal
    assert float(proof.projected_energy(exact(gram), 3, rows, exact(risk))) == pytest.approx(found)
