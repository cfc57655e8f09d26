"""Designs from measured signals are proved, stored, updated and joined, and forgeries fail."""

import dataclasses
import functools
import json

import equinox as eqx
import jax
import numpy as np
import pytest

import ddjax
from ddjax import cli
from ddjax.proof.predictors import Predictors
from ddjax.proof.verify import CHANGED_GAIN, CHANGED_POINT, OTHER_LOG
from tests.synthesis.test_measured import CHAIN, RING, Plant, radius, true_loop

OPTIONS = {"integral": True, "delay": 1, "rate": 0.99}
PLANTS = {
    "ring": Plant.of(RING),
    "unlike sizes on a chain": Plant.of(CHAIN, directed=True, large=[1], weight=0.2),
    "a lone unit": Plant.of([], 1),
}


@functools.cache
def case(name, samples=1200):
    log = PLANTS[name].record(samples=samples)
    return jax.tree.map(np.array, ddjax.design(log, "estimate", **OPTIONS)), log


def flaws(design, *logs):
    return " ".join(sum(ddjax.verify(design, *logs, check=False).flaws.values(), ()))


@pytest.mark.parametrize("name", PLANTS)
def test_a_design_comes_back_from_its_file_and_is_proved(name, tmp_path):
    design, log = case(name)
    ddjax.save_design(design, tmp_path / "design.json")
    loaded = ddjax.load_design(tmp_path / "design.json")
    assert json.loads((tmp_path / "design.json").read_text())["format"] == 3
    assert eqx.tree_equal(loaded.certificate, design.certificate)
    np.testing.assert_array_equal(loaded.filter_gain, design.filter_gain)
    assert ddjax.verify(loaded, log)


def test_both_kinds_of_set_are_proved():
    short, long = case("ring", 250), case("ring", 6000)
    assert not short[0].certificate.predictor.finite_sample.all()
    assert long[0].certificate.predictor.finite_sample.any()
    assert not flaws(*short) + flaws(*long)
    claimed = eqx.tree_at(
        lambda d: d.certificate.predictor.finite_sample, short[0], np.ones(3, int)
    )
    assert flaws(claimed, short[1])


def test_runs_gaps_and_smooth_disturbances_are_proved():
    log = PLANTS["ring"].record(disturbed=True)
    x, wave = np.array(log.x), np.sin(np.arange(1200) / 30)[:, None, None] + 0 * log.d
    x[300:320], x[700, 1], x[703, 1], x[0] = np.nan, np.nan, np.nan, np.nan
    log = dataclasses.replace(log, x=x, y=x, d=np.concatenate([log.d, wave, 0 * wave + 3], axis=-1))
    design = ddjax.design(log, "estimate", check=False)
    assert design.certified
    assert not flaws(design, log)


FORGERIES = {
    "a smaller set": (lambda d: d.certificate.predictor.spread, 0.9, OTHER_LOG),
    "a narrower whitener": (lambda d: d.certificate.predictor.whitener, 0.9, OTHER_LOG),
    "another centre": (lambda d: d.certificate.predictor.centre, 1.001, OTHER_LOG),
    "a larger set": (lambda d: d.certificate.predictor.spread, 30.0, "inequality does not hold"),
    "a faster rate": (lambda d: d.specification.rate, 0.8, "inequality does not hold"),
    "a smaller s": (lambda d: d.certificate.predictor.output_level, 0.1, "inequality does not"),
    "a larger s": (lambda d: d.certificate.predictor.output_level, 1e3, "on cycles"),
    "a negative multiplier": (lambda d: d.certificate.multiplier, -1.0, "negative"),
    "less risk": (lambda d: d.certificate.risk, 1e-6, OTHER_LOG),
    "more risk": (lambda d: d.certificate.risk, 10.0, "risks add up"),
    "another gain": (lambda d: d.gain, 1 + 1e-6, CHANGED_GAIN),
    "another filter": (lambda d: d.filter_gain, 1 + 1e-12, "filters are not those"),
    "another point": (lambda d: d.fit.mean, 1.001, CHANGED_POINT),
    "another output": (lambda d: d.certificate.predictor.outputs, 0.5, "y is not the x"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_named(name):
    (design, log), (where, factor, flaw) = case("ring"), FORGERIES[name]
    assert flaw in flaws(eqx.tree_at(where, design, where(design) * factor), log)


def test_another_pole_or_log_is_not_proved():
    design, log = case("ring")
    other = dataclasses.replace(design, filter_pole=design.filter_pole + 0.01)
    assert "filters are not those" in flaws(other, log)
    assert OTHER_LOG in flaws(design, PLANTS["ring"].record(1))


def test_the_proof_finds_the_cycles_for_itself():
    """Each unit of a strong chain may amplify. With one more edge, those gains form a loop."""
    log = Plant.of([(0, 1)], 2, directed=True, weight=0.5).record()
    design = jax.tree.map(np.array, ddjax.design(log, "estimate", check=False))
    proof = design.certificate.predictor
    assert proof.output_level[1] > proof.neighbour_levels[1, 0]
    assert not flaws(design, log)
    forged = [
        eqx.tree_at(lambda one: one.topology.neighbours, one, np.array([[1], [0]], np.int32))
        for one in (design, log)
    ]
    assert "on cycles" in ddjax.verify(*forged, check=False).flaws["unit2"][-1]


def test_sets_that_share_a_member_are_never_apart():
    random = np.random.default_rng(0)
    for _ in range(50):
        member, sets = random.normal(size=(2, 4)), []
        for _ in range(2):
            spread, whitener, U = (random.normal(size=s) for s in ((2, 2), (4, 4), (2, 4)))
            centre = member - spread @ (U / np.linalg.norm(U, 2)) @ whitener
            sets.append(Predictors(centre, spread, whitener))
        assert not sets[0].is_apart_from(sets[1])
        assert sets[0].is_apart_from(sets[1]._replace(centre=sets[1].centre + 100))


def test_update_keeps_what_the_new_log_leaves_standing():
    (design, log), plant = case("ring"), Plant.of([(0, 1), (1, 2)])
    later = plant.record(1)
    new, solved, kept = ddjax.update(design, later)
    assert (solved, kept) == (("unit1", "unit3"), ("unit2",))
    assert ddjax.verify(new, later, log)
    assert not ddjax.verify(new, later)
    assert radius(true_loop(plant, new)) < 0.99


def test_a_unit_that_has_changed_is_solved_again():
    design, log = case("ring")
    plant = PLANTS["ring"]._replace(B=PLANTS["ring"].B * [1, 1.5, 1])
    later = plant.record(1)
    assert ddjax.update(design, later).solved == ("unit2",)
    assert "no predictor that fits the first log" in flaws(design, later, log)


def test_units_with_unlike_memories_are_joined():
    log, parts, logs = PLANTS["ring"].record(), [], []
    for i, name in enumerate(log.unit_names):
        outputs = {other: log.y[:, j] for j, other in enumerate(log.unit_names) if j != i}
        logs.append(
            ddjax.local_recording(name, log.x[:, i], log.u[:, i], None, log.y[:, i], outputs)
        )
        parts.append(ddjax.design(logs[-1], "estimate", memory=1 + i, **OPTIONS))
    joined = ddjax.join(parts)
    assert joined.certificate.predictor.stages.tolist() == [1, 2, 3]
    assert ddjax.verify(joined, *logs)
    assert radius(true_loop(PLANTS["ring"], joined)) < 0.99


def test_the_commands_carry_the_whole_law(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ddjax.write_log(case("a lone unit")[1], ".")
    flags = "--noise estimate --integral --memory 2 --filter-pole 0.3"
    for command, words in {
        f"inspect log.csv {flags}": "The fastest --decay",
        f"design log.csv {flags} --decay fastest --out a.json --export law.csv": "it decays at",
        "verify a.json log.csv": "were estimated from the log",
        "check a.json log.csv": "not refuted",
        "design log.csv --update a.json": "Solved again: no unit",
        f"design log.csv {flags} --gains law.csv --out b.json": "those that were given",
        "verify b.json log.csv": "Proved",
    }.items():
        assert cli.main(command.split()) == 0, command
        assert words.lower() in " ".join(capsys.readouterr().out.lower().split()), command
    assert cli.main(["design", "log.csv"]) == 2
    assert "--noise estimate" in capsys.readouterr().err
