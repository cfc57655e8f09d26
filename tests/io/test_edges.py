import contextlib

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.io.logs.edges import topology_from_networkx
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.io.tables.table import LogWarning
from tests.io.samples import EDGES, VALUES, assert_clean, columns

pytestmark = pytest.mark.filterwarnings("error::ddjax.io.tables.table.LogWarning")

NO_PORTS = {name: values for name, values in columns().items() if ".v" not in name}
WEIGHTED = [("pump", "tank", 0.5), ("valve", "tank", 2.0)]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "edges.csv").write_text(text)
        return tmp_path / "edges.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "from,to\npump,tank\ntank,valve\n",
        "pump,tank\ntank,valve",
        "pump tank\n# a comment\ntank valve",
        "pump;tank\ntank;pump\ntank;valve\nvalve;tank\npump;tank",
        "Lines, March\n\n Source \t TARGET \npump\t tank\n\nvalve\ttank\n",
        "Lines\npump,tank\ntank,valve",
        ",length,To,From\n0,12,pump,tank\n1,3,tank,valve",
    ],
)
def test_edge_files(saved, text):
    assert_clean(read_log(columns(), saved(text)))


def test_a_header_in_another_language_is_reported(saved):
    with pytest.warns(LogWarning, match="row 1 names no unit"):
        assert_clean(read_log(columns(), saved("von;nach\npump;tank\ntank;valve")))


@pytest.mark.parametrize(
    "edges",
    [
        [(0, 1), (2, 1)],
        np.array([[0, 1], [1, 2]]),
        nx.Graph(EDGES[::-1]),
        nx.path_graph(3),
        nx.to_pandas_edgelist(nx.Graph(EDGES)),
        Topology.from_edges(3, [(0, 1), (1, 2)]),
    ],
)
def test_edges_from_python(edges):
    assert_clean(read_log(columns(), edges))


def test_a_networkx_graph_keeps_the_order_of_its_nodes():
    graph = nx.empty_graph(["c", "a", "b", "alone"])
    graph.add_edges_from([("a", "b"), ("b", "c")])
    topology = topology_from_networkx(graph)
    assert (topology.units, topology.edges()) == (4, [(0, 2), (1, 2)])


def test_weights_give_the_coupling_where_no_port_is_measured(saved):
    graph = nx.Graph()
    graph.add_weighted_edges_from(WEIGHTED)
    laplacian = nx.laplacian_matrix(graph, ["pump", "tank", "valve"]).toarray()
    frame = pd.DataFrame(WEIGHTED, columns=["a", "b", "Weight"])
    both_ways = "from;to;weight\npump;tank;0,5\ntank;pump;0,5\nvalve;tank;2"
    for edges in (WEIGHTED, graph, frame, both_ways, "pump,tank,0.5\nvalve,tank,2"):
        recording = read_log(NO_PORTS, saved(edges) if isinstance(edges, str) else edges)
        np.testing.assert_allclose(recording.v[..., 0], -VALUES[:-1, :, 4] @ laplacian, atol=1e-14)
        assert recording.weights.tolist() == [[0.5, 0], [0.5, 2], [2, 0]]


def test_a_missing_output_reaches_only_the_neighbours():
    log = NO_PORTS | {"pump.y1": np.where(np.arange(12) == 3, np.nan, VALUES[:, 0, 4])}
    with pytest.warns(LogWarning, match="missing"):
        recording = read_log(log, WEIGHTED)
    assert np.argwhere(np.isnan(recording.v[..., 0])).tolist() == [[3, 0], [3, 1]]


def test_measured_ports_outrank_weights():
    recording = read_log(columns(), WEIGHTED)
    assert recording.weights is None
    assert recording.weight_bounds.tolist() == [[0.5, 0], [0.5, 2], [2, 0]]
    assert_clean(recording)


@pytest.mark.parametrize(
    ("weight", "fault"), [("", "is missing"), ("strong", "'strong'"), (-1, "bounds no conductance")]
)
def test_odd_weights_are_no_bounds_and_no_error(weight, fault):
    with pytest.warns(LogWarning, match="weights are not used"):
        experiment = read_experiment(columns(), [WEIGHTED[0], ("valve", "tank", weight)])
    assert experiment.recording.weight_bounds is None
    assert fault in experiment.weight_fault


def test_a_unit_without_an_edge_is_reported():
    with pytest.warns(LogWarning, match="no edge joins 'valve'"):
        read_log(columns(), EDGES[:1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\npump,tanc", r"row 2, column 'to': unknown unit 'tanc' \(the closest is 'tank'"),
        ("pomp,tank,1\ntank,valve,1", "row 1, column 1: unknown unit 'pomp'"),
        ("unit7,unit8,1\ntank,valve,1", "row 1, column 1: unknown unit 'unit7'"),
        ("pump,pump,1", "row 1, column 2: 'pump' is joined to itself"),
        ("pump\ntank", "row 1: an edge needs two units"),
        ("pump,tank,valve", "row 1, column 3: a third unit"),
        ("pump,tank,1\ntank,pump,2", "row 2, column 3: the weight is 2, but row 1 gives"),
        ("pump,tank,1\npump,tank,1", "row 2, column 3: row 1 lists the same edge"),
        ("pump,tank,1\ntank,valve,", "row 2, column 3: the weight is missing"),
        ("pump;tank;1.250", "row 1, column 3: the mark in '1.250' may separate"),
    ],
)
def test_wrong_edge_files(saved, text, message):
    with pytest.raises(InputError, match=rf"edges\.csv, {message}"):
        read_log(NO_PORTS, saved(text))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (None, "give an edge list"),
        ([(1, 3, 1.0)], "unknown unit 3"),
        (["pump"], "is not \\(from, to\\)"),
        (Topology.from_edges(2, [(0, 1)]), "2 units and the log 3"),
    ],
)
def test_wrong_edges_from_python(edges, message):
    with pytest.raises(InputError, match=message):
        read_log(NO_PORTS, edges)


@pytest.mark.parametrize(
    ("order", "other"),
    [
        ((1, 0, 2), "unit0"),
        ((2, 1, 3), "unit1"),
        ((0, 1, 2), None),
        ((1, 2, 3), None),
        ((2, 1, 0), None),
    ],
)
def test_numbers_that_could_mean_other_units_are_reported(order, other):
    names = [f"unit{number}" for number in order]
    message = f"0 is '{names[0]}' and not '{other}'"
    with pytest.warns(LogWarning, match=message) if other else contextlib.nullcontext():
        assert_clean(read_log(columns(names), [(0, 1), (1, 2)]), names)
