"""Certified designs of unstable networks, one for each kind of certificate, made once."""

import functools

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.noise_bound import Noise
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid
from ddjax.plants.network import Coupling, Network
from ddjax.plants.unstable import unstable_network
from ddjax.synthesis.design import design

NOISE = 1e-4
OPTIONS = {
    "diffusive": {},
    "general": {"method": "general", "rate": 0.97, "max_gain": 4.0, "operating_point": "estimate"},
    "per-sample": {"noise_model": "per-sample"},
    "general per-sample": {"method": "general", "noise_model": "per-sample"},
}


@functools.cache
def grid():
    return microgrid(jax.random.key(0), 6, 2, conductance=CONSTANT_POWER_LOADS)


def changed(recording, **fields):
    """The recording with other values for some of its arguments."""
    names = (
        "x",
        "u",
        "v",
        "y",
        "topology",
        "weights",
        "coupling_v",
        "coupling_y",
        "sizes",
        "names",
    )
    return Recording(**({name: getattr(recording, name) for name in names} | fields))


def with_lone_unit():
    """The grid with its last unit cut off, and every weight 0.25."""
    lists = np.array(grid().topology.neighbours)
    lists[lists == 5] = lists[5] = -1
    return Network(grid().units, Coupling.diffusive(Topology(lists), 0.25))


@functools.cache
def case(name):
    """The true network, its recording, and the design."""
    network, noise, options, key = grid(), NOISE, OPTIONS.get(name, {}), jax.random.key(1)
    recording = record(key, network, 50, NOISE)
    if name == "unlike":
        sizes = [(2, 2, 2), (1, 1, 1)] * 2
        network = unstable_network(jax.random.key(0), 4, 0, sizes=sizes, feedthrough=True)
        recording, noise = record(key, network, 50, 1e-7), 1e-7
    elif name == "known":
        network, options = with_lone_unit(), {"method": "general"}
        recording = record(key, network, 50, NOISE, coupling_noise=0.0)
        recording = changed(recording, weights=np.full(network.topology.neighbours.shape, 0.25))
    elif name == "full bound":
        noise, options = _full_bound(3), {"coupling_noise": _full_bound(1)}
    found = design(recording, noise, **options)
    assert found.certified, found.status
    return network, recording, found


def _full_bound(channels):
    """A Φ with Φ12 ≠ 0 and Φ22 ≠ −I that the noise satisfies."""
    cross = 1e-3 * np.cos(np.arange(channels * 50)).reshape(channels, 50)
    weighting = np.eye(50) + 0.2 * (np.eye(50, k=1) + np.eye(50, k=-1))
    phi = np.block([[100 * NOISE * np.eye(channels), cross], [cross.T, -weighting]])
    return Noise.quadratic(phi, channels)
