"""What a new user tries first gives a result, or a message in that user's own terms."""

import jax
import numpy as np
import pytest

import ddjax
from ddjax.cli import main
from tests.proof.cases import NOISE, case, changed

MISTAKES = {
    "use design_at_limits": lambda log: ddjax.design(log, NOISE, rate="fastest"),
    "rate must be a number": lambda log: ddjax.design(log, NOISE, rate="soon"),
    "Topology.from_edges": lambda log: changed(log, topology=log.topology.edges()),
    "did you mean max_gain": lambda log: ddjax.fastest_rate(log, NOISE, maxgain=3.0),
    "no entry for 'unit2'": lambda log: ddjax.design(log, NOISE, gain={"unit1": [[1.0, 1.0]]}),
    "expected the Tuning": lambda log: ddjax.plot_tuning(log),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ddjax.InputError, match=message):
        MISTAKES[message](case("diffusive")[1])


def test_the_gains_of_another_design_are_certified_by_name():
    _, recording, other = case("diffusive")
    result = ddjax.design(recording, NOISE, gain=dict(reversed(other.gains.items())))
    np.testing.assert_array_equal(result.gain, other.gain)
    assert ddjax.verify(result, recording)


def test_record_takes_a_plain_noise_object_and_refuses_a_shaped_one():
    network, recording, _ = case("diffusive")
    key = jax.random.key(1)
    np.testing.assert_array_equal(ddjax.record(key, network, 50, ddjax.Noise(NOISE)).x, recording.x)
    with pytest.raises(ddjax.InputError, match="from a ball"):
        ddjax.record(key, network, 50, ddjax.Noise(NOISE, np.diag([1.0, 2.0, 3.0])))


def test_periods_that_differ_by_rounding_are_one_period():
    control = pytest.importorskip("control")
    units = [control.ss(1.1, [[1.0, 0.1]], 1.0, [[0.0, 0.0]], dt) for dt in (0.3, 0.1 * 3, 0.3001)]
    assert ddjax.from_statespace(units[:2]).count == 2
    with pytest.raises(ddjax.InputError, match="one sampling period"):
        ddjax.from_statespace(units)


def test_a_limit_has_no_second_derivative():
    _, recording, _ = case("diffusive")
    second = jax.jacfwd(jax.jacfwd(lambda a: ddjax.largest_noise(recording, alpha=a).network))
    with pytest.raises(ddjax.UnavailableError, match="second derivative of a limit"):
        jax.eval_shape(second, 1.5)


@pytest.mark.parametrize(
    ("noise", "keywords", "flags"),
    [
        (
            1e-7,
            ["noise=1e-07", 'operating_point="estimate"'],
            ["--noise 1e-07", "--operating-point estimate"],
        ),
        (
            1.0,
            ["`largest_noise`", 'noise_model="per-sample"'],
            ["`ddjax inspect`", "--noise-model per-sample"],
        ),
    ],
)
def test_advice_names_keywords_in_python_and_flags_in_a_shell(
    noise, keywords, flags, tmp_path, monkeypatch, capsys
):
    _, recording, _ = case("diffusive")
    monkeypatch.chdir(tmp_path)
    ddjax.write_log(recording, ".")
    assert main(["design", "log.csv", "--edges", "edges.csv", "--noise", str(noise)]) == 3
    shell = " ".join(capsys.readouterr().out.split())
    python = " ".join(repr(ddjax.design(recording, noise)).split())
    assert all(word in python and word not in shell for word in keywords)
    assert all(word in shell and word not in python for word in flags)
