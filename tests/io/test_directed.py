"""Edges that act one way, and logs without v: how they are built, read, batched and written."""

import dataclasses
import json

import jax
import networkx as nx
import numpy as np
import pytest

import ddjax
from ddjax import InputError, Topology
from ddjax.cli import main
from ddjax.plug import units
from ddjax.plug.join import joined_topology
from tests.io.samples import EDGES, NAMES, NOISE, VALUES, columns, grid, grid_design

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

NO_PORTS = {name: values for name, values in columns().items() if ".v" not in name}
CHAIN = [(0, 1), (1, 2)]


@pytest.mark.parametrize("seed", range(20))
def test_an_edge_is_acyclic_just_if_no_path_leads_back(seed):
    graph = nx.gnp_random_graph(12, 0.12, seed, directed=True)
    topology = ddjax.topology_from_networkx(graph, directed=True)
    assert topology.edges() == sorted(graph.edges)
    expected = [
        [j >= 0 and not nx.has_path(graph, i, j) for j in row]
        for i, row in enumerate(topology.neighbours.tolist())
    ]
    assert topology.acyclic.tolist() == expected


def test_direction_counts_only_where_it_is_asked_for():
    for graph in (Topology.from_edges(3, CHAIN), ddjax.topology_from_networkx(nx.DiGraph(CHAIN))):
        assert (graph.directed, graph.acyclic, graph.occupied.sum()) == (False, None, 4)
    both_ways = ddjax.read_log(NO_PORTS, nx.Graph(EDGES), directed=True).topology
    assert (len(both_ways.edges()), both_ways.acyclic.any()) == (4, False)
    with pytest.raises(InputError, match="but the Topology is not"):
        ddjax.read_log(NO_PORTS, Topology.from_edges(3, CHAIN), directed=True)
    with pytest.raises(InputError, match="directed must be true or false"):
        ddjax.read_log(NO_PORTS, EDGES, describe={"directed": "no"})


@pytest.mark.parametrize(
    "text",
    [
        "from,to\npump,tank\ntank,valve",
        "pump,tank\ntank,valve",
        "to,from\ntank,pump\nvalve,tank",
        "Target node,Source node\ntank,pump\nvalve,tank",
    ],
)
def test_an_edge_leads_from_its_source_whatever_the_order_of_the_columns(text, tmp_path):
    (tmp_path / "edges.csv").write_text(text)
    recording = ddjax.read_log(NO_PORTS, tmp_path / "edges.csv", describe={"directed": True})
    assert recording.topology.neighbours.tolist() == [[-1], [0], [1]]
    assert recording.topology.acyclic.tolist() == [[False], [True], [True]]


def test_each_direction_has_its_own_weight():
    edges = [("pump", "tank", 0.5), ("tank", "pump", 3.0), ("tank", "valve", 2.0)]
    pump, tank, valve = VALUES[:-1, :, 4].T
    v = ddjax.read_log(NO_PORTS, edges, directed=True).v[..., 0].T
    np.testing.assert_allclose(v, [3 * (tank - pump), 0.5 * (pump - tank), 2 * (tank - valve)])


@pytest.mark.parametrize("log", [NO_PORTS, columns()], ids=["no v", "v"])
@pytest.mark.parametrize(
    ("edges", "directed"),
    [(CHAIN, False), ([(2, 1), (1, 0)], True), ([(0, 1, 0.5), (1, 0, 3.0), (2, 0, 2.0)], True)],
)
def test_a_written_log_is_read_back(log, edges, directed, tmp_path):
    recording = ddjax.read_log(log, edges, directed=directed)
    assert recording.has_v == (log is not NO_PORTS or len(edges[0]) == 3)
    ddjax.write_log(recording, tmp_path)
    files = ["log.toml"] if directed else ["log.csv", "edges.csv"]
    again = ddjax.read_log(*(tmp_path / name for name in files))
    jax.tree.map(np.testing.assert_array_equal, again, recording)


def test_a_batch_keeps_the_graph_of_each_network():
    graphs = (CHAIN, [(0, 2), (1, 2), (2, 1)])
    recordings = [ddjax.read_log(NO_PORTS, edges, directed=True) for edges in graphs]
    batch = jax.jit(lambda batch: batch)(ddjax.stack(recordings))
    assert batch[0].topology.acyclic.tolist() == [[False, False], [True, False], [True, False]]
    assert batch[1].topology.acyclic.tolist() == [[False, False], [False, False], [True, False]]
    assert (batch[0].topology.edges(), batch[0].has_v) == (CHAIN, False)
    with pytest.raises(InputError, match="some an undirected one"):
        ddjax.stack([recordings[0], ddjax.read_log(NO_PORTS, CHAIN)])
    with pytest.raises(InputError, match="some of the recordings have v"):
        ddjax.stack([recordings[0], ddjax.read_log(columns(), CHAIN, directed=True)])


def test_a_unit_alone_takes_each_of_its_edges_to_lie_on_a_cycle():
    x, u, _, y = np.split(VALUES[:, 1], [2, 3, 4], axis=-1)
    local = ddjax.local_recording("tank", x, u, None, y, {"pump": VALUES[:, 0, 4]}, directed=True)
    assert local.topology.edges() == [(1, 0)]
    assert not (local.has_v or local.topology.acyclic.any())


def test_weights_need_v():
    log = ddjax.read_log(NO_PORTS, EDGES)
    with pytest.raises(InputError, match="all need v"):
        ddjax.Recording(log.x, log.u, None, log.y, log.topology, weights=np.ones((3, 2)))


def test_the_plants_load_from_what_was_measured(shared):
    paths = [*shared.glob("plants/*/measured.toml"), *shared.glob("plants/*/voltage-only.toml")]
    if not paths:
        pytest.skip("the plants are not beside this checkout")
    for path in paths:
        experiment = ddjax.read_experiment(path)
        assert experiment.recording.topology.directed == (path.parent.name in ("tanks", "platoon"))
        assert not experiment.recording.has_v
        assert experiment.keywords() == {"operating_point": "estimate"}


def test_an_edge_on_a_cycle_cannot_be_called_acyclic():
    with pytest.raises(InputError, match="lies on one"):
        Topology(np.array([[1], [0]]), np.array([[False], [True]]))


def test_parts_cannot_be_joined_into_a_cycle_that_one_of_them_rules_out():
    def node(name, edges):
        recording = ddjax.read_log(NO_PORTS, edges, directed=True)
        return units.nodes(recording, grid_design().specification.law_states)[NAMES.index(name)]

    ring = [*CHAIN, (2, 0)]
    assert joined_topology([node(name, CHAIN) for name in NAMES]).acyclic.sum() == 2
    assert joined_topology([node(name, ring) for name in NAMES]).edges() == ring
    assert node("tank", CHAIN).neighbourhood != node("tank", ring).neighbourhood
    with pytest.raises(InputError, match="lies on one"):
        joined_topology([node("pump", ring), node("tank", CHAIN), node("valve", ring)])


def directed(network):
    """Even with each edge in both directions, nothing says that the two are alike."""
    lists = network.topology.neighbours
    return dataclasses.replace(network, topology=Topology(lists, np.zeros(lists.shape, bool)))


def test_a_certificate_for_a_symmetric_coupling_refuses_a_directed_log_and_one_without_v():
    design, log = grid_design(), grid()[1]
    blind = dataclasses.replace(log, v=None)
    for recording, cause in ((directed(log), "graph is directed"), (blind, "no port inputs v")):
        for call, arguments in (
            (ddjax.design, (recording, NOISE)),
            (jax.jit(ddjax.design), (recording, NOISE)),
            (ddjax.update, (design, recording, NOISE)),
            (ddjax.verify, (design, recording)),
            (ddjax.verify, (design, log, recording)),
        ):
            with pytest.raises(InputError, match=cause):
                call(*arguments)
    for call, arguments in (
        (ddjax.check, (design, directed(log))),
        (ddjax.join, ([design], directed(log))),
        (ddjax.join, ([directed(design)],)),
    ):
        with pytest.raises(InputError, match="graph is directed"):
            call(*arguments)
    assert ddjax.verify(design, log)
    assert not ddjax.verify(directed(design), log)


def test_the_commands_refuse_by_name(tmp_path, capsys):
    ddjax.write_log(grid()[1], tmp_path)
    ddjax.save_design(grid_design(), stored := str(tmp_path / "design.json"))
    log = [str(tmp_path / "log.csv"), "--edges", str(tmp_path / "edges.csv"), "--directed"]
    bound = ["--noise", str(NOISE)]
    for command in (
        ["design", *bound],
        ["tune", *bound],
        ["verify", stored],
        ["check", stored],
    ):
        assert main([*command, *log]) == 2
        assert "graph is directed" in " ".join(capsys.readouterr().err.split())


def test_a_design_file_keeps_the_direction(tmp_path):
    path, design = tmp_path / "design.json", grid_design()
    lists = design.topology.neighbours
    downhill = np.where(lists < np.arange(len(lists))[:, None], lists, -1)
    ddjax.save_design(dataclasses.replace(design, topology=Topology(downhill, downhill > 0)), path)
    loaded = ddjax.load_design(path).topology
    np.testing.assert_array_equal(loaded.neighbours, downhill)
    np.testing.assert_array_equal(loaded.acyclic, downhill > 0)

    ddjax.save_design(directed(design), path)
    entries = json.loads(path.read_text())
    assert entries["format"] == 3
    for flag, cause in ((True, "lies on one"), (1, "must be true or false")):
        entries["units"]["unit1"]["acyclic"][0] = flag
        path.write_text(json.dumps(entries))
        with pytest.raises(InputError, match=cause):
            ddjax.load_design(path)
