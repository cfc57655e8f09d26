"""Small microgrids that are unstable without control. One shape serves many tests."""

import dataclasses

import jax
import numpy as np

import ddjax

NOISE = 1e-4


def grid(seed=0, noise=NOISE, samples=50, **ranges):
    plant_key, noise_key = jax.random.split(jax.random.key(seed))
    ranges = {"conductance": ddjax.CONSTANT_POWER_LOADS, **ranges}
    network = ddjax.microgrid(plant_key, 6, 2, **ranges)
    return network, ddjax.record(noise_key, network, samples, noise)


def changed(recording, **signals):
    return dataclasses.replace(recording, **signals)


def with_entry(signal, index, value):
    signal = np.array(signal)
    signal[index] = value
    return signal


def true_radius(network, gain=None):
    """From the dense matrices, in NumPy alone."""
    units = network.units
    count, (n, m, p) = units.count, units.padded

    def diagonal(blocks, rows, columns):
        blocks = np.zeros((count, rows, columns)) if blocks is None else np.asarray(blocks)
        return np.einsum("ij,iab->iajb", np.eye(count), blocks).reshape(count * rows, -1)

    M = diagonal(network.coupling.own, p, p).reshape(count, p, count, p)
    for (i, slot), j in np.ndenumerate(np.asarray(network.coupling.topology.neighbours)):
        if j >= 0:
            M[i, :, j] = network.coupling.blocks[i, slot]
    M, K = M.reshape(count * p, -1), diagonal(gain, m, n)
    C = diagonal(units.C, p, n) + diagonal(units.D1, p, m) @ K
    ports = M @ np.linalg.solve(np.eye(count * p) - diagonal(units.D2, p, p) @ M, C)
    A = diagonal(units.A, n, n) + diagonal(units.B1, n, m) @ K + diagonal(units.B2, n, p) @ ports
    return np.abs(np.linalg.eigvals(A)).max()


def assert_stabilised(network, design):
    assert design.certified, design.status
    assert true_radius(network, design.gain) < 1 < true_radius(network)
