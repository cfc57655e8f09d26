"""The root finder, on margins whose roots are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ddjax.analysis.boundary import RESERVE, Probe, find_boundary

ROOTS = np.random.default_rng(0).uniform(-20, 20, 50)
SPAN = (-100.0, 100.0)
SHAPES = {
    "straight": lambda d: -d,
    "plateaus": lambda d: -0.1 * jnp.tanh(d),
    "kinked": lambda d: jnp.maximum(0.01 * jnp.expm1(-jnp.maximum(d, -3)), -1e-4 * (1 + d)),
}


def search(margin_of, *, floor=-np.inf, refused_below=-np.inf, **options):
    probes = []

    def probe(s):
        probes.append(s)
        too_low = s < refused_below
        margin = jnp.where(too_low, -jnp.inf, margin_of(s - ROOTS) + RESERVE)
        return Probe(margin, margin > 0, too_low, jnp.broadcast_to(floor, s.shape).astype(float))

    return find_boundary(probe, jnp.zeros(len(ROOTS)), SPAN, **options), len(probes)


@pytest.mark.parametrize("shape", SHAPES)
def test_roots_are_found_in_fewer_probes_than_bisection_takes(shape):
    boundary, probes = search(SHAPES[shape])
    assert boundary.found.all()
    np.testing.assert_allclose(boundary.difficulty, ROOTS, atol=2e-6)
    assert probes < 25


def test_the_compiled_loop_gives_the_same():
    compiled = jax.jit(lambda: search(SHAPES["plateaus"])[0])()
    np.testing.assert_allclose(compiled.difficulty, ROOTS, atol=2e-6)
    np.testing.assert_allclose(compiled.slope, -0.1, rtol=1e-2)


@pytest.mark.parametrize("told", [True, False])
def test_refused_difficulties_hide_the_roots_beneath_them(told):
    boundary, _ = search(SHAPES["plateaus"], refused_below=5.0, floor=5.0 if told else -np.inf)
    np.testing.assert_array_equal(boundary.found, ROOTS > 5)
    np.testing.assert_allclose(boundary.difficulty[ROOTS > 5], ROOTS[ROOTS > 5], atol=2e-6)


def test_a_failing_solver_leaves_the_answer_on_the_certified_side():
    boundary, _ = search(lambda d: jnp.where(d < -1, -d, -jnp.inf))
    assert boundary.found.all()
    assert ((boundary.difficulty > ROOTS - 1.00001) & (boundary.difficulty < ROOTS - 1)).all()
    assert np.isnan(boundary.slope).all()


def test_the_ends_of_the_span():
    always, never = (search(lambda d, m=m: jnp.full_like(d, m))[0] for m in (1.0, -1.0))
    assert always.found.all()
    assert (always.difficulty == SPAN[1]).all()
    assert np.isnan(always.slope).all()
    assert not never.found.any()
