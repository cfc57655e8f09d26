"""Networks with hidden lags, against a loop that is stepped by hand."""

import functools

import jax
import networkx as nx
import numpy as np
import pytest

import ddjax
from ddjax.cli import main
from ddjax.plants.graphs import GRAPHS
from ddjax.plants.hidden import lagging_network

KEYS = jax.random.split(jax.random.key(0), 100)
UNITS, POLE = 5, 0.6


@functools.cache
def plants(graph):
    draw = functools.partial(lagging_network, units=UNITS, extra_edges=2, graph=graph, measured=2)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(KEYS))


def plant_of(graph, k):
    return jax.tree.map(lambda leaf: leaf[k], plants(graph))


def filtered_law(plant, strength=1.0):
    """With an integrator, a delay of one period, and one stage of filters."""
    random, K = np.random.default_rng(0), strength * plant.calming_gain
    pending, filters = (0.1 * random.standard_normal((UNITS, 1, k)) for k in (1, 3))
    return ddjax.Law(K, -0.01 * K[..., :1], pending, 1.0, 1, filter_gain=filters, filter_pole=POLE)


def step(plant, law, state, dither=0.0):
    """Each unit's row holds its four states, its integrator, its command and its three filters."""
    x, z, sent, f = np.split(state, [4, 5, 6], axis=1)
    units, coupling, y, u = plant.network.units, plant.network.coupling, x[:, :1], sent + dither
    others = y[coupling.topology.neighbours, 0]
    v = (coupling.blocks[..., 0, 0] * (others - y)).sum(axis=1, keepdims=True)

    def times(*pairs):
        return sum(np.einsum("uij,uj->ui", *pair) for pair in pairs)

    gains = (law.gain, law.integral_gain, law.pending_gain, law.filter_gain)
    command = times(*zip(gains, (x[:, :2], z, sent, f), strict=True))
    f = POLE * f + np.sqrt(1 - POLE**2) * np.hstack([x[:, :2], u])
    return np.hstack([times((units.A, x), (units.B1, u), (units.B2, v)), z - y, command, f])


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_radius_is_that_of_the_loop_stepped_by_hand(graph):
    radii = []
    for k, strength in enumerate([1.0, 1.0, 1.0, 30.0]):
        law = filtered_law(plant := plant_of(graph, k), strength)
        loop = [step(plant, law, one.reshape(UNITS, -1)).ravel() for one in np.eye(9 * UNITS)]
        radii.append(np.abs(np.linalg.eigvals(loop)).max())
        assert plant.spectral_radius(law) == pytest.approx(radii[-1], rel=1e-8)
    assert min(radii) < 1 < max(radii)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_graph_is_of_its_kind(graph):
    for k in range(20):
        topology = plant_of(graph, k).network.topology
        edges = nx.DiGraph(topology.edges())
        assert (topology.directed, len(edges.edges)) == (
            graph != "undirected",
            7 - (graph == "acyclic"),
        )
        assert nx.is_strongly_connected(edges) == (graph == "directed")
        if topology.directed:
            rebuilt = ddjax.Topology.from_edges(UNITS, edges.edges, directed=True)
            assert topology.acyclic.sum() == rebuilt.acyclic.sum() == 6 * (graph == "acyclic")


def test_many_are_unstable_and_the_calming_gain_holds_them_all():
    radii = jax.jit(
        jax.vmap(lambda one: (one.spectral_radius(), one.spectral_radius(one.calming_gain)))
    )
    for graph in GRAPHS[1:]:
        free, calmed = radii(plants(graph))
        assert np.mean(free > 1) == pytest.approx(1 - 0.75**UNITS, abs=0.1)
        assert calmed.max() < 1


def test_a_log_shows_the_measured_states_alone():
    plant = plant_of("directed", 0)
    law = filtered_law(plant)
    log = plant.record(KEYS[1], 3000, feedback=law)
    assert (log.padded, log.has_v, log.topology.directed) == ((2, 1, 1), False, True)
    np.testing.assert_array_equal(log.y, log.x[:-1, :, :1])
    # The check knows nothing but the log, so it agrees only if the log is of this plant.
    checked = ddjax.check(law, log)
    assert plant.spectral_radius(law) < 1 < plant.spectral_radius()
    assert checked.verdict == "not refuted"
    assert checked.estimates.decay == pytest.approx(-np.log(plant.spectral_radius(law)), rel=0.2)
    assert ddjax.check(0 * law.gain, log).refuted


def test_the_sensors_have_the_stated_noise_and_the_feedback_sees_it():
    plant, rest = plant_of("directed", 0), np.zeros((3000, UNITS, 1))
    K = plant.calming_gain
    log = plant.record(KEYS[1], noise_std=0.0, sensor_std=0.01, feedback=K, inputs=rest)
    np.testing.assert_allclose(log.u[..., 0], (K[:, 0] * log.x[:-1]).sum(axis=-1), atol=1e-12)
    assert np.diff(log.x[1000:], axis=0).std() == pytest.approx(0.01 * 2**0.5, rel=0.05)


def test_mistakes_are_named():
    for options in ({"graph": "tree"}, {"measured": 5}, {"unstable": 2.0}):
        with pytest.raises(ddjax.InputError, match=next(iter(options))):
            lagging_network(KEYS[0], **options)
    with pytest.raises(ddjax.InputError, match=r"must have shape \(5, 1, 2\)"):
        plant_of("directed", 0).spectral_radius(np.zeros((UNITS, 1, 4)))


def test_the_example_is_a_chain_with_hidden_lags(tmp_path, capsys):
    assert main(["example", "--heaters", str(tmp_path)]) == 0
    assert "--noise estimate" in capsys.readouterr().out
    experiment = ddjax.read_experiment(tmp_path / "duct.toml")
    log, (low, high) = experiment.recording, experiment.keywords()["input_range"][0, 0]
    assert (log.topology.edges(), log.topology.acyclic.sum()) == ([(0, 1), (1, 2), (2, 3)], 3)
    assert low < log.u.min() < log.u.max() < high
    reasons = ddjax.check(np.zeros((4, 1, 1)), log).reasons
    assert all("lag" in why[0] or "hidden state" in why[0] for why in reasons.values())
