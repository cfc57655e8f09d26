"""Edge lists, from files, DataFrames, NetworkX graphs and Python lists."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.formats import is_frame, is_path, read_table
from ddjax.io.tables.grid import HEADER_SEARCH_ROWS
from ddjax.io.tables.numbers import as_text, is_number, read_numbers
from ddjax.io.tables.table import TEXT, Request, Table, key, quoted, suggestion, tidy, warn

if TYPE_CHECKING:
    from networkx import Graph

    from ddjax.evidence.topology import Topology

_END = re.compile(
    r"#?((from|to|source|target|src|dst)_?(unit|node|bus)?|(unit|node|bus)_?[abij]|[ij])"
)
_HEAD = re.compile(r"#?(to|target|dst)_?(unit|node|bus)?")
_WEIGHT = re.compile(r"weights?([(\[].*)?")


class Edges(NamedTuple):
    """The graph, the weight of each neighbour slot if known, and the list's spelling of names.

    Where v is measured, the weights are only `bounds`, or `fault` says why they are none.
    """

    topology: "Topology"
    weights: Float[np.ndarray, "units slots"] | None
    names: tuple[str, ...]
    bounds: Float[np.ndarray, "units slots"] | None = None
    fault: str | None = None


def read_edges(
    source: Any,
    names: Sequence[str],
    *,
    weighted: bool,
    directed: bool = False,
    encoding: str | None = None,
    label: str = "the edge list",
) -> Edges:
    """The edges between the named units. Only if they are `weighted` must weights be valid."""
    if hasattr(source, "neighbours"):
        if directed and not source.directed:
            raise InputError(
                "the edges are said to be directed, but the Topology is not; make it with "
                "Topology.from_edges(units, edges, directed=True)"
            )
        return Edges(source, None, tuple(names))
    # In a file, 3 stands for unit3 unless it is a name itself.
    units = {
        key(name)[4:]: i for i, name in enumerate(names) if re.fullmatch(r"unit\d+", key(name))
    }
    units |= {key(name): i for i, name in enumerate(names)}
    if is_path(source) or is_frame(source):
        request = Request(
            lambda cell: key(cell) in units or bool(_END.fullmatch(key(cell))),
            "an edge list",
            names,
            encoding,
        )
        table = _with_header(read_table(source, request, header=False), units)
    else:
        table = _from_python(label, source, names, directed)
    ends, weight = _columns(table, units)
    if directed and ends and _HEAD.fullmatch(key(table.header[ends[0]])):
        ends.reverse()
    graph, pairs = _edges(table, ends, names, units, directed)
    if weight is None:
        return graph
    if weighted:
        return graph._replace(weights=_weights(table, weight, pairs, graph.topology))
    try:
        bounds = _weights(table, weight, pairs, graph.topology)
        for wrong in bounds[~((bounds >= 0) & (bounds < np.inf))][:1]:
            raise InputError(f"{table.source}: a weight of {wrong:g} bounds no conductance")
    except InputError as fault:
        warn(f"{table.source}: the weights are not used, because the log measures the ports (v)")
        return graph._replace(fault=str(fault))
    return graph._replace(bounds=bounds)


def topology_from_networkx(graph: "Graph", *, directed: bool = False) -> "Topology":
    """The topology of a NetworkX graph, with its units in the order of `graph.nodes`.

    Args:
        graph: the units as nodes. The weight of an edge does not count.
        directed: whether its direction does. An edge of an undirected graph then acts both ways.

    Returns:
        The `Topology`.

    Raises:
        InputError: if an edge joins a unit to itself.

    Example:
        >>> import networkx, ddjax
        >>> ddjax.topology_from_networkx(networkx.path_graph("abc")).edges()
        [(0, 1), (1, 2)]
    """
    from ddjax.evidence.topology import Topology

    index = {node: i for i, node in enumerate(graph.nodes)}
    edges = (graph.to_directed(as_view=True) if directed else graph).edges()
    pairs = ((index[a], index[b]) for a, b in edges)
    return Topology.from_edges(len(index), pairs, directed=directed)


def unicode_words(source: Any) -> list[str]:
    """The words of a UTF-8 edge file, which tell the code page of a log that is not Unicode."""
    try:
        if not is_path(source) or not Path(source).is_file():
            return []
        with Path(source).open(encoding="utf-8-sig") as file:
            return re.findall(r"\w+", file.read(5000))
    except (OSError, ValueError):
        return []


def _from_python(label: str, source: Any, names: Sequence[str], directed: bool) -> Table:
    """Pairs or triples, where whole numbers that are not names count the units from 0."""
    if hasattr(source, "adj"):
        triples = (source.to_directed(as_view=True) if directed else source).edges(data="weight")
        source = [edge[:2] if edge[2] is None else edge for edge in triples]
    rows = list(source) if isinstance(source, Iterable) else [source]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list | tuple | np.ndarray) or np.size(np.array(row, object)) not in (
            2,
            3,
        ):
            raise InputError(
                f"{label}, row {number}: {quoted(row)} is not (from, to) or (from, to, weight)"
            )
    ends = [end for row in rows for end in row[:2]]
    counted = all(isinstance(end, int | np.integer) for end in ends)
    if counted and not set(map(str, ends)) <= set(names):
        for end in ends:
            if not 0 <= end < len(names):
                raise InputError(
                    f"{label}: unknown unit {end}; they count from 0 to {len(names) - 1}"
                )
        _report_other_reading(label, rows, names, directed)
        rows = [(names[row[0]], names[row[1]], *row[2:]) for row in rows]
    header = ["from", "to", "weight"][: max(map(len, rows), default=2)]
    columns = [
        np.array([as_text(row[i]) if i < len(row) else "" for row in rows], TEXT)
        for i in range(len(header))
    ]
    return Table(label, header, columns, np.arange(1, len(rows) + 1))


def _report_other_reading(
    label: str, rows: list[Any], names: Sequence[str], directed: bool
) -> None:
    """Numbers could also mean the units' own, as they do in a file, or their order by those."""
    matches = [re.fullmatch(r"unit(\d+)", key(name)) for name in names]
    numbered = {int(match[1]): i for i, match in enumerate(matches) if match}
    ends = {int(end) for row in rows for end in row[:2]}
    if not ends <= numbered.keys():
        numbered = dict(enumerate(numbered[number] for number in sorted(numbered)))
        if len(numbered) < len(names):
            return

    def edges(place: Callable[[int], int]) -> set[tuple[Any, ...]]:
        pair = tuple if directed else frozenset
        return {(pair(map(place, row[:2])), *map(as_text, row[2:])) for row in rows}

    if edges(int) != edges(numbered.__getitem__):
        end = min(end for end in ends if numbered[end] != end)
        warn(
            f"{label}: numbers from Python count the log's units from 0, so {end} is "
            f"{quoted(names[end])} and not {quoted(names[numbered[end]])}; give names to be sure"
        )


def _with_header(table: Table, units: dict[str, int]) -> Table:
    """The table from its first edge on, under its header if it has one."""
    if any(table.header):
        return table
    header, start = list(table.header), 0
    doubtful = None
    for row in range(min(len(table.rows), HEADER_SEARCH_ROWS)):
        cells = [tidy(column[row]) for column in table.columns]
        filled = [key(cell) for cell in cells if cell]
        if sum(bool(_END.fullmatch(cell)) and cell not in units for cell in filled) >= 2:
            header, start, doubtful = cells, row + 1, None
            break
        if any(cell in units for cell in filled):
            start = row
            break
        if len(filled) > 1 and not cells[0].startswith("#"):
            doubtful = doubtful or (row, cells)
    if doubtful and not re.search(r"\d", "".join(doubtful[1])):
        row, header = doubtful
        start = row + 1
        warn(f"{table.source}, row {table.rows[row]} names no unit and is taken as the header")
    elif doubtful:
        start = doubtful[0]
    first = np.strings.strip(table.columns[0][start:]).tolist()
    kept = start + np.flatnonzero([not c.startswith("#") or key(c) in units for c in first])
    return replace(table.take(kept), header=header)


def _columns(table: Table, units: dict[str, int]) -> tuple[list[int], int | None]:
    """Where the two ends and the weight are."""
    keys = [key(name) for name in table.header]
    ends = [i for i, name in enumerate(keys) if _END.fullmatch(name)]
    weights = [i for i, name in enumerate(keys) if _WEIGHT.fullmatch(name)]
    filled = [
        i
        for i, column in enumerate(table.columns)
        if keys[i] != "index" and (keys[i] or (np.strings.strip(column) != "").any())
    ]
    if len(ends) != 2:
        ends = [i for i in filled if i not in weights][:2]
    if len(ends) < 2 and len(table.rows):
        raise InputError(
            f"{table.source}, row {table.rows[0]}: an edge needs two units in two columns; "
            f"got {quoted(table.columns[0][0])}"
        )
    if len(weights) > 1:
        raise InputError(f"{table.source} has more than one `weight` column")
    if not any(keys) and len(filled) > 2:
        return ends, _unnamed_weight(table, filled, units)
    return ends, weights[0] if weights else None


def _unnamed_weight(table: Table, filled: list[int], units: dict[str, int]) -> int | None:
    third = table.columns[filled[2]].tolist()
    for row, cell in enumerate(third):
        if key(cell) in units and not is_number(cell):
            raise InputError(f"{table.place(row, filled[2])}: a third unit; list one edge in a row")
    if len(filled) > 3 and all(is_number(table.columns[i][0]) for i in filled):
        raise InputError(
            f"{table.source} has {len(filled)} columns of numbers and no header; list one edge "
            "in a row, under the header from, to, weight"
        )
    return filled[2] if any(map(is_number, third)) else None


def _edges(
    table: Table, ends: list[int], names: Sequence[str], units: dict[str, int], directed: bool
) -> tuple[Edges, list[tuple[int, int]]]:
    spellings: dict[int, str] = {}

    def unit(row: int, column: int) -> int:
        name = tidy(as_text(table.columns[column][row]))
        if (index := units.get(key(name))) is None:
            cause = f"unknown unit {quoted(name)}{suggestion(name, names)}" if name else "no unit"
            raise InputError(f"{table.place(row, column)}: {cause}")
        if key(name) == key(names[index]):
            spellings.setdefault(index, name)
        return index

    pairs = [(unit(row, ends[0]), unit(row, ends[1])) for row in range(len(table.rows))]
    for row, (i, j) in enumerate(pairs):
        if i == j:
            raise InputError(f"{table.place(row, ends[1])}: {quoted(names[i])} is joined to itself")
    acting = {*pairs} if directed else {*pairs, *((j, i) for i, j in pairs)}
    degrees = np.bincount(np.array([j for _, j in acting], int), minlength=len(names))
    hub = int(degrees.argmax())
    limits.require(f"{table.source}: {names[hub]}", degrees[hub], limits.NEIGHBOURS)
    from ddjax.evidence.topology import Topology

    topology = Topology.from_edges(len(names), pairs, directed=directed)
    spelt = tuple(spellings.get(i, name) for i, name in enumerate(names))
    return Edges(topology, None, spelt), pairs


def _weights(
    table: Table, column: int, pairs: list[tuple[int, int]], topology: "Topology"
) -> Float[np.ndarray, "units slots"]:
    values = read_numbers(table, [column])[:, 0]
    first: dict[tuple[int, int], int] = {}
    for row, (i, j) in enumerate(pairs):
        if np.isnan(values[row]):
            raise InputError(f"{table.place(row, column)}: the weight is missing")
        earlier = row if topology.directed else first.get((j, i), row)
        if first.setdefault((i, j), row) != row:
            raise InputError(
                f"{table.place(row, column)}: row {table.rows[first[i, j]]} lists the same edge; "
                "give parallel lines as one edge, with their weights added"
            )
        if values[earlier] != values[row]:
            raise InputError(
                f"{table.place(row, column)}: the weight is {values[row]:g}, but row "
                f"{table.rows[earlier]} gives this edge {values[earlier]:g}; both ends must agree"
            )
    weights = np.zeros(topology.neighbours.shape)
    for i, slot in np.argwhere(topology.occupied).tolist():
        j = int(topology.neighbours[i, slot])
        weights[i, slot] = values[first[j, i] if (j, i) in first else first[i, j]]
    return weights
