"""The two reference logs from ngspice, judged on the parameters that they were made with."""

import functools
import json

import jax
import numpy as np
import pytest

from ddjax.evidence.recording import Recording
from ddjax.explain.advice import advise
from ddjax.proof.verify import verify
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.circuits.bench import PERIOD, Bench, converter, decay
from tests.circuits.rigs import FAULTS, distance, sets, thinned

CASES = ["nahata", "tucci"]


@pytest.fixture(scope="module")
def case(shared):
    if not (shared / "circuits").is_dir():
        pytest.skip("the reference circuits are not beside this checkout")

    @functools.cache
    def read(name):
        folder = shared / "circuits" / name
        truth = json.loads((folder / "truth.json").read_text())
        load = np.array(truth["load_conductance"]) - np.array(truth["load_power"]) / 48**2
        units = list(map(converter, truth["R"], truth["L"], truth["C"], load))
        ends = [tuple(int(name[-1]) - 1 for name in line) for line in truth["lines"]]
        R = np.array(truth["line_R"])
        bench = Bench(units, ends, 1 / R, truth["line_L"] / R)
        rows = np.loadtxt(folder / "log.csv", delimiter=",", skiprows=1)[:, 1:].reshape(-1, 6, 4)
        (x, u, v), (topology, weights) = np.split(rows, [2, 3], axis=-1), bench.weights()
        dt = np.full(len(rows) - 1, PERIOD)
        return bench, Recording(x, u, v, x[..., :1], topology, weight_bounds=weights, dt=dt)

    return read


def designed(log, decay=10.0, low=0.0):
    stated = {"sensor_std": 0.02, "known_weights": True, "operating_point": "estimate"}
    law = {"continuous": True, "period": PERIOD, "integral": True, "delay": 1}
    found = design(log, **stated, **law, decay=decay, load_range=(low, 0.0))
    return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize(
    ("name", "certified", "low", "true"),
    [("nahata", 100.0, -0.4, 337), ("tucci", 10.0, 0.0, 29), ("tucci", 20.0, -0.4, 29)],
)
def test_the_gains_beat_the_reference(case, name, certified, low, true):
    bench, log = case(name)
    found = designed(log, certified, low)
    assert found.certified
    assert bench.lag.max() < found.specification.line_time_constant
    assert decay(bench, found) > true
    assert decay(bench._replace(load=low), found) > certified
    if low:
        assert verify(found, log).proved
        assert max(map(distance, sets(found, log), bench.units)) < 1


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_edge_list_is_refused(case, name, fault):
    found = designed(FAULTS[fault](case(name)[1]))
    assert (found.status[:2] == Status.COUPLING_NOT_OF_ASSUMED_FORM).all()


@pytest.mark.parametrize("name", CASES)
def test_one_row_in_twenty_is_too_coarse(case, name):
    assert "too coarse" in advise(designed(thinned(case(name)[1], 20)))["unit1"][0]
