"""Fill in page.html, which holds the report's words, and write it beside its figures."""

import base64
import string
from html import escape
from importlib import resources
from pathlib import Path

import jax

from ddjax.io.files import PathLike, read_bytes, write_text
from ddjax.io.plots.figures import save_figure
from ddjax.io.report import tables
from ddjax.io.report.figures import draw_figures
from ddjax.native.machine import core_count
from ddjax.studies.layout import versions
from ddjax.studies.paper.findings import Findings
from ddjax.studies.paper.responses import CONSTANT_POWER_NOISE

PAGE = "report.html"

_NOT_COMPARABLE = (
    '<p class="notice">This is a trial run on small grids. It leaves out the paper’s rates, and '
    "what the text says of them applies to the full run.</p>"
)


def write_report(findings: Findings, folder: PathLike) -> Path:
    """Write the page, and each of its figures as a PNG file. The page needs no other file."""
    fields = _facts(findings) | {
        "overview": _table(tables.overview_table(findings)),
        "sweeps": "\n".join(map(_table, tables.sweep_tables(findings))),
        "timing": _table(tables.timing_table(findings)),
        "centralized": _table(tables.centralized_table(findings)),
    }
    for name, figure in draw_figures(findings).items():
        picture = Path(folder, f"{name}.png")
        save_figure(figure, picture)
        content = base64.b64encode(read_bytes(picture)).decode()
        fields[f"{name.replace('-', '_')}_png"] = f"data:image/png;base64,{content}"
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    write_text(Path(folder, PAGE), string.Template(template).substitute(fields))
    return Path(folder, PAGE)


def _facts(findings: Findings) -> dict[str, str]:
    setup, total = findings.setup, findings.total()
    counts = {
        "units": setup.units,
        "extra_edges": setup.basic.extra_edges,
        "samples": setup.basic.samples,
        "networks": setup.networks,
        "centralized_networks": setup.centralized_networks,
        "designs": total.networks,
        "certified": total.certified,
        "false_certificates": total.false_certificates,
        "cores": core_count(),
    }
    return {name: f"{count:,}" for name, count in counts.items()} | {
        "seed": str(setup.seed),
        "noise": f"{setup.basic.noise:g}",
        "constant_power_noise": f"{CONSTANT_POWER_NOISE:g}",
        "platform": jax.default_backend(),
        "versions": escape(", ".join(f"{name} {number}" for name, number in versions().items())),
        "notice": "" if setup.comparable else _NOT_COMPARABLE,
    }


def _table(table: tables.ReportTable) -> str:
    names = (escape(name).replace("\n", "<br>") for name in (table.title, *table.columns))
    head = "".join(f'<th scope="col">{name}</th>' for name in names)
    body = "\n".join(map(_row, table.rows))
    noted = any(entry.note for row in table.rows for entry in row.entries)
    classes = "wide noted" if noted else "wide"
    return f'<div class="{classes}"><table><thead><tr>{head}</tr></thead>\n{body}</table></div>'


def _row(row: tables.Row) -> str:
    start = '<tr class="paper">' if row.from_paper else "<tr>"
    cells = "".join(map(_cell, row.entries))
    return f'{start}<th scope="row">{escape(row.name)}</th>{cells}</tr>'


def _cell(entry: tables.Entry) -> str:
    text = f"<mark>{escape(entry.text)}</mark>" if entry.differs else escape(entry.text)
    note = f" <small>{escape(entry.note)}</small>" if entry.note else ""
    return f"<td>{text}{note}</td>"
