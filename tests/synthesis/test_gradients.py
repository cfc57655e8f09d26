"""Derivatives against central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddjax
from ddjax import Status, design
from tests.synthesis.grids import changed, grid, with_entry

KEY = jax.random.key(4)
INPUTS, INPUT_CHANGE = np.random.default_rng(0).uniform(-1, 1, (2, 30, 6, 1))


def pipeline(knobs, **options):
    """Each knob moves one input of the whole pipeline; at zero they leave it as it is."""
    alpha, noise, coupling_noise, load, excitation = knobs
    network = ddjax.microgrid(KEY, 6, 2, conductance=jnp.array([-5.0, -4.2]) + load)
    recording = ddjax.record(KEY, network, noise=1e-4, inputs=INPUTS + excitation * INPUT_CHANGE)
    result = design(
        recording,
        3e-4 * (1 + noise),
        coupling_noise=2e-4 * (1 + coupling_noise),
        alpha=0.9 + alpha,
        **options,
    )
    cost = ddjax.closed_loop_cost(network, result.gain, jnp.ones((6, 2)), 10)
    degree = jnp.nan_to_num(result.degree_bound).sum()
    return jnp.stack([result.margin.sum(), *result.gain.sum(axis=(0, 1)), degree, cost])


def differences(function, point, step=1e-3):
    """Central differences of fourth order."""

    def along(direction):
        near, far = (
            function(point + k * direction) - function(point - k * direction) for k in (1, 2)
        )
        return (8 * near - far) / (12 * step)

    return np.stack([along(step * unit) for unit in np.eye(len(point))], axis=-1)


def assert_close(derivative, expected, tolerance):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(derivative, expected, rtol=tolerance, atol=tolerance * 1e-2)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacrev, {"solver": "native"}),
        (jax.jacfwd, {"solver": "jax"}),
        (jax.jacfwd, {"method": "general", "rate": 0.99, "max_gain": 8.0}),
        (jax.jacrev, {"noise_model": "per-sample"}),
    ],
    ids=["native-reverse", "jax-forward", "general-limited", "per-sample"],
)
def test_our_solvers(mode, options):
    both = jax.jit(mode(lambda knobs: (pipeline(knobs, **options),) * 2, has_aux=True))
    expected = differences(
        lambda knobs: both(knobs)[1], np.zeros(5), step=2e-4 if "noise_model" in options else 1e-3
    )
    assert_close(both(np.zeros(5))[0], expected, 1e-4)


def test_cvxpylayers():
    _, recording = grid()

    def outputs(knobs):
        result = design(
            recording, 3e-4 * (1 + knobs[1]), alpha=0.9 + knobs[0], solver="cvxpylayers"
        )
        return jnp.stack([result.margin.sum(), *result.gain.sum(axis=(0, 1))])

    _, pull_back = jax.vjp(outputs, np.zeros(2))
    derivative = np.array([pull_back(row)[0] for row in np.eye(3)])
    assert_close(derivative, differences(outputs, np.zeros(2)), 1e-2)


def test_failed_units_give_finite_gradients_and_infeasible_ones_useful_ones():
    _, recording = grid()
    x = with_entry(with_entry(recording.x, np.s_[:, 0], np.nan), (3, 1), np.inf)
    broken = changed(recording, x=x, u=with_entry(recording.u, np.s_[:, 2], 0.0))
    levels = np.array([1e-4, 1e-4, 1e-4, 1e-9, 1.0, 1e-4])

    def loss(alpha, levels, x):
        result = design(dataclasses.replace(broken, x=x), levels, alpha=alpha)
        posed = jnp.isfinite(result.margin)
        return jnp.where(posed, result.margin, 0).sum() + jnp.nansum(result.gain), result.status

    gradient = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1, 2), has_aux=True), (0, None, None)))
    (values, status), (by_alpha, by_level, by_x) = gradient(
        0.8 + np.array([0, 1e-4, -1e-4]), levels, x
    )
    assert [Status(code).label for code in status[0].tolist()] == [
        "too_little_excitation",
        "invalid_data",
        "too_little_excitation",
        "noise_bound_contradicted",
        "infeasible",
        "certified",
    ]
    assert np.isfinite(by_x).all()
    np.testing.assert_allclose(by_alpha[0], (values[1] - values[2]) / 2e-4, rtol=1e-3)
    assert by_level[0, 4] < 0
    assert not by_level[0, :4].any()
