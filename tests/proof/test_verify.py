import dataclasses
import subprocess
import sys
from operator import attrgetter

import equinox as eqx
import jax
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.experiment import record
from ddjax.proof.verify import CHANGED_GAIN, OTHER_LOG, verify
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.proof.cases import NOISE, OPTIONS, case, changed, grid, with_lone_unit
from tests.support import assert_proved

CASES = [*OPTIONS, "unlike", "known", "full bound"]


def edited(found, path, change):
    where = attrgetter(path)
    return eqx.tree_at(where, found, np.asarray(change(np.asarray(where(found)))))


def flaws(proof):
    return " ".join(proof.flaws["unit1"])


@pytest.mark.parametrize("name", CASES)
def test_certified_designs_are_proved(name):
    network, recording, found = case(name)
    assert verify(found, recording).proved
    assert spectral_radius(network, found.gain) < 1 < spectral_radius(network)


@pytest.mark.parametrize("name", CASES)
def test_a_gain_edited_within_the_slack_fails_as_an_edit(name):
    _, recording, found = case(name)
    proof = verify(edited(found, "gain", lambda K: K * (1 + 1e-10)), recording)
    assert not proof
    assert set(proof.flaws.values()) == {(CHANGED_GAIN,)}


@pytest.mark.parametrize("name", CASES)
def test_a_gain_that_does_not_stabilise_fails_the_lmi_itself(name):
    _, recording, found = case(name)
    forged = edited(edited(found, "gain", np.zeros_like), "certificate.L", np.zeros_like)
    assert verify(forged, recording).flaws["unit1"] == ("the LMI of Theorem 1 does not hold",)


@pytest.mark.parametrize("name", CASES)
def test_a_log_that_differs_in_one_value_fails_as_another_log(name):
    _, recording, found = case(name)
    x = np.array(recording.x)
    x[20, 0, 0] += 1e-6
    proof = verify(found, changed(recording, x=x))
    assert [name for name, own in proof.flaws.items() if own] == ["unit1"]
    assert proof.flaws["unit1"][0] == OTHER_LOG


@pytest.mark.parametrize("name", OPTIONS)
def test_another_run_of_the_same_plant_and_other_coupling_data_fail(name):
    network, recording, found = case(name)
    other = record(jax.random.key(2), network, 50, NOISE)
    for foreign in (other, changed(recording, coupling_v=other.v, coupling_y=other.y)):
        assert all(OTHER_LOG in own for own in verify(found, foreign).flaws.values())


@pytest.mark.parametrize(
    ("name", "path", "change", "message"),
    [
        ("diffusive", "specification.noise.level", lambda e: e * 1e3, "Theorem 1"),
        ("diffusive", "specification.noise.level", lambda e: e / 100, "local data contradict"),
        ("diffusive", "specification.coupling_noise.level", lambda e: e / 100, "contradict"),
        ("diffusive", "specification.coupling_noise.level", lambda e: e * 1.001, "upper bound"),
        ("diffusive", "specification.alpha", lambda a: a * 1.001, "Proposition 5"),
        ("diffusive", "specification.alpha", lambda a: a + np.arange(6), "one alpha"),
        ("diffusive", "degree_bound", lambda d: d * (1 - 1e-7), "upper bound"),
        ("diffusive", "degree_bound", lambda d: d * (1 + 1e-7), "Proposition 5"),
        ("diffusive", "certificate.H", np.zeros_like, "Proposition 5"),
        ("diffusive", "certificate.P", np.negative, "P is not positive"),
        ("diffusive", "certificate.multiplier", np.negative, "negative"),
        ("diffusive", "certificate.multiplier", lambda a: a * np.nan, "lacks a number"),
        ("diffusive", "certificate.allowance", np.negative, "narrows"),
        ("general", "specification.rate", lambda rate: rate / 2, "Theorem 1"),
        ("general", "specification.max_gain", lambda limit: limit / 10, "exceeds the limit"),
        ("general", "specification.coupling_noise.level", lambda e: e * 1e4, "Theorem 2"),
        ("general", "certificate.coupling_multiplier", np.zeros_like, "Theorem 2"),
        ("general", "certificate.coupling_multiplier", np.negative, "negative"),
        ("per-sample", "certificate.per_sample.multipliers", np.negative, "negative"),
        ("per-sample", "certificate.per_sample.multipliers", np.zeros_like, "Theorem 1"),
        ("per-sample", "certificate.per_sample.index", lambda t: t + 1, "log lacks"),
        ("per-sample", "certificate.per_sample.witness", lambda w: w * 1.05, "local witness"),
        ("per-sample", "certificate.per_sample.weight_witness", lambda w: w * 1.5, "coupling wit"),
        ("per-sample", "certificate.per_sample.sign_dual", lambda mu: mu - 1, "negative"),
        ("per-sample", "certificate.per_sample.degree_dual", np.zeros_like, "upper bound"),
        ("per-sample", "degree_bound", lambda d: d * (1 - 1e-4), "upper bound"),
    ],
)
def test_every_step_of_the_proof_can_fail(name, path, change, message):
    _, recording, found = case(name)
    assert message in flaws(verify(edited(found, path, change), recording))


def test_the_gain_limit_is_sharp():
    _, recording, found = case("general")
    norms = np.linalg.norm(np.asarray(found.gain), 2, axis=(1, 2))
    for factor, proved in ((1 + 1e-14, True), (1 - 1e-14, False)):
        limited = edited(found, "specification.max_gain", lambda _, f=factor: norms * f)
        assert verify(limited, recording).proved == proved


def test_units_are_matched_by_name():
    _, recording, found = case("per-sample")
    signals = {letter: getattr(recording, letter)[:, ::-1] for letter in "xuvy"}
    topology = Topology.from_edges(6, [(5 - i, 5 - j) for i, j in recording.topology.edges()])
    reversed_order = changed(recording, **signals, topology=topology)
    assert not verify(found, reversed_order)
    assert verify(found, changed(reversed_order, names=recording.unit_names[::-1]))

    renamed = verify(found, changed(recording, names=("other", *recording.unit_names[1:])))
    assert "lacks this unit" in renamed.flaws["other"][0]
    assert "no data of this unit" in flaws(renamed)


def test_the_edges_must_be_the_designs_and_symmetric():
    _, recording, found = case("diffusive")
    lists = np.array(recording.topology.neighbours)
    far, lists[0, 0] = lists[0, 0], -1
    one_sided = changed(recording, topology=Topology(lists))
    assert "neighbours differ" in flaws(verify(found, one_sided))
    both = verify(dataclasses.replace(found, topology=Topology(lists)), one_sided)
    assert "not listed once at each end" in " ".join(both.flaws[f"unit{far + 1}"])


def test_known_weights_must_be_the_designs_and_symmetric():
    _, recording, found = case("known")
    assert "weights differ" in flaws(
        verify(found, changed(recording, weights=recording.weights / 2))
    )
    assert not verify(found, changed(recording, weights=None))
    weights = np.array(recording.weights)
    weights[0] = np.nextafter(weights[0], 1)
    assert "different weights" in flaws(verify(found, changed(recording, weights=weights)))


@pytest.mark.parametrize("name", ["diffusive", "per-sample"])
@pytest.mark.parametrize("coupling_noise", [0.0, NOISE])
def test_a_lone_unit_and_missing_samples(name, coupling_noise):
    recording = record(
        jax.random.key(1), with_lone_unit(), 50, NOISE, coupling_noise=coupling_noise
    )
    x, y = np.array(recording.x), np.array(recording.y)
    x[7] = y[20, 2] = np.nan
    recording = changed(recording, x=x, y=y)
    found = design(recording, NOISE, **OPTIONS[name])
    assert found.certified
    assert_proved(found, recording)
    forged = edited(edited(found, "gain", np.zeros_like), "certificate.L", np.zeros_like)
    assert "Theorem 1" in verify(forged, recording).flaws["unit6"][0]


@pytest.mark.parametrize("name", OPTIONS)
def test_data_without_noise_in_extreme_units(name):
    clean = record(jax.random.key(1), grid(), 50, 0.0)
    recording = changed(clean, x=clean.x * 1e6, u=clean.u * 1e6, v=clean.v * 1e-6)
    found = design(recording, 0.0, **OPTIONS[name])
    assert found.certified
    assert_proved(found, recording)


def test_an_uncertified_design_is_not_proved_whatever_it_calls_itself():
    _, recording, _ = case("diffusive")
    failed = design(recording, 1.0)
    assert "no certificate (infeasible)" in flaws(verify(failed, recording))
    assert not verify(edited(failed, "status", lambda s: s * Status.CERTIFIED), recording)


def test_a_batch_is_refused_and_its_networks_are_proved():
    _, recording, found = case("diffusive")
    fields = attrgetter("status", "gain", "margin", "degree_bound", "certificate", "fit")
    twice = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), (fields(found), recording))
    batch = eqx.tree_at(fields, found, twice[0])
    with pytest.raises(InputError, match="not a batch"):
        verify(batch, twice[1])
    assert_proved(batch, twice[1])
    with pytest.raises(AssertionError, match=r"network \(1,\)"):
        assert_proved(edited(batch, "gain", lambda K: K * [[[[1]]], [[[2]]]]), twice[1])


def test_the_proof_loads_no_solver_and_no_synthesis_code():
    script = "import sys, ddjax.proof.verify; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    engine = [name for name in loaded if name.startswith(("ddjax.synthesis.", "ddjax.sdp", "cvx"))]
    records_and_check = [
        "check",
        "law",
        "outcome",
        "result",
        "saturation",
        "specification",
        "status",
    ]
    assert sorted(engine) == [f"ddjax.synthesis.{name}" for name in records_and_check]
