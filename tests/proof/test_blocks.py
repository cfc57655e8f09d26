"""Exact sums must not depend on how a log is cut into blocks."""

import dataclasses
import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

import ddjax
from ddjax.proof import log as blocks
from ddjax.proof.claim import Claim
from ddjax.proof.exact import Scaled
from ddjax.proof.log import Log
from ddjax.proof.rules import rules_for
from ddjax.proof.sets import evidence
from tests.proof.cases import case, changed, grid
from tests.synthesis.circuits import circuit_design, circuit_log


@functools.cache
def designed(name):
    if name == "circuit":
        return circuit_design(), circuit_log()
    if name in ("noise_std", "sensor_std"):
        recording = ddjax.record(jax.random.key(1), grid(), 200, 0.0, **{name: 1e-3})
        return ddjax.design(recording, **{name: 1e-3}), recording
    return case(name)[:0:-1]


def first_units_sets(design, recording):
    design, recording = jax.tree.map(np.asarray, (design, recording))
    claim = Claim(design, 0, design.unit_names, rules_for(design.specification))
    found = evidence(claim, Log(recording), *claim.bounds())
    return [one for one in (found.systems, found.couplings) if one is not None]


@pytest.mark.parametrize(
    "name", ["general", "per-sample", "full bound", "noise_std", "sensor_std", "circuit"]
)
def test_the_sets_are_exactly_those_of_one_piece(monkeypatch, name):
    monkeypatch.setattr(blocks, "SAMPLES", 10**9)
    whole = first_units_sets(*designed(name))
    monkeypatch.setattr(blocks, "SAMPLES", 7)
    for ours, theirs in zip(first_units_sets(*designed(name)), whole, strict=True):
        assert (ours.gram == theirs.gram).all()
        # The estimate of the trapezoid rule's error is a sum of floats, with room for rounding.
        rounding = 1e-12 * (name == "circuit")
        np.testing.assert_allclose(ours.J.astype(float), theirs.J.astype(float), rtol=rounding)
    assert ddjax.verify(*designed(name))


@pytest.mark.parametrize("size", [5, 1000])
def test_gaps_and_uneven_steps_may_lie_at_the_end_of_a_block(monkeypatch, size):
    x = np.array(circuit_log().x)
    x[[999, 2000, 3001], 0] = np.nan
    steps = 5e-5 * np.random.default_rng(0).uniform(0.99, 1.01, len(x) - 1)
    recording = dataclasses.replace(circuit_log(), x=x, dt=steps)
    (whole,) = first_units_sets(circuit_design(), recording)
    monkeypatch.setattr(blocks, "SAMPLES", size)
    (ours,) = first_units_sets(circuit_design(), recording)
    assert (ours.gram == whole.gram).all()
    np.testing.assert_allclose(ours.J.astype(float), whole.J.astype(float), rtol=1e-12)


def test_blocks_of_unlike_magnitude_lose_no_digit(monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLES", 3)
    matrix = np.random.default_rng(0).normal(size=(2, 10)) * np.logspace(-50, 50, 10)
    fractions = np.frompyfunc(Fraction, 1, 1)(matrix)
    columns = blocks.Columns(lambda index: Scaled.of(matrix[:, index]), 10)
    assert (columns.gram() == fractions @ fractions.T).all()


@pytest.mark.parametrize("sample", [0, 27, 49])
def test_a_sample_beyond_its_bound_is_found_in_any_block(monkeypatch, sample):
    design, recording = designed("per-sample")
    monkeypatch.setattr(blocks, "SAMPLES", 7)
    y = np.array(recording.y)
    y[sample, 0] += 0.025
    flaws = ddjax.verify(design, changed(recording, y=y)).flaws["unit1"]
    assert "does not fit every sample" in flaws[-1]
