import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
import scipy.stats

from ddjax.errors import InputError, UnavailableError
from ddjax.plants.audit import Verdict
from ddjax.plants.closed_loop import closed_loop_cost, spectral_radius
from ddjax.plants.unstable import unstable_network
from ddjax.studies import jobs, plan, trial
from ddjax.studies.monte_carlo import run_study
from ddjax.studies.replay import replay
from ddjax.studies.settings import Study
from ddjax.studies.summary import wilson_interval

UNSTABLE = functools.partial(unstable_network, sizes=(2, 2, 2), feedthrough=True)


@pytest.fixture
def local_proofs_only(monkeypatch):
    """A true certificate that needed the dense checks could not be audited on a huge network."""
    monkeypatch.setattr(jobs, "audit", lambda *_: Verdict.UNDECIDED)


@pytest.mark.usefixtures("local_proofs_only")
def test_rates_match_an_independent_implementation():
    """The reference counts, of 100 networks each, come from NumPy and Clarabel."""
    variants = [{"discretization": "zoh"}, {"noise": [1e-3, 2.5e-3, 5e-3]}]
    result = run_study(Study(100, discretization="euler", variants=variants))
    for ours, theirs in zip(result.certified.sum("network").values, [88, 99, 22, 0], strict=True):
        assert scipy.stats.fisher_exact([[ours, 100 - ours], [theirs, 100 - theirs]]).pvalue > 0.01
    assert ((result.audit == Verdict.SOUND) == result.certified).all()
    assert ((result.margin > 0) == result.certified).all()
    assert (result.unit_count.sum("status") == 50).all()
    assert (result.failures.sel(reason="infeasible") == (~result.certified).sum("network")).all()
    assert result.noise.values.tolist() == [1e-3, 1e-3, 2.5e-3, 5e-3]


@pytest.mark.usefixtures("local_proofs_only")
def test_per_sample_bounds_certify_where_the_energy_bound_fails():
    """The independent implementation certifies 96 % here, and none with the energy bound."""
    result = run_study(Study(20, discretization="euler", noise=5e-3, noise_model="per-sample"))
    assert (result.audit == Verdict.SOUND).sum() >= 16


def test_one_program_for_all_stages_changes_no_outcome(monkeypatch):
    study, calls = Study(30, noise=2e-3), []
    staged = run_study(study)
    monkeypatch.setattr(plan, "_FUSED_CHUNKS", 1)
    monkeypatch.setattr(plan, "_FEWEST_BLOCKS", 1)
    monkeypatch.setattr(
        jobs, "run_fused", lambda *given: calls.append(1) or trial.run_fused(*given)
    )
    fused = run_study(study, chunk=4)  # seven chunks in one call, and half a chunk in another
    assert len(calls) == 2
    assert 0 < staged.certified.sum() < 30
    np.testing.assert_array_equal(fused.unit_count, staged.unit_count)
    np.testing.assert_array_equal(fused.audit, staged.audit)
    np.testing.assert_allclose(fused.margin, staged.margin, atol=1e-7)


def test_a_sweep_over_numbers_compiles_nothing_more():
    events = []

    def listen(event, duration, **_):
        events.append(event)

    run_study(Study(20))
    jax.monitoring.register_event_duration_secs_listener(listen)
    sweep = [{"noise": 0, "seed": 9}, {"alpha": 2, "period": 2e-3}, {"loads": "constant-power"}]
    result = run_study(Study(30, variants=sweep))
    compiled = list(events)
    jax.jit(lambda x: x + 1)(1)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert any("trace" in event for event in events)
    assert len(set(result.median_margin.values)) == 3


@pytest.mark.usefixtures("local_proofs_only")
def test_every_alpha_and_constant_power_loads_are_audited_in_linear_time():
    study = Study(20, loads="constant-power", noise=1e-5, alpha=[0.5, 1, 2], discretization="zoh")
    result = run_study(study)
    assert (result.certified_rate > 0.5).all()
    assert not result.undecided_audits.any()


def test_a_network_depends_on_seed_and_index_alone():
    study = Study(40, discretization="euler", noise=2.5e-3, seed=[0, 1])
    result = run_study(study)
    fewer = run_study(Study(5, discretization="euler", noise=2.5e-3, seed=1), chunk=3)
    np.testing.assert_allclose(fewer.margin[0], result.margin[1, :5], atol=1e-8)
    np.testing.assert_array_equal(fewer.unit_count[0], result.unit_count[1, :5])
    assert len(np.unique(result.margin)) == 80


def test_the_audit_catches_a_synthesis_that_lies(monkeypatch):
    honest = trial._compiled_design

    def lying(*arguments):
        outcomes, claims, sets = honest(*arguments)
        return outcomes, dataclasses.replace(claims, law=claims.gain.at[3, 7].multiply(-1)), sets

    monkeypatch.setattr(trial, "_compiled_design", lying)
    result = run_study(Study(20, noise=1e-4))
    assert result.false_certificates.item() == 1
    assert np.flatnonzero(result.audit == Verdict.FALSE).tolist() == [3]


@pytest.fixture(scope="module")
def unstable():
    settings = {"samples": 30, "noise": 1e-5, "noise_draw": "boundary", "rate": 0.9, "max_gain": 8}
    study = Study(60, family=UNSTABLE, **settings)
    return study, run_study(study, keep=("gain", "radius", "cost")).isel(cell=0)


def test_a_family_of_unstable_multi_input_plants_keeps_its_promises(unstable):
    _, result = unstable
    good = result.sel(network=result.certified)
    assert result.method == "general"
    assert 10 < len(good.network) < 60
    assert (good.audit == Verdict.SOUND).all()
    assert result.largest_radius == good.radius.max() < 0.9
    assert np.linalg.norm(good.gain, 2, axis=(-2, -1)).max() <= 8
    assert (result.radius.notnull() == result.certified).all()


def test_radii_and_costs_belong_to_the_kept_gains(unstable):
    study, result = unstable
    row = result.sel(network=result.certified).isel(network=-1)
    drawn = trial.Trial.of(study, study.cells[0], "jax", "cpu").draw(np.arange(60, dtype="uint32"))
    network, recording = jobs.pick(drawn, int(row.network))
    np.testing.assert_allclose(spectral_radius(network, row.gain.values), row.radius)
    np.testing.assert_allclose(closed_loop_cost(network, row.gain.values, recording.x[0]), row.cost)


@pytest.mark.parametrize("method", ["diffusive", "general"])
def test_the_jax_path_lowers_for_cuda_without_host_callbacks(method):
    study = Study(method=method, rate=0.95)
    cell = trial.Trial.of(study, study.cells[0], "auto", "gpu", keep=("cost", "gain"))
    program = jax.jit(lambda indices: cell.run(indices)[0])
    text = jax.export.export(program, platforms=["cuda"])(
        np.arange(8, dtype=np.uint32)
    ).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert cell.solver.name == "jax"
    assert "stablehlo.while" in text
    assert not [name for name in targets if not name.startswith("cu")]


def test_radii_lower_for_cuda_with_the_eigenvalues_on_the_host():
    network = unstable_network(jax.random.key(0), 3, 0, sizes=(2, 1, 1))
    radius = jax.jit(lambda gain: spectral_radius(network, gain))
    text = radius.trace(np.zeros((3, 1, 2))).lower(lowering_platforms=("cuda",)).as_text()
    assert set(re.findall(r"custom_call @(\w+)", text)) == {"cuhybrid_eig_real"}


def test_a_replay_matches_a_study_through_cvxpylayers():
    study = Study(2, units=4, extra_edges=1, noise=[1e-3, 3e-2])
    result = run_study(study, solver="cvxpylayers", chunk=2)
    assert result.solver.values.tolist() == ["cvxpylayers"] * 2
    assert result.certified_rate.values.tolist() == [1, 0]
    assert not result.false_certificates.any()
    for cell, index in np.ndindex(2, 2):
        margin = replay(study, index, cell).design.margin.min()
        np.testing.assert_allclose(margin, result.margin[cell, index], atol=1e-5)


def test_each_network_is_held_to_its_own_fastest_rate():
    study = Study(2, units=4, extra_edges=1, loads="constant-power", noise=1e-4, rate="fastest")
    result = run_study(study, keep=["radius"])
    assert (result.audit == Verdict.SOUND).all()
    assert ((result.radius < result.fastest_rate) & (result.fastest_rate < 0.9)).all()
    assert len(np.unique(result.fastest_rate)) == 2


def test_the_centralized_baseline_is_a_method():
    settings = {"units": 4, "extra_edges": 1, "loads": "constant-power", "noise": [1e-5, 10]}
    result = run_study(Study(2, method="centralized", **settings))
    assert result.audit.values.tolist() == [[Verdict.SOUND] * 2, [jobs.NOT_AUDITED] * 2]
    assert (result.unit_count.sum("status") == 4).all()


@pytest.mark.parametrize("successes", [0, 1, 50, 100])
def test_intervals_match_scipy(successes):
    expected = scipy.stats.binomtest(successes, 100).proportion_ci(method="wilson")
    assert wilson_interval(successes, 100) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["poles"]}, "radius, cost, gain"),
        ({"keep": "radius"}, "up to 4,000 states"),
        ({"chunk": 0}, "chunk must be"),
        ({"workers": -1}, "workers must be"),
        ({"workers": 1, "scheduler": ""}, "not both"),
        ({"device": "abacus"}, "cpu, gpu, tpu"),
    ],
)
def test_malformed_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_study(Study(units=3000), **options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(UnavailableError, match="finds no gpu"):
        run_study(Study(), device="gpu")
