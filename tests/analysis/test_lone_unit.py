"""One scalar system, whose exact limit of noise has a closed form."""

import numpy as np
import pytest

import ddjax
from ddjax.cli import main

A, B, SAMPLES = 1.1, 1.0, 12


def columns(seed, offset=0.0):
    chance = np.random.default_rng(seed)
    x, u = np.zeros(SAMPLES + 1), chance.uniform(-1, 1, SAMPLES + 1)
    for t in range(SAMPLES):
        x[t + 1] = A * x[t] + B * u[t] + offset + chance.uniform(-0.05, 0.05)
    return {"t": np.arange(SAMPLES + 1), "p.x1": x, "p.u1": u}


def exact_limit(log):
    """One k serves all (a, b) of the ellipse if |â + b̂k| + √(Δ g'(R R')⁻¹g) < 1, for g = (1, k)."""
    R, Z = np.stack([log["p.x1"][:-1], log["p.u1"][:-1]], axis=1), log["p.x1"][1:]
    fit, (residual,), *_ = np.linalg.lstsq(R, Z)
    poles = np.linspace(-1, 1, 200_001)
    g = np.stack([np.ones_like(poles), (poles - fit[0]) / fit[1]])
    spread = (1 - np.abs(poles)) ** 2 / (g * np.linalg.solve(R.T @ R, g)).sum(axis=0)
    return (spread.max() + residual) / SAMPLES


def test_the_largest_noise_is_certified_and_just_below_the_exact_limit():
    for seed in range(30):
        log = columns(seed)
        recording, exact = ddjax.read_log(log), exact_limit(log)
        limit = ddjax.largest_noise(recording)
        assert 0.99 * exact < limit.network == limit.units[0] <= exact, seed
        assert ddjax.verify(ddjax.design(recording, limit.network), recording), seed


@pytest.mark.parametrize(
    ("search", "option"), [(ddjax.fastest_rate, "rate"), (ddjax.gentlest_gain, "max_gain")]
)
def test_every_other_limit_is_certified(search, option):
    for seed in range(10):
        recording = ddjax.read_log(columns(seed))
        limit = search(recording, 0.01).network
        assert ddjax.verify(ddjax.design(recording, 0.01, **{option: limit}), recording), seed
        assert not ddjax.design(recording, 0.01, **{option: 0.98 * limit}).certified, seed


def test_the_limit_of_the_reference_log(shared):
    recording = ddjax.read_log(shared / "files/lone-unit-limit/log.csv")
    limit = ddjax.largest_noise(recording)
    assert 0.217 < limit.network == limit.units[0] <= 0.218041
    assert ddjax.design(recording, limit.network).certified


def test_a_constant_v_is_part_of_the_operating_point():
    log = columns(0, offset=0.3)
    recording = ddjax.read_log(log | {"p.v1": np.full(SAMPLES + 1, 3.0), "p.y1": log["p.x1"]})
    result = ddjax.design(recording, 0.0025, operating_point="estimate")
    assert ddjax.verify(result, recording)
    assert abs(A + B * result.gain.item()) < 1


def test_inspect_shows_the_fit_and_the_limits(tmp_path, capsys):
    log = columns(0)
    table = np.column_stack(list(log.values()))
    np.savetxt(path := tmp_path / "log.csv", table, "%.17g", ",", header=",".join(log), comments="")
    assert main(["inspect", str(path)]) == 0
    text = capsys.readouterr().out
    fit, bounds = (line.split() for line in text.splitlines() if line.startswith("p "))
    assert fit[1:3] == [str(SAMPLES), "p.u1:"]
    np.testing.assert_allclose([float(entry) for entry in fit[7:9]], [A, B], atol=0.05)
    assert float(bounds[1]) < 0.0025
    assert float(bounds[2]) == pytest.approx(exact_limit(log), rel=0.01)
    assert not {"nan", "inf", "none", "edge", "neighbour", "next"} & set(text.split())
