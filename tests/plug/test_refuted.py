"""No certificate is kept, or proved, where the evidence that is given refutes it."""

import dataclasses
import functools
import json

import equinox as eqx
import jax
import numpy as np
import pytest

import ddjax
from ddjax.cli import main
from tests.plug.test_plug import LINES, RING, network, own_view
from tests.proof.cases import NOISE, case, changed

NAMES = tuple("abcdef")


def recorded(plant, seed, noise=NOISE, *, y_is_state=False):
    """An output that is a state leaves a residual of mere rounding, which differs by solver."""
    log = ddjax.record(jax.random.key(seed), plant, 50, noise, coupling_noise=np.min(noise) / 4)
    return changed(log, y=log.x[:-1, :, :1] if y_is_state else log.y, names=NAMES)


def reversed_actuators(plant, which):
    signs = np.array([-1.0 if name in which else 1.0 for name in NAMES])
    return eqx.tree_at(lambda n: n.units.B1, plant, plant.units.B1 * signs[:, None, None])


def without_data(log, which):
    x = np.array(log.x)
    x[:, [NAMES.index(name) for name in which]] = np.nan
    return changed(log, x=x)


def reloaded(design, folder, edit=None):
    ddjax.save_design(design, path := folder / "design.json")
    if edit:
        edit(entries := json.loads(path.read_text()))
        path.write_text(json.dumps(entries))
    return ddjax.load_design(path)


def flawed(proof):
    return "".join(name for name, flaws in proof.flaws.items() if flaws)


@functools.cache
def before(y_is_state=False, **options):
    plant = network(NAMES, LINES)
    log = recorded(plant, 1, y_is_state=y_is_state)
    old = ddjax.design(log, NOISE, **options)
    assert old.certified
    return plant, log, old


def rounded(log, digits):
    short = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    return changed(log, **{signal: short(getattr(log, signal)) for signal in "xuvy"})


def cut(log, rows):
    x = np.array(log.x)
    x[rows] = np.nan
    return changed(log, x=x)


COPIES = {
    "as it is": lambda log: log,
    "12 digits": lambda log: rounded(log, 12),
    "6 digits": lambda log: rounded(log, 6),
    "no last row": lambda log: cut(log, -1),
    "no first row": lambda log: cut(log, 0),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("solver", ["native", "jax"])
def test_a_larger_bound_on_the_same_log_keeps_nothing(solver, copy):
    _, log, old = before(y_is_state=True, solver=solver)
    result = ddjax.update(old, COPIES[copy](log), 1.0, solver="native")
    assert result.kept == ()
    assert not result.design.certified


def test_a_larger_bound_on_the_same_log_with_one_more_row_keeps_nothing():
    _, log, _ = before()
    assert ddjax.update(ddjax.design(cut(log, -1), NOISE), log, 1.0).kept == ()


def test_a_larger_bound_on_the_coupling_noise_of_the_same_log_keeps_nothing():
    _, log, old = before()
    assert ddjax.update(old, log, NOISE, coupling_noise=1.0).kept == ()


def test_the_command_refuses_a_larger_bound_on_the_same_log(tmp_path, monkeypatch, capsys):
    _, log, old = before(y_is_state=True, solver="jax")
    monkeypatch.chdir(tmp_path)
    ddjax.write_log(log, ".")
    ddjax.save_design(old, "old.json")
    command = ["design", "log.csv", "--edges", "edges.csv", "--update", "old.json", "--noise"]
    assert main([*command, "1"]) == 3
    assert "Not certified" in capsys.readouterr().out
    assert main([*command, str(NOISE)]) == 0


@pytest.mark.parametrize("noise_model", ["energy", "per-sample"])
def test_a_noisier_later_log_with_an_honest_bound_keeps_every_unit(noise_model, tmp_path):
    plant, log, old = before(noise_model=noise_model)
    for seed in range(2, 6):
        later = cut(recorded(plant, seed, 100 * NOISE), np.s_[47 + seed :])
        result = ddjax.update(old, later, 100 * NOISE)
        assert result.kept == NAMES
        np.testing.assert_array_equal(result.design.gain, old.gain)
        assert ddjax.verify(result.design, later, log)
    stored = reloaded(result.design, tmp_path)
    assert ddjax.verify(stored, later, log)
    assert ddjax.verify(stored, log)
    assert not ddjax.verify(old, later, log), "only the update has stated the larger bound"


def assert_refuted(old, log, later, which, noise=NOISE):
    result = ddjax.update(old, later, noise)
    assert "".join(result.solved) == which
    assert not result.design.certified
    assert not ddjax.verify(result.design, later, log)
    assert flawed(ddjax.verify(old, later, log)) == which


def test_a_line_that_the_edge_list_lacks_refutes_both_ends():
    plant, log, old = before()
    actual = network(NAMES, [*LINES, "be"], {"be": 12.0})
    assert ddjax.spectral_radius(actual, old.gain) > 1
    assert_refuted(old, log, changed(recorded(actual, 2), topology=plant.topology), "be")


def test_a_reversed_actuator_under_too_low_a_bound_refutes_its_unit():
    plant, log, old = before()
    actual = reversed_actuators(plant, "d")
    assert ddjax.spectral_radius(actual, old.gain) > 1
    noise = np.where(np.array(NAMES) == "d", 100 * NOISE, NOISE)
    assert_refuted(old, log, recorded(actual, 2, noise), "d")


def test_a_reversed_actuator_under_a_true_bound_is_not_proved():
    plant, log, old = before()
    later = recorded(reversed_actuators(plant, "d"), 2)
    assert flawed(ddjax.verify(old, later, log)) == "d"


@pytest.mark.parametrize("signal", ["x", "coupling"])
def test_one_outlier_refutes_a_bound_on_each_sample_but_not_one_on_energy(signal):
    plant, log, old = before(noise_model="per-sample")
    later = recorded(plant, 2, NOISE / 4)
    spike = np.zeros(later.v.shape)
    spike[20, 2] = 0.03
    if signal == "x":
        later = changed(later, x=later.x.at[-1, 2, 1].add(0.03))
    else:
        later = changed(later, coupling_v=later.v + spike, coupling_y=later.y)
    assert_refuted(old, log, later, "c")
    assert ddjax.update(before()[2], later, NOISE).kept == NAMES


def test_an_edge_between_units_without_new_data_is_not_proved():
    plant, log, old = before()
    assert ddjax.verify(old, without_data(recorded(plant, 2), "be"), log)
    later = without_data(recorded(network(NAMES, [*LINES, "be"]), 2), "be")
    assert_refuted(old, log, later, "be")


def test_an_edge_is_not_overlooked_where_one_unit_alone_has_new_data():
    _, log, old = before()
    later = without_data(recorded(network(NAMES, [*LINES, "be"]), 2), "bcdef")
    assert_refuted(old, log, later, "be")


def test_a_file_with_swapped_names_is_not_proved(tmp_path):
    _, log, old = case("diffusive")

    def swap(entries):
        other = {"unit1": "unit4", "unit4": "unit1"}
        entries["units"] = {other.get(name, name): unit for name, unit in entries["units"].items()}
        for unit in entries["units"].values():
            unit["neighbours"] = [other.get(name, name) for name in unit["neighbours"]]
        assert not entries["layout"]["named"]

    swapped = reloaded(old, tmp_path, swap)
    np.testing.assert_array_equal(swapped.gains["unit1"], old.gains["unit4"])
    proof = ddjax.verify(swapped, log)
    assert proof.flaws["unit1"]
    assert proof.flaws["unit4"]


def shift(table, key):
    table[key] = (np.array(table[key]) + 0.5).tolist()


def shift_point_and_mean(entries):
    unit = entries["units"]["unit2"]
    unit["x0"][0] = unit["fit"]["mean"][0] = 48.0


EDITS = {
    "control_law": lambda entries: entries.update(control_law="u = -K x"),
    "x0": lambda entries: shift(entries["units"]["unit2"], "x0"),
    "u0": lambda entries: shift(entries["units"]["unit2"], "u0"),
    "mean": lambda entries: shift(entries["units"]["unit2"]["fit"], "mean"),
    "x0 and mean": shift_point_and_mean,
    "given_gain": lambda entries: entries.update(given_gain=np.ones((6, 1, 2)).tolist()),
    "max_gain": lambda entries: entries.update(max_gain=0.1),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["diffusive", "general"])
def test_an_edited_law_is_not_proved(name, edit, tmp_path):
    _, log, old = case(name)
    assert ddjax.verify(reloaded(old, tmp_path), log)
    assert ddjax.verify(reloaded(old, tmp_path, EDITS[edit]), log).flaws["unit2"]


@pytest.mark.parametrize("edit", EDITS)
def test_an_update_does_not_certify_an_edited_law(edit, tmp_path):
    _, log, old = case("diffusive")
    result = ddjax.update(reloaded(old, tmp_path, EDITS[edit]), log, NOISE)
    assert "unit2" in result.solved
    assert ddjax.verify(result.design, log).proved == bool(result.design.certified)


def test_a_law_that_is_edited_in_memory_is_not_proved():
    _, log, old = case("general")
    moved = dataclasses.replace(old.fit, mean=old.fit.mean.at[1, 0].add(1e-3))
    assert flawed(ddjax.verify(dataclasses.replace(old, fit=moved), log)) == "unit2"


def least_noise(log):
    """Each unit's lowest bound by plain least squares, for its dynamics or its coupling."""
    x, u, v, y = (np.asarray(getattr(log, signal)) for signal in "xuvy")

    def level(Z, R):
        residual = Z - R @ np.linalg.lstsq(R, Z)[0]
        return np.linalg.norm(residual, 2) ** 2 / len(Z)

    return np.array(
        [
            max(
                level(x[1:, i], np.hstack([x[:-1, i], u[:, i], v[:, i]])),
                level(v[:, i], y[:, [i, *row[row >= 0]], 0]),
            )
            for i, row in enumerate(np.asarray(log.topology.neighbours))
        ]
    )


def changed_plant(chance):
    """A plant, and the edge list that is given for it, which may lack a strong line."""
    lines = [RING, LINES, LINES, [*LINES, "be"]][chance.integers(4)]
    listed = network(NAMES, lines)
    fault = chance.choice(["none", "none", "heavy", "hidden", "reversed"])
    plant = {
        "none": listed,
        "heavy": network(NAMES, lines, {"de": 12.0}),
        "hidden": network(NAMES, [*lines, "bf"], {"bf": 12.0}),
        "reversed": reversed_actuators(listed, chance.choice(NAMES)),
    }[fault]
    return plant, listed.topology


def test_no_sequence_of_steps_certifies_what_its_evidence_refutes(tmp_path):
    """The judges are the true plant and plain least squares."""
    chance, verdicts, kept = np.random.default_rng(0), [], 0
    for _ in range(10):
        y_is_state = bool(chance.integers(2))
        plant, log, result = before(y_is_state)
        logs, bound = [log], NOISE
        for step in chance.choice(["update", "update", "again", "store", "design", "join"], 6):
            solver = str(chance.choice(["native", "jax"]))
            if step == "store":
                result = reloaded(result, tmp_path)
            elif step == "again":
                again = ddjax.update(result, logs[0], 1.0)
                own = ddjax.verify(result, logs[0]).flaws
                assert all(own[name] for name in again.kept), "a unit is kept on its own log"
                continue
            else:
                plant, topology = changed_plant(chance)
                noise = NOISE * chance.choice([1, 1, 4])
                log = recorded(plant, chance.integers(2, 10**6), noise, y_is_state=y_is_state)
                log, bound = changed(log, topology=topology), noise * chance.choice([1, 1, 2, 0.02])
                logs.insert(0, log)
                if step == "update":
                    result, _, names = ddjax.update(result, log, bound)
                    kept += len(names)
                elif step == "join" and topology.edges() == network(NAMES, RING).topology.edges():
                    result = ddjax.join([ddjax.design(own_view(log, i), bound) for i in range(6)])
                else:
                    result = ddjax.design(log, bound, solver=solver)
            assert not (result.status == 0)[least_noise(log) > bound].any()
            verdicts.append(bool(result.certified))
            assert ddjax.verify(result, *logs).proved == verdicts[-1]
            assert not verdicts[-1] or ddjax.spectral_radius(plant, result.gain) < 1
    assert 10 < sum(verdicts) < len(verdicts) - 10
    assert kept > 10
