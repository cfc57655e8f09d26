import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

from ddjax.plants.audit import Promise, Verdict, audit, prove_densely, prove_locally
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.dissipation import is_neutral
from ddjax.plants.graphs import ring_with_chords
from ddjax.plants.network import Coupling, Network, Units
from ddjax.plants.unstable import unstable_network

KEY = jax.random.key(3)


def heaters(count, weight=0.1):
    """x⁺ = 1.2 x + u + v on a ring, and a certificate for u = −x worked out by hand."""
    one = np.ones((count, 1, 1))
    coupling = Coupling.diffusive(ring_with_chords(KEY, count, 0)[0], weight)
    promise = Promise(-one, 2 * one, (-2.4 * one, 0.5 * one, 0.5 * one))
    return Network(Units(1.2 * one, one, one, one), coupling), promise


def test_each_promise_gets_its_verdict():
    network, promise = heaters(6)
    assert prove_locally(network, promise)
    assert prove_densely(network, promise)
    changes = [
        ({}, Verdict.SOUND),
        ({"law": promise.gain.copy() * np.c_[[1, 1, -0.1, 1, 1, 1]][..., None]}, Verdict.FALSE),
        ({"law": promise.gain * np.nan}, Verdict.FALSE),
        ({"P": -promise.P, "law": 5 * promise.gain}, Verdict.FALSE),
        ({"P": promise.P * np.nan}, Verdict.SOUND),
        ({"rate": 0.21}, Verdict.SOUND),
        ({"rate": 0.19}, Verdict.FALSE),
        ({"max_gain": 1.01}, Verdict.SOUND),
        ({"max_gain": 0.99}, Verdict.FALSE),
    ]
    promise = dataclasses.replace(promise, rate=1.0, max_gain=9.0)
    for change, verdict in changes:
        assert audit(network, dataclasses.replace(promise, **change)) == verdict, change


def test_a_stronger_coupling_than_certified_is_caught():
    assert audit(*heaters(6, weight=0.31)) == Verdict.FALSE


def test_a_huge_network_is_proved_locally_or_left_undecided():
    assert audit(*heaters(100_000)) == Verdict.SOUND
    assert audit(*heaters(100_000, weight=0.31)) == Verdict.UNDECIDED


def test_the_local_proof_refuses_an_asymmetric_coupling():
    network, promise = heaters(6)
    blocks = network.coupling.blocks.at[2, 0].multiply(0.999)
    skewed = eqx.tree_at(lambda old: old.coupling.blocks, network, blocks)
    assert not prove_locally(skewed, promise)
    assert audit(skewed, promise) == Verdict.SOUND


@pytest.fixture(scope="module")
def random_promises():
    """Multi-input networks with promises that range from comfortable to wrong."""
    rng, count = np.random.default_rng(0), 400
    family = functools.partial(unstable_network, units=4, sizes=(2, 2, 2), feedthrough=True)
    networks = jax.vmap(family)(jax.random.split(KEY, count))
    networks = eqx.tree_at(lambda old: old.units.C, networks, 0.3 * networks.units.C)
    networks = eqx.tree_at(lambda old: old.units.D1, networks, 0.3 * networks.units.D1)

    def around(scale, spread):
        noise = spread * rng.uniform(size=(count, 1, 1, 1)) * rng.normal(size=(count, 4, 2, 2))
        return scale * np.eye(2) + noise

    def symmetric(matrix):
        return (matrix + matrix.mT) / 2

    gain = -np.linalg.solve(networks.units.B1, networks.units.A - around(0, 0.5))
    supply = (symmetric(around(-4, 1)), around(0, 1), symmetric(around(6, 3)))
    return networks, Promise(gain, symmetric(around(6, 1)), supply, rng.uniform(0.6, 1, count))


def test_each_proof_implies_the_next(random_promises):
    checks = jax.jit(
        jax.vmap(
            lambda network, promise: (
                prove_locally(network, promise),
                prove_densely(network, promise),
                spectral_radius(network, promise.gain) < promise.rate,
                audit(network, promise) == Verdict.SOUND,
            )
        )
    )
    local, dense, stable, sound = map(np.asarray, checks(*random_promises))
    assert (local <= dense).all()
    assert (dense <= stable).all()
    assert (sound == stable).all()
    assert 0 < local.sum() < dense.sum() < stable.sum() < len(stable)


def test_neutrality_implies_the_papers_global_condition(random_promises):
    networks, promises = random_promises
    neutral = np.asarray(jax.jit(jax.vmap(is_neutral))(networks, promises.supply))
    lowest = []
    for M, *supply in zip(
        jax.vmap(Coupling.matrix)(networks.coupling), *promises.supply, strict=True
    ):
        M, (F, G, H) = np.asarray(M), (scipy.linalg.block_diag(*part) for part in supply)
        lowest.append(np.linalg.eigvalsh(M @ F @ M - M @ G - G.T @ M + H)[0])
    assert neutral.sum() > 20
    assert min(lowest) < 0 < np.array(lowest)[neutral].min()
