"""Circuits, confidence sets and costs, each held against a computation in NumPy and SciPy."""

import dataclasses
import functools
import json
import shutil

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from ddjax.errors import InputError
from ddjax.evidence.consistent import Ellipsoid, consistent_set
from ddjax.evidence.samples import Samples
from ddjax.evidence.units import groups
from ddjax.noise_bound import Noise
from ddjax.plants.audit import Verdict
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.unstable import unstable_network
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.studies import jobs, trial, truth
from ddjax.studies.monte_carlo import load_study, run_study
from ddjax.studies.settings import Study
from ddjax.synthesis.groups import unit_views
from ddjax.synthesis.solve import assess

GRID = {"units": 4, "extra_edges": 1, "loads": "constant-power"}
LOGS = GRID | {"samples": 1000, "loop": "closed", "noise_std": 0.02, "confidence": 0.9}
CIRCUITS = {"plant": "circuit", "units": 3, "extra_edges": 0, "samples": 2000, "decay": 10}


def drawn(study, cell=0):
    batch = trial.Trial.of(study, study.cells[cell], "auto", "cpu").draw(
        np.arange(study.networks, dtype="uint32")
    )
    return [jobs.pick(batch, index) for index in range(study.networks)]


def spoil(monkeypatch, **changes):
    """Make every design claim something else, by a function of its promise for each field."""
    honest = trial._compiled_design

    def lying(*arguments):
        outcomes, claims, sets = honest(*arguments)
        spoilt = {name: change(claims) for name, change in changes.items()}
        return outcomes, dataclasses.replace(claims, **spoilt), sets

    monkeypatch.setattr(trial, "_compiled_design", lying)


def test_unstable_circuits_are_certified_and_audited_with_their_whole_law(monkeypatch):
    study = Study(4, **CIRCUITS, load_range=(-0.2, 0), load_power=(2000, 2400))
    result = run_study(study, keep=["radius", "gain"]).isel(cell=0)
    assert (result.audit == Verdict.SOUND).all()
    assert result.outside_set == 0
    assert (np.exp(-10 * 5e-5) > result.radius).all()
    assert (result.integral_gain > 0).all()
    assert "pending_gain" not in result
    for circuit, _ in drawn(study):
        units = circuit.units
        assert (np.linalg.eigvals(units.A).real.max(axis=1) > 0).any()

    spoil(monkeypatch, load_range=lambda claims: 500 * claims.load_range)
    assert run_study(study, keep=["radius", "gain"]).false_certificates == 4


def test_understated_noise_leaves_the_truth_outside_and_overstated_noise_a_larger_set():
    result = run_study(Study(12, **LOGS, overstated=[0.5, 1, 2]))
    assert result.outside_set.values.tolist() == [12, 0, 0]
    assert result.certified_rate.values.tolist() == [0, 1, 1]
    assert np.isinf(result.set_radius[0]).all()
    for network, recording in drawn(Study(12, **LOGS, overstated=2))[:1]:
        assert spectral_radius(network) > 1
        units, x, u, v = network.units, recording.x, recording.u, recording.v
        model = np.concatenate([units.A, units.B1, units.B2], axis=-1)
        fitted = np.einsum("kij,tkj->tki", model, np.concatenate([x[:-1], u, v], axis=-1))
        assert np.std(x[1:] - fitted) == pytest.approx(0.01, rel=0.05)


def test_a_refuted_certificate_is_false_unless_the_truth_was_outside_its_set(monkeypatch):
    honest = truth.coverage

    def judged_by_other_plants(plants, *rest):
        # Three networks differ from their recordings in a unit, and a fourth in its coupling.
        units = dataclasses.replace(plants.units, A=plants.units.A.at[:3, 1].add(0.1))
        own = plants.coupling.own.at[3, 2].add(0.1)
        coupling = dataclasses.replace(plants.coupling, own=own)
        return honest(dataclasses.replace(plants, units=units, coupling=coupling), *rest)

    monkeypatch.setattr(truth, "coverage", judged_by_other_plants)
    spoil(monkeypatch, law=lambda claims: claims.gain.at[2:7].set(0.0))
    result = run_study(Study(12, **LOGS), chunk=12).isel(cell=0)
    assert np.flatnonzero(result.outside).tolist() == [0, 1, 2, 3]
    assert (result.outside_set, result.refuted_outside_set, result.false_certificates) == (4, 2, 3)


def test_the_edge_of_a_set_is_where_its_formula_puts_it():
    random = np.random.default_rng(0)
    rows = random.normal(size=(6, 40)) * np.array([1, 10, 0, 100, 0.1, 0.1])[:, None]
    needed = np.array([True, True, False, True])
    found = consistent_set(
        Samples(jnp.array(rows), 4), jnp.array(needed), Noise(1.0), per_sample=False, native=False
    )
    centre, spread, whitener = Ellipsoid(*map(np.asarray, found.ellipsoid))
    turn = random.normal(size=(2, 4)) * needed
    offset = scipy.linalg.sqrtm(spread) @ (turn / np.linalg.norm(turn, 2)) @ whitener
    assert not truth._excludes(found, jnp.array(centre + 0.999 * offset + 5 * ~needed))
    assert truth._excludes(found, jnp.array(centre + 1.001 * offset))


def test_units_of_unlike_sizes_are_held_against_their_own_rows():
    """Bounded noise leaves the truth inside every set for certain."""
    sizes = [(1, 1, 1), (2, 1, 2), (2, 1, 2)]
    family = functools.partial(unstable_network, units=3, extra_edges=0, sizes=sizes)
    study = Study(3, family=family, samples=30, noise=1e-6)
    cell = trial.Trial.of(study, study.cells[0], "auto", "cpu")
    networks, recordings = cell.draw(np.arange(3, dtype="uint32"))
    like = tuple(groups(recordings))
    found = [
        assess(*unit_views(recordings, cell.problem, group), group.sizes, choose_solver())
        for group in like
    ]
    moved = eqx.tree_at(
        lambda old: (old.units.C, old.coupling.blocks),
        networks,
        (networks.units.C.at[1, 0, 0, 0].add(0.1), networks.coupling.blocks.at[2, 1].multiply(2)),
    )
    assert truth.coverage(moved, found, like)[0].tolist() == [False, True, True]


WEIGHTS = Study(3, **GRID, noise=1e-4, input_weight=10, integral=True, delay=1)


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    store = tmp_path_factory.mktemp("weighted")
    return store, run_study(WEIGHTS, keep=["gain", "radius", "cost"], store=store).isel(cell=0)


def test_costs_and_radii_are_those_of_the_whole_law(weighted):
    for index, (network, recording) in enumerate(drawn(WEIGHTS)):
        row, units = weighted[1].isel(network=index), network.units
        gains = (row[name].values for name in ("gain", "integral_gain", "pending_gain"))
        A, B, B2, C, K, Kz, Kp = (
            scipy.linalg.block_diag(*blocks)
            for blocks in (units.A, units.B1, units.B2, units.C, *gains)
        )
        A = A + B2 @ network.coupling.matrix() @ C
        loop = np.block([[A, 0 * B, B], [-1e-3 * C, np.eye(4), 0 * Kz], [K, Kz, Kp]])
        weight, noise = (np.diag(np.repeat([1, 1, 0, R], 4) * 1.0) for R in (10, 0))
        cost = np.trace(weight @ scipy.linalg.solve_discrete_lyapunov(loop, noise))
        best = np.trace(scipy.linalg.solve_discrete_are(A, B, np.eye(8), 10 * np.eye(4)))
        assert row.cost_ratio == pytest.approx(cost / best)
        assert 1 < row.cost_ratio < row.bound_ratio
        assert row.radius == pytest.approx(np.abs(np.linalg.eigvals(loop)).max())
        start = np.append(recording.x[0], np.zeros(8))
        states = np.array([np.linalg.matrix_power(loop, t) @ start for t in range(50)])
        assert row.cost == pytest.approx((states**2 @ np.repeat([1, 1, 0, 1], 4)).sum() / 4)


def test_a_broken_bound_is_a_false_certificate(weighted, monkeypatch):
    assert weighted[1].broken_bounds == weighted[1].false_certificates == 0
    share = (weighted[1].cost_ratio / weighted[1].bound_ratio).values * [1.01, 0.99, 1.01]
    spoil(monkeypatch, cost_bound=lambda claims: claims.cost_bound * share)
    result = run_study(WEIGHTS)
    assert result.audit.values.tolist() == [[Verdict.SOUND, Verdict.FALSE, Verdict.SOUND]]
    assert result.broken_bounds == 1


@pytest.mark.parametrize("lost", ["cost_ratio", "pending_gain"])
def test_a_store_of_format_2_notices_the_loss_of_its_new_arrays(weighted, lost, tmp_path):
    store = shutil.copytree(weighted[0], tmp_path / "store")
    assert json.loads((store / "zarr.json").read_text())["attributes"]["format"] == 2
    shutil.rmtree(store / lost / "c")
    with pytest.raises(InputError, match="lost files"):
        load_study(store)
    again = run_study(WEIGHTS, keep=["gain", "radius", "cost"], store=store).isel(cell=0)
    np.testing.assert_array_equal(again[lost], weighted[1][lost])


def test_solver_options_reach_the_solver_and_the_store(tmp_path):
    study = Study(12, **GRID, noise=1e-4)
    result = run_study(study, solver=SolverOptions(max_iterations=1), store=tmp_path)
    assert result.failures.sel(reason="solver_failure") == 12
    assert json.loads((tmp_path / "zarr.json").read_text())["attributes"]["format"] == 2
    with pytest.raises(InputError, match="solver_options"):
        run_study(study, store=tmp_path)
