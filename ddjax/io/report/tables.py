"""The report's tables as text, for the page and for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from ddjax.studies.paper import published
from ddjax.studies.paper.findings import Findings
from ddjax.studies.paper.published import ALGORITHMS, Conditions
from ddjax.studies.paper.tables import VARIANTS, Tally


class Entry(NamedTuple):
    """A cell of a table. It `differs` if its interval and that of the paper's figure lie apart."""

    text: str
    note: str = ""
    differs: bool = False


class Row(NamedTuple):
    name: str
    entries: list[Entry]
    from_paper: bool = False


class ReportTable(NamedTuple):
    title: str
    columns: list[str]
    rows: list[Row]


class _Condition(NamedTuple):
    title: str
    symbol: str


CONDITIONS = {
    "noise": _Condition("noise bound ε", "ε"),
    "samples": _Condition("data length N", "N"),
    "extra_edges": _Condition("edges beside the ring", "edges"),
}


def paper_rate(method: str, cell: Conditions) -> Tally:
    return Tally(published.FEASIBLE[cell][method], published.NETWORKS)


def sweep_tables(findings: Findings) -> list[ReportTable]:
    """The paper's three tables, with the intervals."""
    return [
        ReportTable(
            CONDITIONS[name].title,
            [f"{getattr(cell, name):g}" for cell in cells],
            _feasibility_rows(findings, cells),
        )
        for name, cells in findings.setup.sweeps().items()
    ]


def overview_table(findings: Findings) -> ReportTable:
    """All cells side by side, without the intervals."""
    setup = findings.setup
    names = {
        cell: f"{CONDITIONS[name].symbol}\n{getattr(cell, name):g}"
        for name, cells in setup.sweeps().items()
        for cell in cells
    }
    columns = ["basic", *(names[cell] for cell in setup.cells[1:])]
    rows = [
        row._replace(entries=[entry._replace(note="") for entry in row.entries])
        for row in _feasibility_rows(findings, setup.cells)
    ]
    return ReportTable("% certified", columns, rows)


def _feasibility_rows(findings: Findings, cells: Sequence[Conditions]) -> list[Row]:
    rows = []
    for method, algorithm in ALGORITHMS.items():
        theirs = []
        if findings.setup.comparable:
            theirs = [paper_rate(method, cell) for cell in cells]
            rows.append(Row(f"paper, {algorithm}", _rates(theirs, []), from_paper=True))
        for variant in (variant for variant in VARIANTS if variant.method == method):
            ours = [findings.feasibility[variant, cell] for cell in cells]
            # The paper has no per-sample model to agree with.
            against = theirs if variant.noise_model == "energy" else []
            rows.append(Row(", ".join(variant), _rates(ours, against)))
    return rows


def _rates(rates: list[Tally], against: list[Tally]) -> list[Entry]:
    return [
        Entry(
            f"{rate.percent:.0f}",
            "{:.0f}–{:.0f}".format(*rate.interval),
            bool(against) and rate.differs_from(against[index]),
        )
        for index, rate in enumerate(rates)
    ]


def timing_table(findings: Findings) -> ReportTable:
    theirs = [Entry(f"{1e6 * published.SECONDS_PER_UNIT[method]:,.0f}") for method in ALGORITHMS]
    rows = [Row("paper", theirs, from_paper=True)]
    for model in dict.fromkeys(model for _, model in findings.timing):
        timings = [findings.timing[method, model] for method in ALGORITHMS]
        entries = [Entry(f"{1e6 * timing.seconds:,.0f}") for timing in timings]
        rows.append(Row(f"{model}, solver {timings[0].solver}", entries))
    return ReportTable("µs for each unit", list(ALGORITHMS), rows)


def centralized_table(findings: Findings) -> ReportTable:
    lengths, cells = list(findings.centralized), list(findings.centralized.values())
    theirs, rows = [], []
    if findings.setup.comparable:
        theirs = [Tally(published.CENTRALIZED_FEASIBLE[N], published.NETWORKS) for N in lengths]
        seconds = [Entry(f"{published.CENTRALIZED_SECONDS[N]:.1f}") for N in lengths]
        rows += [
            Row("paper, % feasible", _rates(theirs, []), from_paper=True),
            Row("paper, seconds a network", seconds, from_paper=True),
        ]
    rows += [
        Row("% certified", _rates([cell.rate for cell in cells], theirs)),
        Row("seconds a network", [Entry(f"{cell.seconds:.2g}") for cell in cells]),
        Row("true noise / bound, at most", [Entry(f"{cell.noise_share:.2f}") for cell in cells]),
    ]
    for status in sorted({status for cell in cells for status in cell.statuses}):
        counts = [Entry(str(cell.statuses.count(status))) for cell in cells]
        rows.append(Row(f"networks: {status.label.replace('_', ' ')}", counts))
    return ReportTable("centralized, data length N", [str(N) for N in lengths], rows)
