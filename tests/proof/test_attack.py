"""Soundness under attack from inside the assumptions, at the very edge of what is certified."""

import jax
import numpy as np
import pytest

from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid
from ddjax.synthesis.design import design
from tests.proof.adversary import Adversary
from tests.proof.cases import NOISE, OPTIONS
from tests.support import assert_proved


def unstable_grid(seed):
    network = microgrid(jax.random.key(seed), 6, 2, conductance=CONSTANT_POWER_LOADS)
    assert spectral_radius(network) > 1
    return network


def at_the_edge(recording_at, options):
    """The largest certified bound, to nine digits, with its recording and design."""
    low, high = NOISE, 1.0
    for _ in range(33):
        middle = np.sqrt(low * high)
        certified = design(recording_at(middle), middle, **options).certified
        low, high = (middle, high) if certified else (low, middle)
    found = design(recording_at(low), low, **options)
    assert found.certified
    assert_proved(found, recording_at(low))
    return low, recording_at(low), found


@pytest.mark.parametrize("name", OPTIONS)
def test_noise_on_the_boundary_of_its_bound(name):
    for seed in range(4):
        network, key = unstable_grid(seed), jax.random.key(100 + seed)
        _, _, found = at_the_edge(
            lambda bound, network=network, key=key: record(key, network, 50, bound, boundary=True),
            OPTIONS[name],
        )
        assert spectral_radius(network, found.gain) < OPTIONS[name].get("rate", 1)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("seed", range(2))
def test_plants_and_couplings_on_the_boundary_of_the_consistent_sets(name, seed):
    network, rng = unstable_grid(seed), np.random.default_rng(seed)
    recording = record(jax.random.key(100 + seed), network, 50, NOISE, boundary=True)
    bound, _, found = at_the_edge(lambda _: recording, OPTIONS[name])
    rate = OPTIONS[name].get("rate", 1)
    worst = Adversary(network, recording, found, bound).worst_radius(rng)
    assert spectral_radius(network, found.gain) < worst < rate
    # The same search does break the gains once it may leave the assumptions.
    beyond = Adversary(network, recording, found, 4 * bound).worst_radius(rng, starts=3)
    assert beyond > rate
