"""Run every experiment of the paper, and write one HTML report with our results beside the paper's,
and its figures as PNG files. This takes a few minutes, most of them compilation on a first run.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from ddjax.cli.options import NOT_CERTIFIED
from ddjax.cli.terminal import print_table, report
from ddjax.errors import InputError
from ddjax.text import counted

if TYPE_CHECKING:
    from ddjax.io.report.tables import ReportTable

_SETTINGS = ("networks", "centralized_networks", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for report.html and the figures")
    add("--networks", type=int, metavar="N", help="in each feasibility cell (default: 100)")
    add(
        "--centralized-networks",
        type=int,
        metavar="N",
        help="in each centralized cell, at seconds each (default: 3; the paper has 100)",
    )
    add("--seed", type=int, metavar="N", help="decides every network (default: 0)")
    add("--small", action="store_true", help="a quick trial on a few grids of 6 units")


def run(args: argparse.Namespace) -> int:
    from ddjax.io.report import tables
    from ddjax.io.report.page import write_report
    from ddjax.studies.paper.findings import run_experiments
    from ddjax.studies.paper.setup import SMALL, Setup

    given = {name: value for name in _SETTINGS if (value := getattr(args, name)) is not None}
    setup = dataclasses.replace(SMALL if args.small else Setup(), **given)
    _require_folder(Path(args.out))
    findings = run_experiments(setup, report)
    for table in (tables.overview_table, tables.timing_table, tables.centralized_table):
        _print(table(findings))
    total = findings.total()
    false = counted(total.false_certificates, "false certificate")
    print(f"{counted(total.certified, 'network')} certified, {false}")
    report(f"wrote {write_report(findings, args.out)}")
    return NOT_CERTIFIED if total.false_certificates else 0


def _require_folder(folder: Path) -> None:
    """Find out before minutes of work that nothing can be written."""
    import tempfile

    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write into the folder {folder}: {error.strerror}") from None


def _print(table: "ReportTable") -> None:
    rows = [[row.name, *(entry.text for entry in row.entries)] for row in table.rows]
    print_table([table.title, *table.columns], rows, "<" + ">" * len(table.columns))
    print()
