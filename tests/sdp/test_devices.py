"""What is a loop for the sake of a CPU is one batch on other devices. Only lowering is tested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ddjax import arrays, linalg

SIZE = linalg.LARGE + 1


def loops(function, argument, platform):
    exported = jax.export.export(jax.jit(function), platforms=[platform])(argument)
    return "stablehlo.while" in exported.mlir_module()


def matrices():
    roots = np.random.default_rng(0).normal(size=(2, 3, SIZE, 2 * SIZE))
    return roots @ roots.mT


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize(
    "function", [linalg.inverse_root, linalg.is_positive_definite, linalg.general_inverse]
)
def test_large_matrices_go_one_by_one_on_a_cpu_only(function, platform):
    # An inverse has loops of its own on some devices, which a plain batch has too.
    plain = function is linalg.general_inverse and loops(jnp.linalg.inv, matrices(), platform)
    found = loops(jax.vmap(jax.vmap(function)), matrices(), platform)
    assert found == (platform == "cpu" or plain)


@pytest.mark.parametrize("function", [linalg.inverse, linalg.general_inverse])
def test_large_inverses_and_their_derivatives(function):
    A, weights = matrices(), matrices()[::-1]
    inverse, pull_back = jax.vjp(jax.vmap(jax.vmap(function)), A)
    expected = np.linalg.inv(A)
    np.testing.assert_allclose(inverse, expected, atol=1e-14)
    np.testing.assert_allclose(pull_back(weights)[0], -expected @ weights @ expected, atol=1e-13)


def test_tiles_are_for_the_cpu_of_a_host_that_has_an_accelerator(monkeypatch):
    monkeypatch.setattr(arrays, "backends", lambda: {"cuda": None, "cpu": None})
    x = np.arange(23.0)

    def tiled(x):
        return arrays.in_tiles(jnp.sin, 4, x)

    assert [loops(tiled, x, platform) for platform in ("cpu", "cuda", "tpu")] == [
        True,
        False,
        False,
    ]
    np.testing.assert_allclose(tiled(x), np.sin(x))
