"""A small log whose numbers the tests know, and a certified design of an unstable grid."""

import functools

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, microgrid
from ddjax.synthesis.design import design

NAMES = ("pump", "tank", "valve")
CHANNELS = ("x1", "x2", "u1", "v1", "y1")
ROWS = 12
VALUES = np.random.default_rng(0).normal(size=(ROWS, len(NAMES), len(CHANNELS))).round(5)
EDGES = [("pump", "tank"), ("tank", "valve")]
NOISE = 1e-4


def columns(names=NAMES, separator="."):
    signals = {
        f"{name}{separator}{channel}": VALUES[:, i, k].copy()
        for i, name in enumerate(names)
        for k, channel in enumerate(CHANNELS)
    }
    return {"t": np.arange(ROWS, dtype=float)} | signals


def cells(names=NAMES):
    table = columns(names)
    return [list(table), *([f"{column[t]:.5f}" for column in table.values()] for t in range(ROWS))]


def as_csv(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def network_arrays():
    parts = np.split(VALUES, [2, 3, 4], axis=-1)
    return dict(zip("xuvy", parts, strict=True))


def assert_clean(recording, names=NAMES):
    """The recording is exactly the one in VALUES."""
    assert recording.names == tuple(names)
    assert recording.topology.edges() == [(0, 1), (1, 2)]
    for name, expected in network_arrays().items():
        np.testing.assert_array_equal(getattr(recording, name), expected[: ROWS - (name != "x")])


def transitions(recording, unit):
    """The rows of VALUES where the unit has a complete transition. Each must be a true one."""
    x, u, v, y = (np.asarray(getattr(recording, name))[:, unit] for name in "xuvy")
    whole = np.hstack([x[:-1], u, v, y, x[1:]])
    true = np.hstack([VALUES[:-1, unit], VALUES[1:, unit, :2]]).tolist()
    return [true.index(row) for row in whole[np.isfinite(whole).all(axis=1)].tolist()]


@functools.cache
def grid():
    """The network and recording of `ddjax example`, so that all tests share one compilation."""
    plant_key, run_key = jax.random.split(jax.random.key(0))
    network = microgrid(plant_key, 6, extra_edges=2, conductance=CONSTANT_POWER_LOADS)
    run = jax.tree.map(np.asarray, record(run_key, network, noise=NOISE))
    topology = Topology.from_edges(6, run.topology.edges())
    return network, Recording(run.x, run.u, run.v, run.y, topology, names=run.unit_names)


@functools.cache
def grid_design(noise=NOISE):
    return design(grid()[1], noise)
