"""A law that its log refutes, at each door through which a certificate leaves."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import ddjax
from ddjax import Status
from ddjax.cli import main
from ddjax.version import VERSION
from tests.refutation.rigs import LAGGING, SOUND, changed, misled, rig


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def sound():
    _, log, level = rig(SOUND)
    options = {"noise_std": level, "integral": True}
    return log, options, ddjax.design(log, **options)


def flags(log, options):
    ddjax.write_log(log, ".")
    files = ["log.csv", "--edges", "edges.csv", "--time-unit", "s"]
    return files, ["--integral", "--noise-std", str(options["noise_std"])]


def test_design_withdraws_the_certificate_and_the_gains():
    _, log, options, conditional = misled()
    design = ddjax.design(log, **options)
    refuted = np.asarray(design.status) == Status.REFUTED
    assert not design.certified
    assert refuted.any()
    assert np.isnan(design.gain[refuted]).all()
    assert np.isnan(design.integral_gain[refuted]).all()
    assert (design.check.verdict, conditional.check.verdict) == ("refuted", "not run")
    assert "Refuted" in repr(design)
    with pytest.raises(ddjax.InputError, match="refuted"):
        ddjax.export_gains(design, "law.c")
    again, first = (ddjax.check(one, log).estimates.decay for one in (design, conditional))
    assert again == pytest.approx(first)
    assert first < 0


def test_a_second_log_refutes_it_whatever_the_order_of_its_units():
    seed, _, _, conditional = misled()
    second = rig(LAGGING, seed, log=1)[1]
    signals = {s: getattr(second, s)[:, ::-1] for s in "xuvy"}
    swapped = changed(second, **signals, names=("unit2", "unit1"))
    one, other = ddjax.check(conditional, second), ddjax.check(conditional, swapped)
    assert one.refuted
    assert one.estimates.decay == pytest.approx(other.estimates.decay)
    np.testing.assert_array_equal(one.cause, other.cause)
    with pytest.raises(ddjax.InputError, match="no law for pump"):
        ddjax.check(conditional, changed(second, names=("pump", "unit1")))


def test_batches_and_transformations_skip_it_unless_asked(sound):
    _, log, options, _ = misled()
    levels = np.array([[sound[1]["noise_std"]], [options["noise_std"]]])
    logs, options_of_both = ddjax.stack([sound[0], log]), options | {"noise_std": levels}
    assert ddjax.design(logs, **options_of_both).check.verdict.tolist() == ["not run"] * 2
    designs = ddjax.design(logs, check=True, **options_of_both)
    assert designs.certified.tolist() == [True, False]
    assert designs[1].check.verdict == "refuted"
    assert jax.tree.structure(jax.eval_shape(lambda: ddjax.design(log, **options))) == (
        jax.tree.structure(ddjax.design(log, **options))
    )
    with pytest.raises(ddjax.UnavailableError, match="check against the log cannot run under jit"):
        jax.eval_shape(lambda log: ddjax.design(log, check=True, **options), log)
    with pytest.raises(ddjax.InputError, match="check must be"):
        ddjax.design(log, check="no", **options)


def test_verify_does_not_prove_it():
    _, log, _, conditional = misled()
    assert ddjax.verify(conditional, log, check=False)
    proof = ddjax.verify(conditional, log)
    assert not proof
    assert proof.check.refuted


def test_tune_and_the_limits_do_not_offer_it():
    _, log, options, _ = misled()
    tuning = ddjax.tune(log, objective="rate", steps=1, solver="auto", **options)
    assert tuning.design.check.refuted
    assert not tuning.design.certified
    assert np.isnan(tuning.value)
    assert ddjax.design_at_limits(log, rate="fastest", **options).check.refuted


def test_update_does_not_keep_it():
    _, log, _, conditional = misled()
    assert ddjax.update(conditional, log, check=False).kept == ("unit1", "unit2")
    updated = ddjax.update(conditional, log)
    assert updated.design.check.refuted
    assert not updated.design.certified


def test_a_log_that_design_refuses_keeps_and_proves_nothing(sound):
    log, options = sound[0], {"noise": 1.1 * sound[1]["noise_std"] ** 2}
    design = ddjax.design(log, **options)
    idle = changed(log, **{s: getattr(log, s)[:3] for s in "xuvy"})
    assert (ddjax.design(idle, **options).status == Status.TOO_LITTLE_EXCITATION).all()
    assert ddjax.update(design, idle, check=False, **options).kept == ("unit1", "unit2")
    assert ddjax.verify(design, idle, log, check=False)
    assert ddjax.update(design, idle, **options).kept == ()
    assert "would refuse the first log" in ddjax.verify(design, idle, log).flaws["unit1"][0]


def test_a_unit_without_new_data_keeps_its_gain_and_its_check(sound):
    log, _, design = sound
    second = rig(SOUND)[1]
    blind = changed(second, x=np.where([[True], [False]], second.x, np.nan))
    updated = ddjax.update(design, blind)
    assert "unit2" in updated.kept
    assert updated.design.check.verdict == "not refuted"
    assert ddjax.verify(updated.design, blind, log).check.verdict == "not refuted"


def local_designs(log, **options):
    for i, name in enumerate(log.unit_names):
        other, weight = log.unit_names[1 - i], log.weights[i, 0]
        signals = (getattr(log, s)[:, i] for s in "xuvy")
        own = ddjax.local_recording(
            name, *signals, {other: log.y[:, 1 - i]}, weights={other: weight}, dt=1.0
        )
        yield ddjax.design(own, **options)


def test_join_keeps_the_checks_of_its_parts_or_runs_its_own(sound):
    _, log, options, _ = misled()
    assert ddjax.join(local_designs(sound[0], **sound[1])).check.verdict == "not refuted"
    assert ddjax.join(local_designs(log, **options)).check.refuted
    unchecked = list(local_designs(log, check=False, **options))
    assert ddjax.join(unchecked).certified
    assert ddjax.join(unchecked).check.verdict == "not run"
    assert not ddjax.join(unchecked, log).certified
    with pytest.raises(ddjax.InputError, match="needs a recording"):
        ddjax.join(unchecked, check=True)


def test_a_file_records_the_check_and_only_a_refuted_one_has_a_new_format(sound):
    _, log, options, conditional = misled()
    for design, version in ((sound[2], 2), (conditional, 2), (ddjax.design(log, **options), 3)):
        ddjax.save_design(design, "design.json")
        stored, loaded = (
            json.loads(Path("design.json").read_text()),
            ddjax.load_design("design.json"),
        )
        assert (stored["format"], stored["check"]) == (version, design.check.verdict)
        assert (loaded.check.verdict, loaded.check.reasons) == (
            stored["check"],
            design.check.reasons,
        )
        np.testing.assert_array_equal(loaded.status, design.status)


def test_a_forged_check_does_not_pass_verify():
    _, log, _, conditional = misled()
    passed = dataclasses.replace(conditional.check, finding=np.full(2, -2))
    ddjax.save_design(dataclasses.replace(conditional, check=passed), "design.json")
    assert not ddjax.verify(ddjax.load_design("design.json"), log)


@pytest.mark.parametrize("suffix", [".c", ".csv", ".npz", ".mat"])
def test_an_exported_law_records_the_check_and_the_assumptions(sound, suffix):
    for design in (sound[2], misled()[3]):
        content = ddjax.export_gains(design, f"law{suffix}")[0].read_bytes().replace(b"\0", b"")
        assert design.check.verdict.encode() in content
        assert b"the whole state is measured" in content
        assert VERSION.encode() in content


def test_the_commands_exit_with_3(capsys):
    _, log, options, _ = misled()
    files, asked = flags(log, options)
    assert main(["design", *files, *asked, "--out", "refuted.json", "--export", "law.c"]) == 3
    assert not Path("law.c").exists()
    assert "Refuted" in capsys.readouterr().out
    assert (
        main(["design", *files, *asked, "--no-check", "--out", "d.json", "--export", "law.csv"])
        == 0
    )
    assert main(["verify", "d.json", *files, "--no-check"]) == 0
    assert "the whole state is measured" in capsys.readouterr().out
    assert main(["verify", "d.json", *files]) == 3
    assert main(["design", *files, *asked, "--update", "d.json"]) == 3
    for law in ("d.json", "refuted.json", "law.csv"):
        assert main(["check", law, *files, "--plot", "check.svg"]) == 3
    assert "Poles of the closed loop" in Path("check.svg").read_text()


def test_the_command_prints_estimates_and_reads_the_timing_of_an_export(sound, capsys):
    files, _ = flags(*sound[:2])
    ddjax.save_design(sound[2], "design.json")
    outputs = []
    for law in ("design.json", "law.csv", "law.npz", "law.mat"):
        if law != "design.json":
            ddjax.export_gains(sound[2], law)
        assert main(["check", law, *files]) == 0
        outputs.append(capsys.readouterr().out)
    assert len(set(outputs)) == 1
    for words in ("Not refuted", "Estimates", "gain margin", "delay margin", "peak of u"):
        assert words in outputs[0]
    assert main(["check", "law.csv", *files, "--delay", "3"]) == 3
    assert main(["check", "design.json", *files, "--delay", "3"]) == 2
    flags(changed(sound[0], **{s: getattr(sound[0], s)[:25] for s in "xuvy"}), sound[1])
    assert main(["check", "design.json", *files, "--plot", "check.png"]) == 4
    assert "is not written" in capsys.readouterr().err


def test_a_study_checks_only_if_asked(monkeypatch):
    from ddjax.refutation.examination import Examination
    from ddjax.refutation.findings import Finding

    def refute_the_first_unit(self, observer=None):
        self.findings[0] = (Finding.UNSTABLE, 2.0)

    study = ddjax.Study(3, units=3, extra_edges=0, samples=200, check=[False, True])
    assert ddjax.run_study(study).certified.all()
    monkeypatch.setattr(Examination, "run", refute_the_first_unit)
    found = ddjax.run_study(study, store="store")
    assert found.certified.sum("network").values.tolist() == [3, 0]
    assert found.failures.sel(reason="refuted").values.tolist() == [0, 3]
    assert ddjax.replay(study, 0, cell=1).design.check.refuted
    assert json.loads(Path("store/zarr.json").read_text())["attributes"]["format"] == 3
    assert ddjax.Study(3, check=False).format == 1
