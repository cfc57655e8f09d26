"""The check on a directed graph and without v, against the true loop."""

import numpy as np
import pytest

import ddjax
from ddjax.refutation.causes import diagnose
from ddjax.refutation.findings import Cause
from ddjax.refutation.patches import Log
from tests.refutation.rigs import changed


def recorded(A, edges, samples=600):
    """Units x ← A x + u + w under a calming feedback, of which only x and u are logged."""
    random, units = np.random.default_rng(0), len(A)
    x, u = np.zeros((samples + 1, units)), np.zeros((samples, units))
    for t in range(samples):
        u[t] = random.standard_normal(units) - np.diagonal(A) * x[t]
        x[t + 1] = A @ x[t] + u[t] + 0.02 * random.standard_normal(units)
    topology = ddjax.Topology.from_edges(units, edges, directed=True)
    return ddjax.Recording(x[..., None], u[..., None], None, x[..., None], topology)


def chain(units):
    return 1.1 * np.eye(units) + 0.6 * np.eye(units, k=-1), [(i, i + 1) for i in range(units - 1)]


def test_one_bad_unit_is_found_in_a_long_chain():
    A, edges = chain(30)
    log, gain = recorded(A, edges), np.full((30, 1, 1), -0.9)
    assert ddjax.check(gain, log).verdict == "not refuted"
    gain[17] = 0.0
    refuted = set(np.flatnonzero(ddjax.check(gain, log).refuted_units).tolist())
    assert {17} <= refuted <= set(range(17, 23))  # the mode shows in the next units too


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "left out"])
def test_an_edge_that_closes_a_cycle_makes_the_loop_unstable(listed):
    A, edges = chain(3)
    gain = np.full((3, 1, 1), -0.4)
    assert ddjax.check(gain, recorded(A, edges)).verdict == "not refuted"
    A[0, 2] = 0.6
    assert np.abs(np.linalg.eigvals(A - 0.4 * np.eye(3))).max() > 1.2
    assert ddjax.check(gain, recorded(A, edges + [(2, 0)] * listed)).verdict == "refuted"


def test_without_v_a_neighbour_is_no_hidden_state():
    log = Log(recorded(*chain(3), samples=2000))
    assert [diagnose(log, i, False).cause for i in range(3)] == [Cause.NONE] * 3


def test_a_one_way_coupling_is_no_fault_of_a_directed_graph():
    A, edges = chain(3)
    log, edges = recorded(A, edges, 2000), edges + [(j, i) for i, j in edges]
    for directed in (False, True):
        topology = ddjax.Topology.from_edges(3, edges, directed=directed)
        weights, y = 1.0 * topology.occupied, log.y[..., 0]
        v = ((y[:, topology.neighbours] - log.y) * weights).sum(axis=-1, keepdims=True)
        cause, j = diagnose(Log(changed(log, v=v, topology=topology, weights=weights)), 1, False)
        assert (cause == Cause.ONE_WAY) != directed
        advice = cause.sentence(j, log.unit_names)
        assert ('directed=True with noise="estimate"' in advice) != directed
