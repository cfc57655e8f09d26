"""A log, its edge list and its description, read into a recording.

JAX is imported only once the files are read, so that a fault in them is reported at once.
"""

import itertools
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ddjax.errors import Doubt, InputError
from ddjax.io import limits
from ddjax.io.files import PathLike
from ddjax.io.logs.clocks import Clock, TimeUnit, assumed_unit
from ddjax.io.logs.columns import (
    NO_OUTPUT,
    UnitColumns,
    find_units,
    header_request,
    report_unused,
    require_signals,
)
from ddjax.io.logs.description import Description, read_description
from ddjax.io.logs.disturbances import with_disturbances
from ddjax.io.logs.edges import Edges, read_edges, unicode_words
from ddjax.io.logs.long_tables import widened
from ddjax.io.logs.runs import Run, Signals, read_run
from ddjax.io.logs.sampling import SampledRun, join_samples, sampled
from ddjax.io.tables.formats import is_path, read_table
from ddjax.io.tables.table import Request, Table, listing, quoted, warn
from ddjax.io.tables.time_units import require_time_unit
from ddjax.text import counted, spelled

if TYPE_CHECKING:
    from networkx import Graph
    from numpy.typing import ArrayLike
    from pandas import DataFrame

    from ddjax.evidence.recording import Recording
    from ddjax.evidence.topology import Topology
    from ddjax.io.logs.experiment import Experiment

    Log: TypeAlias = PathLike | DataFrame | Mapping[str, ArrayLike]
    EdgeList: TypeAlias = PathLike | DataFrame | Graph | Topology | Iterable[Sequence[object]]

_Measures: TypeAlias = dict[tuple[str, str, int], tuple[str, str]]
"""The physical unit of each channel, and the file that first stated it."""


def read_log(
    log: "Log | Sequence[Log]",
    edges: "EdgeList | None" = None,
    *,
    describe: PathLike | Mapping[str, object] | None = None,
    continuous: bool = False,
    time_unit: str | None = None,
    directed: bool = False,
) -> "Recording":
    """Read a log of a network.

    Args:
        log: a CSV, TSV, .xlsx, .npz, .mat, Parquet or SPICE raw file, a DataFrame, or a dict of
            arrays; a list of these for several runs; or a .toml description that lists its logs.
        edges: a file or DataFrame with the columns from, to and optionally weight; a NetworkX
            graph; a list of pairs or triples; or a `Topology`.
        describe: a TOML file, or a dict like it, that maps the columns to units and signals.
        continuous: keep uneven steps, for a design with `continuous=True`.
        time_unit: what the numbers of the time column count, such as "ms". Without it, the
            description, the header or the size of the stamps tells, and else they are seconds.
        directed: an edge acts one way, from its first unit on its second. A description may say
            so too.

    Returns:
        A `Recording`, with `dt` in seconds if the times tell it. A `LogWarning` tells of anything
        that was left out, or read on an assumption.

    Raises:
        InputError: if a file cannot be read or lacks a signal. The message names the place.

    Example:
        >>> import ddjax
        >>> log = {"t": [0, 500, 1250], "tank.x1": [1.0, 0.5, 0.4], "tank.u1": [0.0, 0.3, 0.1]}
        >>> ddjax.read_log(log, continuous=True, time_unit="ms").dt.tolist()
        [0.5, 0.75]
    """
    return read_experiment(
        log, edges, describe=describe, continuous=continuous, time_unit=time_unit, directed=directed
    ).recording


def read_experiment(
    log: "Log | Sequence[Log]",
    edges: "EdgeList | None" = None,
    *,
    describe: PathLike | Mapping[str, object] | None = None,
    continuous: bool = False,
    time_unit: str | None = None,
    directed: bool = False,
) -> "Experiment":
    """`read_log`, with what the description states and the log's own names as well.

    Args:
        log, edges, describe, continuous, time_unit, directed: as for `read_log`.

    Returns:
        An `Experiment`, for `design(experiment.recording, **experiment.keywords())`.

    Raises:
        InputError: as `read_log` does.

    Example:
        >>> import ddjax
        >>> log = {"t": [0, 0.5, 1], "level": [1.0, 0.5, 0.4], "flow": [0.0, 0.3, 0.1]}
        >>> describe = {"noise": 1e-4, "units": {"tank": {"x": "level", "u": "flow"}}}
        >>> experiment = ddjax.read_experiment(log, describe=describe)
        >>> experiment.dt, experiment.columns[0]["x"], list(experiment.keywords())
        (0.5, ('level',), ['noise', 'coupling_noise'])
    """
    logs, description = _logs_and_description(log, describe)
    unit_of_time = _time_unit(time_unit, description)
    label = f"{description.source}: edges" if edges is None else "the edge list"
    edges = description.edges if edges is None else edges
    words = unicode_words(edges)
    tables = [
        _read_table(source, header_request(description, words, sheet))
        for source in logs
        for sheet in description.sheets or [None]
    ]
    first = tables[0]
    units = find_units(first, description)
    logged = {s for unit in units.values() for s, columns in unit.signals.items() if columns}
    is_closed = (len(units) == 1 or _is_empty(edges)) and "v" not in logged
    signals = "xuvy" if "v" in logged else "xu" if is_closed and "y" not in logged else "xuy"
    origin = description.source if description.columns else first.source
    require_signals(origin, units, signals)

    measures: _Measures = {}
    runs: Sequence[Run] = _read_runs(
        tables, units, description, signals, measures, unit_of_time, continuous=continuous
    )
    clocks = tuple(
        Clock(table.source, table.header[column], times.basis, times.is_assumed)
        for table, _, times, column in runs
        if times is not None
    )
    doubt = assumed_unit(clocks)
    if continuous:  # where every law depends on the period
        doubt.tell()
        doubt = Doubt()
    runs, disturbances = with_disturbances(runs, [u.name for u in units.values()], description)
    run = join_samples([sampled(run, continuous=continuous) for run in runs], continuous=continuous)
    weighted, directed = "v" not in signals, directed or description.directed
    graph = _graph(edges, label, first, units, description, weighted=weighted, directed=directed)
    if is_closed:
        graph = graph._replace(weights=np.zeros(graph.topology.neighbours.shape))
    if graph.weights is None and description.coupling_logs:
        require_signals(origin, units, "v")
    ports: Signals = {}
    if description.coupling_logs:
        request = header_request(description, words, None)
        tables = [_read_table(path, request) for path in description.coupling_logs]
        runs = _read_runs(tables, units, description, "vy", measures)
        ports = join_samples([SampledRun(run.table.source, run.signals) for run in runs]).signals
    names = [unit.name for unit in units.values()] if description.columns else graph.names
    recording = _recording(run, ports, graph, list(units.values()), names, doubt)
    columns = tuple(
        _column_names(first, unit, recording.has_v) | ({"d": tuple(d)} if d else {})
        for unit, d in zip(units.values(), disturbances, strict=True)
    )
    files: Any = filter(is_path, (log, describe, edges, *logs, *description.coupling_logs))
    from ddjax.io.logs.experiment import Experiment

    return Experiment(recording, run.dt, columns, description, tuple(files), graph.fault, clocks)


def _time_unit(given: str | None, description: Description) -> TimeUnit | None:
    option, place = spelled("time_unit"), f"`time_unit` in {description.source}"
    described = None
    if description.time_unit is not None:
        described = TimeUnit(require_time_unit(place, description.time_unit), place)
    if given is None:
        return described
    unit = TimeUnit(require_time_unit(option, given), option)
    if described and described.scale != unit.scale:
        warn(f"{option} replaces {place}")
    return unit


def _read_table(source: Any, request: Request) -> Table:
    return widened(read_table(source, request), request)


def _is_empty(edges: Any) -> bool:
    """Whether the user says that there are no edges, which an empty file may not mean."""
    return isinstance(edges, list | tuple) and not edges


def _logs_and_description(log: Any, describe: Any) -> tuple[Sequence[Any], Description]:
    if is_path(log) and Path(log).suffix.lower() == ".toml":
        if describe is not None:
            raise InputError(f"{log} is a description itself; give only one")
        log, describe = [], log
    description = Description() if describe is None else read_description(describe)
    given = log if isinstance(log, list | tuple) else [log]
    listed = [os.path.realpath(path) for path in description.logs]
    if listed and not all(is_path(item) and os.path.realpath(item) in listed for item in given):
        raise InputError(f"{description.source} lists other logs; give it in the place of the log")
    if not listed and not given:
        raise InputError(f'{description.source} names no log; add logs = ["FILE"] at its top')
    return description.logs or given, description


def _graph(
    edges: Any,
    label: str,
    table: Table,
    units: dict[str, UnitColumns],
    description: Description,
    *,
    weighted: bool,
    directed: bool,
) -> Edges:
    names = [unit.name for unit in units.values()]
    if edges is None and len(names) > 1:
        raise InputError(
            "say which units are coupled: give an edge list (--edges), or edges = [] in a "
            "description if none are"
        )
    edges = [] if edges is None else edges
    graph = read_edges(
        edges,
        names,
        weighted=weighted,
        directed=directed,
        encoding=description.encoding,
        label=label,
    )
    if graph.topology.units != len(names):
        held = counted(graph.topology.units, "unit")
        raise InputError(f"the topology has {held} and the log {len(names)}")
    joined = {end for edge in graph.topology.edges() for end in edge}
    alone = [name for i, name in enumerate(names) if i not in joined]
    if alone and len(names) - len(alone) == len(table.rows) and not table.delimiter:
        raise InputError(
            f"{table.source} has {len(table.rows)} samples of {len(names)} units, and the edge "
            f"list has {len(table.rows)} units: the arrays look transposed; time comes first"
        )
    if alone and len(names) > 1 and not _is_empty(edges):
        warn(f"no edge joins {listing(alone)} to another unit")
    return graph


def _read_runs(
    tables: Sequence[Table],
    units: dict[str, UnitColumns],
    description: Description,
    signals: str,
    measures: _Measures,
    time_unit: TimeUnit | None = None,
    *,
    continuous: bool = False,
) -> list[Run]:
    """Each table may order its columns differently, but must have the first one's signals."""
    runs = []
    for table in tables:
        present = find_units(table, description, signals)
        for name in present.keys() ^ units.keys():
            odd = quoted((present | units)[name].name)
            raise InputError(f"{table.source} and the first log differ in their units: {odd}")
        require_signals(table.source, present, signals)
        for name, unit in units.items():
            for signal in signals:
                if len(present[name].signals[signal]) != len(unit.signals[signal]):
                    raise InputError(
                        f"{table.source} and the first log differ in how many channels "
                        f"{signal} of {unit.name} has"
                    )
        _require_same_measures(table, present, signals, measures)
        if not description.columns:
            report_unused(table, present)
        ordered = [present[name] for name in units]
        time = description.time
        runs.append(
            read_run(table, ordered, signals, time, time_unit=time_unit, continuous=continuous)
        )
    return runs


def _require_same_measures(
    table: Table, units: dict[str, UnitColumns], signals: str, measures: _Measures
) -> None:
    for (name, unit), signal in itertools.product(units.items(), signals):
        for channel, column in enumerate(unit.signals[signal]):
            # Letter case counts here: mV is not MV.
            if measure := unicodedata.normalize("NFKC", table.measure(column)).replace(" ", ""):
                first, source = measures.setdefault(
                    (name, signal, channel), (measure, table.source)
                )
                if measure != first:
                    raise InputError(
                        f"{table.source} has {unit.name}.{signal}{channel + 1} in "
                        f"{quoted(measure)}, but {source} has it in {quoted(first)}; convert the "
                        "runs to one unit"
                    )


def _recording(
    run: SampledRun,
    ports: Signals,
    graph: Edges,
    units: Sequence[UnitColumns],
    names: Sequence[str],
    doubt: Doubt,
) -> "Recording":
    from ddjax.evidence.recording import Recording

    x, u = run.signals["x"], run.signals["u"]
    y = run.signals["y"] if "y" in run.signals else np.zeros((len(x), len(units), 1))
    sizes = [
        (len(unit.signals["x"]), len(unit.signals["u"]), len(unit.signals["y"]) or 1)
        for unit in units
    ]
    slots = graph.topology.neighbours.shape[-1]
    limits.require(run.source, y.size * slots, limits.NEIGHBOUR_VALUES)
    return Recording(
        x,
        u,
        run.signals.get("v") if graph.weights is None else _port_inputs(y, graph, sizes),
        y,
        graph.topology,
        weights=graph.weights,
        coupling_v=ports.get("v"),
        coupling_y=ports.get("y"),
        sizes=sizes if len(set(sizes)) > 1 else None,
        names=names,
        dt=run.dt if run.steps is None else run.steps,
        d=run.signals.get("d"),
        weight_bounds=graph.bounds,
        dt_doubt=doubt,
    )


def _port_inputs(y: np.ndarray, graph: Edges, sizes: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """v_i = Σ weight·(y_j − y_i). A missing output reaches only the unit and its neighbours."""
    for i, j in graph.topology.edges():
        if sizes[i][2] != sizes[j][2]:
            raise InputError(
                f"a weight joins {quoted(graph.names[i])} and {quoted(graph.names[j])}, "
                "whose outputs differ in their number of channels"
            )
    v = np.zeros_like(y)
    for others, weights in zip(
        graph.topology.neighbours.T, np.asarray(graph.weights).T, strict=True
    ):
        fed = np.flatnonzero(others >= 0)
        with np.errstate(over="ignore", invalid="ignore"):  # the design gives that a status
            v[:, fed] += weights[fed, None] * (y[:, others[fed]] - y[:, fed])
    return v


def _column_names(table: Table, unit: UnitColumns, has_v: bool) -> dict[str, tuple[str, ...]]:
    names = {s: tuple(table.header[i] for i in columns) for s, columns in unit.signals.items()}
    names["y"] = names["y"] or (NO_OUTPUT,)
    if has_v and not names["v"]:
        names["v"] = tuple(f"{unit.name}.v{k + 1}" for k in range(len(names["y"])))
    return names
