"""Blocks of samples, and parts of the units, give the results of one piece."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import ddjax
from ddjax.evidence import blocks
from ddjax.evidence.samples import Samples
from ddjax.evidence.sensors import state_outputs
from ddjax.evidence.transitions import coupling_transitions, local_transitions
from ddjax.evidence.units import Group, unit_data
from ddjax.evidence.windows import windows
from tests.proof.cases import NOISE, case
from tests.synthesis.circuits import DIGITAL, circuit_log

BLOCK = 64


def ragged_unit(continuous):
    """Steps are uneven, and values are missing on either side of a block's end."""
    recording, random = circuit_log(), np.random.default_rng(0)
    x = np.array(recording.x)
    x[[BLOCK - 1, 2 * BLOCK, 3 * BLOCK + 1, 4 * BLOCK - 2], 0] = np.nan
    uneven = 5e-5 * random.uniform(0.5, 1.5, recording.samples)
    d = random.normal(size=recording.u.shape)
    recording = dataclasses.replace(recording, x=x, d=d, dt=uneven if continuous else None)
    data = unit_data(
        recording,
        Group.of_all(recording),
        seconds=recording.steps if continuous else None,
        as_bounds=True,
    )
    return jax.tree.map(lambda leaf: leaf[0], data)


def all_windows(data, spans, native=True):
    local = functools.partial(local_transitions, data, np.ones(4))
    coupling = functools.partial(coupling_transitions, data, lagging=True)
    length = data.local.length
    return [
        windows(of_block(blocks.glimpse(length)), of_block, length, spans, native)
        for of_block in (local, coupling)
    ]


def assert_alike(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        size = np.abs(theirs).max(axis=-1, keepdims=True) if theirs.ndim else abs(theirs)
        assert ours.shape == theirs.shape
        assert (np.abs(ours - theirs) <= 1e-11 * size).all()


@pytest.mark.parametrize(("continuous", "spans"), [(True, (BLOCK, 4)), (False, (4 * BLOCK, 2))])
def test_the_windows_of_blocks_are_those_of_the_whole_log(monkeypatch, continuous, spans):
    data = ragged_unit(continuous)
    whole = jax.jit(lambda: all_windows(data, spans))()
    monkeypatch.setattr(blocks, "SAMPLES", BLOCK)
    assert_alike(jax.jit(lambda: all_windows(data, spans))(), whole)


@pytest.mark.parametrize(("continuous", "spans"), [(True, (64, 16, 4)), (False, (2**14, 8, 2))])
def test_the_kernel_sums_windows_as_jax_does(continuous, spans):
    data = ragged_unit(continuous)
    assert_alike(*jax.jit(lambda: [all_windows(data, spans, native) for native in (True, False)])())


def test_the_kernels_windows_have_the_derivatives_of_jaxs_in_a_batch():
    data = ragged_unit(continuous=True)

    def slopes(native):
        def size(stretch):
            changed = dataclasses.replace(data, steps=data.steps * stretch)
            (sums,), _ = all_windows(changed, [64], native)
            return (sums.rows**2).sum() + sums.moments.sum() + sums.noise_gain

        total = jax.jit(lambda stretches: jax.vmap(size)(stretches).sum())
        return jax.grad(total)(np.array([0.9, 1.0, 1.2]))

    np.testing.assert_allclose(slopes(native=True), slopes(native=False), rtol=1e-9)


def test_the_derivatives_of_blocks_are_those_of_the_whole_log(monkeypatch):
    data = ragged_unit(continuous=True)

    def slope():
        def energy(rows):
            changed = dataclasses.replace(data, local=Samples(rows, data.local.regressors))
            return (all_windows(changed, [8])[0][0].rows ** 2).sum()

        return jax.jit(jax.grad(energy))(data.local.rows)

    whole = slope()
    monkeypatch.setattr(blocks, "SAMPLES", BLOCK)
    assert_alike(slope(), whole)


def test_an_output_is_a_state_only_if_it_is_one_in_every_block(monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLES", BLOCK)
    x, y = np.array(circuit_log().x), np.array(circuit_log().y)
    y[0, 0] = y[-1, 1] = 1.0
    x[BLOCK:, 2, 0] = y[BLOCK:, 2] = 0.0
    recording = jax.tree.map(np.asarray, dataclasses.replace(circuit_log(), x=x, y=y))
    assert state_outputs(recording)[:, 0, 0].tolist() == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize("name", ["diffusive", "unlike"])
def test_units_that_are_taken_in_parts_get_the_same_gains(monkeypatch, name):
    _, recording, together = case(name)
    monkeypatch.setattr(blocks, "NUMBERS", 1)
    apart = ddjax.design(recording, NOISE if name == "diffusive" else 1e-7)
    np.testing.assert_allclose(apart.gain, together.gain, rtol=1e-9)


def test_a_long_log_of_a_circuit_gives_a_law_that_is_proved_and_works(monkeypatch):
    """The proof fits the log anew, and compares. The last part of the units is filled up."""
    circuit = ddjax.circuit(jax.random.key(3), 3, 0)
    recording = ddjax.record_circuit(jax.random.key(1), circuit, blocks.SAMPLES + 5000)
    monkeypatch.setattr(blocks, "NUMBERS", 25 * recording.samples)
    found = ddjax.design(recording, **DIGITAL)
    assert ddjax.verify(found, recording)
    radius = ddjax.spectral_radius(circuit, ddjax.Law.of(found))
    assert radius < np.exp(-DIGITAL["decay"] * recording.dt)


def test_a_batch_in_discrete_time_is_proved_with_spans_of_all_widths(monkeypatch):
    """No other test has this length, so no trace in one piece is used again."""
    monkeypatch.setattr(blocks, "SAMPLES", 4 * BLOCK)
    monkeypatch.setattr(blocks, "NUMBERS", 1)
    grid = ddjax.microgrid(jax.random.key(0), 3, 0)
    recording = ddjax.record(jax.random.key(1), grid, 1237, 0.0, sensor_std=1e-3)
    found = ddjax.design(ddjax.stack([recording]), sensor_std=1e-3)[0]
    assert ddjax.verify(found, recording)
    assert ddjax.spectral_radius(grid, found.gain) < 1
