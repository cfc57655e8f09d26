"""What is a loop for the sake of a CPU is one batch on other devices. Only lowering is tested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddjax
from ddjax.errors import UnavailableError
from ddjax.numerics import arrays, linalg
from ddjax.options import SOLVERS
from ddjax.sdp import choice
from ddjax.studies.trial import Trial
from tests.sdp.programs import dense_program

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


@pytest.mark.parametrize("name", SOLVERS)
def test_a_tpu_is_refused(monkeypatch, name):
    with pytest.raises(UnavailableError, match="TPU only emulates float64"):
        Trial.of(ddjax.Study(), ddjax.Study().cells[0], name, "tpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(UnavailableError, match="TPU only emulates float64"):
        choice.choose_solver(name)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_no_point_passes_a_check_that_was_lowered_for_a_tpu(platform):
    program = dense_program(np.ones(1), [np.array([np.eye(2), np.eye(2)])])
    check = jax.jit(lambda x: program.holds_strictly(x))
    exported = jax.export.export(check, platforms=[platform])(np.ones(1))
    (device,) = devices = jax.devices("cpu")[:1]
    on_cpu = device.client.compile_and_load(exported.mlir_module(), devices)
    assert bool(on_cpu.execute([jnp.ones(1)])[0]) == (platform != "tpu")


@pytest.mark.parametrize("default", ["gpu", "tpu"])
def test_a_study_can_take_the_cpu_of_a_host_that_has_an_accelerator(monkeypatch, default):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    trial = Trial.of(ddjax.Study(), ddjax.Study().cells[0], "auto", "cpu")
    assert trial.solver.name == "native"
    assert trial.exportable
