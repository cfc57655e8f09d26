"""Laws as linear systems, their filters, and the loop that they form."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.signal

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.laws.filters import chain
from ddjax.laws.law import Law, side_by_side
from ddjax.laws.system import System, close, controller
from ddjax.plants.closed_loop import spectral_radius
from tests.laws.literal import SIZES, LiteralLaw, case

ONE = np.ones((2, 1, 1))


def outputs(system, inputs):
    state, rows = np.zeros(len(system.A)), []
    for now in inputs:
        rows.append(system.C @ state + system.D @ now)
        state = system.A @ state + system.B @ now
    return np.array(rows)


@pytest.mark.parametrize("pole", [0.0, 0.85, -0.4])
def test_a_chain_has_laguerres_transfer_functions(pole):
    impulse = np.eye(300)[0]
    F, g = chain(pole, 3)
    responses = outputs(System(F, g[:, None], np.eye(3), np.zeros((3, 1))), impulse[:, None]).T
    expected = scipy.signal.lfilter([0, np.sqrt(1 - pole**2)], [1, -pole], impulse)
    for response in responses:
        np.testing.assert_allclose(response, expected, atol=1e-14)
        expected = scipy.signal.lfilter([-pole, 1], [1, -pole], expected)
    np.testing.assert_allclose(responses @ responses.T, np.eye(3), atol=1e-12)


def test_a_chain_takes_traced_poles_and_no_stages():
    slopes = jax.jit(jax.jacrev(lambda pole: chain(pole, 3)))(0.7)
    for slope, both in zip(slopes, chain(np.array([0.7 - 1e-6, 0.7 + 1e-6]), 3), strict=True):
        np.testing.assert_allclose(slope, (both[1] - both[0]) / 2e-6, atol=1e-8)
    assert [part.shape for part in chain(0.5, 0)] == [(0, 0), (0,)]


@pytest.mark.parametrize("delay", [0, 2])
def test_units_side_by_side_do_what_each_does_alone(delay):
    law = dataclasses.replace(case(delay)[1], input_range=None)
    whole = controller(side_by_side([law.of_unit(i, Sizes(*SIZES[i])) for i in range(2)]))
    x, y = np.random.default_rng(0).normal(size=(2, 12, 2, 2)) * [[1, 1], [1, 0]]
    expected = np.zeros((12, 2, 2))
    for i in range(2):
        literal = LiteralLaw(law, i)
        for t in range(12):
            expected[t, i] = literal.step(x[t, i])[1]
            literal.integrate(y[t, i], [0, 0])
    inputs = np.hstack([signal.reshape(12, 4)[:, :3] for signal in (x, y)])
    np.testing.assert_allclose(outputs(whole, inputs), expected.reshape(12, 4)[:, :3], atol=1e-12)


def test_a_stack_of_loops_obeys_the_equations_of_plant_and_law():
    random = np.random.default_rng(1)
    plants = System(*(random.normal(size=(4, *s)) / 2 for s in ((5, 5), (5, 3), (4, 5), (4, 3))))
    law = System(*(random.normal(size=s) / 2 for s in ((2, 2), (2, 3), (2, 2), (2, 3))))
    # The third signal that the law reads depends on u at once, so only its state may see that.
    plants.D[:, :2, :2] = law.D[:, 2] = 0
    inputs, loops = random.normal(size=(6, 6)), close(plants, law)
    for k in range(4):
        signals = outputs(System(*(part[k] for part in loops)), inputs)
        y, u = signals[:, :4], signals[:, 4:]
        plant = System(*(part[k] for part in plants))
        np.testing.assert_allclose(outputs(plant, inputs[:, :3] + np.pad(u, ((0, 0), (0, 1)))), y)
        np.testing.assert_allclose(outputs(law, y[:, :3] + inputs[:, 3:]), u)


def test_a_batch_of_laws_gives_up_its_members():
    law = case()[1]
    batch = jax.tree.map(lambda leaf: np.stack([leaf / 2, leaf]), law)
    jax.tree.map(np.testing.assert_array_equal, batch[1], law)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"filter_gain": np.ones((2, 1, 2))}, "needs both"),
        ({"filter_pole": 0.5}, "needs both"),
        ({"filter_gain": np.ones((2, 1, 2)), "filter_pole": [0.5, 1]}, "between -1 and 1; got 1"),
        ({"filter_gain": np.ones((2, 1, 2)), "filter_pole": [0.5] * 3}, "must broadcast"),
        ({"input_range": (0, 0)}, "is empty"),
        ({"input_range": (np.nan, 1)}, "is empty"),
        ({"input_range": (0.5, 1)}, "must hold the operating point"),
        ({"input_range": 1.0}, "pairs"),
    ],
)
def test_a_malformed_law_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Law(ONE, **fields)


def test_filters_must_have_whole_stages():
    network, law = case()
    with pytest.raises(InputError, match=r"filter_gains must have shape \(2, 2, 8\)"):
        spectral_radius(network, dataclasses.replace(law, filter_gain=law.filter_gain[..., :7]))
