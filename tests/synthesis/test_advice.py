import re

import equinox as eqx
import jax
import numpy as np
import pytest

from ddjax.evidence.recording import Recording
from ddjax.explain.advice import advise
from ddjax.plants.experiment import record
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from ddjax.text import rounded
from tests.io.samples import NOISE, grid, grid_design


def advice_after(change, noise=NOISE, **options):
    """The advice for the example grid once `change` has edited its signals in place."""
    recording = grid()[1]
    signals = {name: np.array(getattr(recording, name)) for name in "xuvy"}
    change(**signals)
    recording = Recording(**signals, topology=recording.topology, names=recording.names)
    advice = advise(design(recording, noise, **options), recording)
    return {name: " ".join(notes) for name, notes in advice.items()}


def test_a_certified_design_needs_none():
    assert advise(grid_design()) == {}


def test_the_smallest_bound_that_is_named_is_allowed_and_a_little_less_is_not():
    notes = advise(grid_design(1e-6))["unit1"][0]
    local, ports = map(float, re.findall(r"they allow is (\S+\d)\.", notes))

    def status(noise, coupling_noise):
        return design(grid()[1], noise, coupling_noise=coupling_noise).status[0]

    assert status(local, ports) == Status.CERTIFIED
    assert (
        status(0.98 * local, ports)
        == status(local, 0.98 * ports)
        == Status.NOISE_BOUND_CONTRADICTED
    )
    only = advice_after(lambda **_: None, coupling_noise=1e-6)["unit1"]
    assert "coupling_noise=1e-06" in only
    assert " noise=" not in only


def test_an_infeasible_unit_is_told_of_the_per_sample_model_and_its_assumption():
    notes = " ".join(advise(grid_design(1.0))["unit1"])
    assert "holds at every single sample" in notes
    assert 'noise_model="per-sample"' in notes


def test_the_signal_without_excitation_is_named():
    def under_feedback(x, u, **_):
        u[:, 1] = 0
        u[:, 2, 0] = -0.5 * x[:-1, 2, 1]

    advice = advice_after(under_feedback)
    assert list(advice) == ["unit2", "unit3"]
    assert all("Too little excitation in u1:" in notes for notes in advice.values())


def test_the_samples_needed_are_counted():
    advice = advice_after(lambda u, **_: u[3:, 0].fill(np.nan))
    assert "3 complete transitions, and at least 4 are needed" in advice["unit1"]


def test_a_run_that_outgrew_float64():
    network, recording = grid()
    wild = eqx.tree_at(lambda old: old.units.A, network, 2 * network.units.A)
    run = record(jax.random.key(1), wild, noise=NOISE)
    advice = advice_after(
        lambda **signals: [np.copyto(a, getattr(run, s)) for s, a in signals.items()]
    )
    assert list(advice) == list(recording.names)
    assert all("outgrew the precision of float64" in notes for notes in advice.values())


def test_the_edge_whose_ends_disagree_is_named():
    advice = advice_after(lambda v, **_: np.multiply(v[:, 4], 1.1, out=v[:, 4]))
    assert "edge between unit6 and unit5 disagree" in advice["unit6"]
    assert "unit1" not in advice


def test_a_coupling_that_is_not_diffusive_points_to_the_general_method():
    advice = advice_after(lambda v, **_: np.negative(v, out=v))
    assert "the edge to unit2 has a weight of about -0.2" in advice["unit1"]
    assert 'method="general"' in advice["unit1"]


def test_an_infinite_value():
    assert "infinite" in advice_after(lambda u, **_: u[3, 0].fill(np.inf))["unit1"]


@pytest.mark.parametrize(
    ("value", "down", "up"), [(3.4501e-5, "3.45e-05", "3.46e-05"), (0.1, "0.1", "0.1")]
)
def test_limits_are_rounded_to_their_safe_side(value, down, up):
    assert (rounded(value, up=False), rounded(value, up=True)) == (down, up)
