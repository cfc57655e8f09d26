"""A range for u must hold the operating point, and should leave room for the sensors' noise."""

import dataclasses
import re
import warnings

import jax
import numpy as np
import pytest

from ddjax import Coupling, Network, Study, join, local_recording, update
from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.plants.experiment import record
from ddjax.synthesis.design import design
from ddjax.synthesis.saturation import first_responses
from tests.io.samples import NOISE, grid
from tests.laws.literal import LiteralLaw, case
from tests.plants.test_audit import heaters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_range": (1, -1)}, "is empty"),
        ({"input_range": (1, 2)}, "unit1 runs from 1 to 2, .* u1 is 0. To work around"),
        ({"input_range": (-9, -5), "operating_point": "estimate"}, "must hold the operating point"),
    ],
)
def test_a_range_without_the_operating_point_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        design(grid()[1], NOISE, check=False, **options)


def test_a_study_takes_a_range_that_holds_its_operating_point():
    assert len(Study(4, input_range=[(-1, 1), (-2, 2)]).cells) == 2
    with pytest.raises(InputError, match="must hold the operating point"):
        Study(4, input_range=(1, 2))


def test_a_unit_without_data_gets_its_status_whatever_the_range():
    log = grid()[1]
    u = np.array(log.u) + 50
    u[:, 2] = np.nan
    made = design(
        dataclasses.replace(log, u=u), NOISE, operating_point="estimate", input_range=(40, 60)
    )
    assert (np.asarray(made.status) != 0).tolist() == [False, False, True, False, False, False]
    assert Law.of(made).input_range[2].tolist() == [[-np.inf, np.inf]]


def test_the_first_responses_are_those_of_the_literal_law():
    law = dataclasses.replace(case()[1], input_range=None)
    literal = LiteralLaw(law, 0)
    expected = [literal.step([0, t == 0])[0] for t in range(5)]
    np.testing.assert_allclose(first_responses(law)[:, 0, :, 1], expected)


@pytest.mark.parametrize(
    ("recorded", "assumed", "swing"),
    [
        ({"sensor_std": 0.01}, {"sensor_std": 0.01}, 3 * 0.01),
        ({"sensor_noise": 1e-4}, {"sensor_noise": 1e-4}, 0.01),
        ({"noise_std": 0.01}, {"noise_std": 0.01}, 3 * 0.01),
    ],
)
def test_noise_that_would_saturate_u_draws_a_warning(recorded, assumed, swing):
    gain = -np.ones((6, 1, 1))
    log = record(jax.random.key(0), heaters(6)[0], 2000, 0.0, feedback=gain, **recorded)

    def warned(room):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert design(log, gain=gain, input_range=(-9, room), check=False, **assumed).certified
        return [str(one.message) for one in caught]

    assert warned(1.1 * swing) == []
    (message,) = warned(0.9 * swing)
    assert float(re.search(r"saturate u.* about ([\d.]+),", message)[1]) == pytest.approx(
        swing, 0.1
    )


def test_an_update_keeps_the_range_or_gives_every_unit_the_new_one():
    M = 0.2 * np.array([[-1, 0, 1], [0, 0, 0], [1, 0, -1]])
    network = Network(case()[0].units, Coupling.from_matrix(M, [2, 1]))
    log = record(jax.random.key(0), network, 60, 1e-8, feedback=case(0)[1].gain)
    old = design(log, 1e-8, method="general", input_range=(-5, np.inf), check=False)
    for options, ends in (({}, [-5, np.inf]), ({"input_range": (-3, 3)}, [-3, 3])):
        for _ in range(2):
            old, solved, _ = update(old, log, 1e-8, changed=["unit2"], check=False, **options)
            assert solved == ("unit2",)
            assert Law.of(old).input_range.tolist() == [[ends, ends], [ends, [-np.inf, np.inf]]]
    with pytest.raises(InputError, match="must hold the operating point"):
        update(old, log, 1e-8, input_range=(1, 3), check=False)


def test_a_unit_keeps_its_range_when_it_joins_units_without_one():
    log = grid()[1]

    def alone(i):
        names = log.unit_names
        outputs = {names[j]: log.y[:, j] for j in log.topology.neighbours[i] if j >= 0}
        signals = (signal[:, i] for signal in (log.x, log.u, log.v, log.y))
        local = local_recording(names[i], *signals, outputs)
        return design(local, NOISE, input_range=(-2, 3) if i == 1 else None, check=False)

    ranges = Law.of(join(map(alone, range(6)))).input_range[:, 0].tolist()
    assert ranges == [[-2, 3] if i == 1 else [-np.inf, np.inf] for i in range(6)]
