import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.export.log import write_log
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.proof.verify import verify
from ddjax.synthesis.design import design

A, B = 1.1, 1.0


def lone_log():
    chance = np.random.default_rng(0)
    x, u = np.zeros(13), chance.uniform(-1, 1, 13)
    for t in range(12):
        x[t + 1] = A * x[t] + B * u[t] + chance.uniform(-0.1, 0.1)
    return {"t": np.arange(13), "p.x1": x, "p.u1": u}


def test_a_log_of_x_and_u_alone_gives_a_gain_that_stabilises():
    experiment = read_experiment(lone_log())
    noise, coupling_noise = experiment.bounds(0.01)
    result = design(experiment.recording, noise, coupling_noise=coupling_noise)
    assert result.certified
    assert verify(result, experiment.recording)
    assert abs(A + B * result.gains["p"].item()) < 1


def test_a_lone_unit_has_a_port_that_is_zero_and_free_of_noise(tmp_path):
    described = {"units": {"p": {"x": "p.x1", "u": "p.u1"}}, "noise": {"x": 0.01}}
    experiment = read_experiment(lone_log(), describe=described)
    recording = experiment.recording
    assert recording.v.tolist() == recording.y.tolist() == [[[0.0]]] * 12
    noise = experiment.bounds()[0]
    np.testing.assert_allclose(noise.level * noise.shape[0], [[0.01, 0], [0, 0]])
    write_log(recording, tmp_path)
    back = read_log(tmp_path / "log.csv", tmp_path / "edges.csv")
    np.testing.assert_array_equal(back.x, recording.x)


def test_a_lone_unit_keeps_a_logged_output_and_needs_one_beside_v():
    log = lone_log()
    recording = read_log(log | {"p.y1": 2 * log["p.x1"]})
    np.testing.assert_array_equal(recording.y, 2 * recording.x[:-1])
    assert not recording.v.any()
    with pytest.raises(InputError, match=r"'p\.y1' is missing"):
        read_log(log | {"p.v1": log["p.u1"]})
