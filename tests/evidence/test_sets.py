import functools

import jax
import numpy as np
import pytest

from ddjax import InputError, Noise, Recording, Topology
from ddjax.evidence.consistent import consistent_set
from ddjax.evidence.regression import regress
from ddjax.evidence.samples import Samples
from ddjax.numerics import linalg

RNG = np.random.default_rng(0)
R, TRUTH = RNG.normal(size=(4, 30)), RNG.normal(size=(3, 4))
Z = TRUTH @ R + 0.01 * RNG.uniform(-1, 1, (3, 30))


@jax.jit
def fit_set(R, Z, noise):
    data = Samples(jax.numpy.concatenate([R, Z]), len(R))
    return consistent_set(data, jax.numpy.ones(len(R), bool), noise, per_sample=False, native=True)


def reach(found, system):
    """|Υ| for a system: at most 1 exactly for the members of the set."""
    centre, spread, whitener = found.ellipsoid
    inner = np.linalg.solve(np.linalg.cholesky(spread), system - centre) @ np.linalg.inv(whitener)
    return np.linalg.norm(inner, 2)


@pytest.mark.parametrize("native", [True, False])
def test_regression_is_numpys_least_squares_without_the_incomplete_samples(native):
    rows = np.vstack([R, Z])
    rows[1, 4], rows[6, 9] = np.nan, np.inf
    fit = regress(Samples(rows, 4), native)
    r, z = np.delete(R, [4, 9], axis=1), np.delete(Z, [4, 9], axis=1)
    estimate = np.linalg.lstsq(r.T, z.T)[0].T
    np.testing.assert_allclose(fit.estimate, estimate, rtol=1e-10)
    np.testing.assert_allclose(fit.whitener.T @ fit.whitener, np.linalg.inv(r @ r.T), rtol=1e-10)
    np.testing.assert_allclose(fit.residual, (z - estimate @ r) @ (z - estimate @ r).T, rtol=1e-9)
    assert (fit.samples, fit.overflows) == (28, 1)


@pytest.mark.parametrize("samples", [7, 16, 1003])
def test_the_kernel_fits_as_jax_does_around_empty_and_repeated_regressors(samples):
    rows = np.random.default_rng(samples).normal(size=(11, 7, samples))
    rows[::2, 1], rows[::3, 3], rows[4, 6] = 0.0, rows[::3, 0], 0.0
    rows[1, 2, -1], rows[2, 5, 0] = 1e70, np.nan
    ours, reference = (
        jax.jit(jax.vmap(lambda one, native=native: regress(Samples(one, 5), native)))(rows)
        for native in (True, False)
    )
    for found, expected in zip(ours, reference, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def test_the_ellipsoid_is_the_papers_set_for_a_full_phi():
    rng = np.random.default_rng(1)
    mixing, centre = np.eye(30) + 0.1 * rng.normal(size=(30, 30)), 0.005 * rng.normal(size=(30, 3))
    weight = mixing @ mixing.T
    phi11 = np.diag([0.01, 0.02, 0.03]) - centre.T @ weight @ centre
    phi = np.block([[phi11, centre.T @ weight], [weight @ centre, -weight]])
    found = fit_set(R, Z, Noise.quadratic(phi, 3))
    members = []
    for _ in range(200):
        system = TRUTH + rng.uniform(0, 0.02) * rng.normal(size=(3, 4))
        stacked = np.hstack([np.eye(3), Z - system @ R])
        members.append(np.linalg.eigvalsh(stacked @ phi @ stacked.T)[0] >= 0)
        assert (reach(found, system) <= 1) == members[-1]
    assert 20 < sum(members) < 180


def test_the_smallest_bound_is_where_the_set_becomes_empty():
    smallest = float(fit_set(R, Z, Noise(1.0)).smallest)
    assert fit_set(R, Z, Noise(smallest * 1.0001)).nonempty
    assert not fit_set(R, Z, Noise(smallest * 0.9999)).nonempty


@pytest.mark.parametrize("growth", [1.0, 1.5, 2.0])
def test_rounding_never_loses_the_truth_of_noise_free_data(growth):
    grown = R + np.outer([1.0, -2, 0, 3], growth ** np.arange(30))
    found = fit_set(grown, TRUTH @ grown, Noise(0.0))
    assert found.usable
    assert reach(found, TRUTH) < 1


def test_a_per_channel_bound_holds_the_corners_of_its_box():
    noise = Noise.per_channel([4.0, 0.0, 1e-6])
    corner = np.sqrt([4.0, 1e-6])
    bound = (noise.level * noise.shape)[::2, ::2]
    assert corner @ np.linalg.solve(bound, corner) == pytest.approx(1.0)
    assert not noise.shape[1].any()


@pytest.mark.parametrize("size", [1, 5, 70])
def test_linear_algebra_agrees_with_numpy(size):
    root = np.random.default_rng(size).normal(size=(2, size, size + 3))
    matrices = root @ root.mT
    np.testing.assert_allclose(
        jax.vmap(linalg.inverse)(matrices), np.linalg.inv(matrices), atol=1e-9
    )
    low, high = np.linalg.eigvalsh(matrices[0])[[0, -1]]
    assert linalg.largest_eigenvalue(jax.numpy.asarray(matrices[0])) == pytest.approx(high)
    shifted = matrices[0] - np.multiply.outer([0.99 * low, 1.01 * low], np.eye(size))
    for unroll in (False, True):
        test = functools.partial(linalg.is_positive_definite, unroll=unroll)
        assert jax.vmap(test)(shifted).tolist() == [True, False]


SIGNAL, PAIR = np.ones((9, 2, 1)), Topology.from_edges(2, [(0, 1)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Noise(-1.0), "not negative"),
        (lambda: Noise.ellipsoid([[1.0, 2.0], [2.0, 1.0]]), "semidefinite"),
        (lambda: Noise.quadratic(np.eye(5), 2), "negative definite"),
        (lambda: Topology.from_edges(2, [(0, 2)]), "outside 0 to 1"),
        (lambda: Recording(SIGNAL[..., 0], SIGNAL, SIGNAL, SIGNAL, PAIR), "time, unit, channel"),
        (lambda: Recording(SIGNAL, SIGNAL[:5], SIGNAL, SIGNAL, PAIR), "as many rows"),
        (lambda: Recording(*[SIGNAL] * 4, Topology.from_edges(3, [])), "topology"),
        (lambda: Recording(*[SIGNAL] * 4, PAIR, coupling_v=SIGNAL), "together"),
    ],
)
def test_structural_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
