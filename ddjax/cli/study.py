"""Draw random microgrids, circuits or plants with hidden lags, record them, design gains, and audit
every certified network against its true model. A setting takes a comma-separated list, and each
combination is a cell of the study. Write a negative range with =, as in --load-range=-0.4:0.
"""

import argparse
import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddjax.cli.options import NOT_CERTIFIED, pair
from ddjax.cli.terminal import print_paragraph, print_table, report
from ddjax.errors import InputError
from ddjax.options import GROUPS, SOLVERS
from ddjax.studies.options import EXPERIMENT, PLANT, PLANTS, SETTINGS, WORDS, kind_of
from ddjax.text import counted, flag

if TYPE_CHECKING:
    from ddjax.sdp.choice import SolverOptions
    from ddjax.studies.settings import Study

_COUNTS = (
    "false_certificates",
    "unstable_laws",
    "outside_set",
    "refuted_outside_set",
    "broken_bounds",
)


def parsing(name: str) -> tuple[Callable[[str], Any], str, str]:
    """How one value of a setting is read, its name in --help, and its help."""
    option, kind = SETTINGS[name], kind_of(name)
    word = WORDS.get(name)

    def number(text: str) -> Any:
        return None if text == "none" else text if text == word else convert(text)

    convert = pair if kind is tuple else kind
    text = option.help + (f", or `{word}`" if word else "")
    text += f" (default: {option.default})" if option.default not in (None, False) else ""
    return number if kind in (float, tuple) or word else convert, option.metavar or "KIND", text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="TOML", help="a study; flags override it")
    parser.add_argument("--networks", type=int, metavar="N", help="in each cell (default: 100)")
    parser.add_argument(
        "--plant",
        choices=PLANTS,
        help="the paper's microgrid in discrete time (default); a circuit with RL lines, which "
        "brings --continuous --known-weights --integral --delay 1 --operating-point estimate; or "
        "units with hidden lags, which bring --noise estimate",
    )
    groups = {title: parser.add_argument_group(title) for title in (PLANT, EXPERIMENT, *GROUPS)}
    for name, option in SETTINGS.items():
        (parse, metavar, text), add = parsing(name), groups[option.group].add_argument
        if kind_of(name) is bool:
            add(flag(name), action=argparse.BooleanOptionalAction, help=text)
        else:
            add(flag(name), type=_list_of(parse, metavar), metavar=metavar, help=text)
    add = parser.add_argument_group("where it runs").add_argument
    add("--solver", choices=SOLVERS, default="auto", help="default: auto, the fastest")
    add("--device", metavar="PLATFORM", help="cpu or gpu; all its devices are used")
    add("--chunk", type=int, metavar="N", help="networks that one device works on at once")
    add("--workers", type=int, metavar="N", help="start a Dask cluster on this machine")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")
    add = parser.add_argument_group("what comes out").add_argument
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--keep", type=_list_of(str, ""), default=[], help="any of radius, cost, gain")
    add("--store", metavar="DIR", help="save to a Zarr store as it goes, or resume from one")
    add(
        "--replay",
        type=int,
        metavar="INDEX",
        help="show one network of the study or of its --store",
    )
    add("--cell", type=int, metavar="INDEX", help="the cell of --replay (default: 0)")
    add("--out", metavar="DIR", help="write the log, design and plot of --replay")


def _list_of(parse: Callable[[str], Any], form: str) -> Callable[[str], list[Any]]:
    def parse_all(text: str) -> list[Any]:
        try:
            return [parse(part.strip()) for part in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"cannot read {text!r} as {form},{form},...") from None

    return parse_all


def run(args: argparse.Namespace) -> int:
    import jax

    from ddjax.studies.monte_carlo import collect
    from ddjax.studies.settings import Study
    from ddjax.studies.summary import summarize

    _check_flags(args)
    # A study has one thread for each core already, and handing work to further ones costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    names = ("networks", "plant", *SETTINGS)
    given = {name: v for name in names if (v := getattr(args, name)) is not None}
    study = Study(**given) if args.file is None else Study.from_toml(args.file, **given)
    if args.replay is not None and args.store is None:
        return _replay(study, args.solver, args)
    if args.replay is not None:
        is_typed = args.file is not None or given.keys() - {"networks"}
        return _replay(*_stored(study if is_typed else None, args), args)
    options = ("solver", "keep", "store", "chunk", "device", "workers", "scheduler")
    with _progress_bar() as progress:
        results = collect(study, **{name: vars(args)[name] for name in options}, progress=progress)
    cells = summarize(results)
    if args.json:
        told = results.description
        document = {"format": told["format"], "cells": cells, "versions": told["versions"]}
        print(json.dumps(document, indent=2, allow_nan=False))
    else:
        _print_cells(cells)
    if false := sum(cell["false_certificates"] for cell in cells):
        report(f"the true model refutes {counted(false, 'certificate')}")
    if unstable := sum(cell.get("unstable_laws", 0) for cell in cells):
        report(f"the true loop is unstable for {counted(unstable, 'certified network')}")
    return NOT_CERTIFIED if false or unstable else 0


def _check_flags(args: argparse.Namespace) -> None:
    if args.replay is None and (args.out is not None or args.cell is not None):
        raise InputError("--cell and --out go with --replay; a whole study is saved by --store")
    if args.replay is not None and args.json:
        raise InputError("--replay prints no JSON; --out DIR writes its design as JSON")
    if "gain" in args.keep and args.store is None:
        raise InputError("--keep gain needs a --store to keep the gains in")


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    parts = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*parts, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("networks", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print_cells(cells: list[dict[str, Any]]) -> None:
    swept = [name for name in SETTINGS if len({str(cell.get(name)) for cell in cells}) > 1]
    if all(cell["noise"] == cell["coupling_noise"] for cell in cells):
        swept = [name for name in swept if name != "coupling_noise"]
    if "loads" in swept:
        swept = [name for name in swept if name != "conductance"]
    rows = [_row(index, cell, swept) for index, cell in enumerate(cells)]
    print_table(list(rows[0]), [list(row.values()) for row in rows], ">" * (len(rows[0]) - 1) + "<")
    if any(cell.get("unstable_laws") is not None and cell["outside_set"] for cell in cells):
        print_paragraph(
            "A certified network is outside its set if no predictor in it has the true response at "
            "some frequency, by chance or because the filters cannot express the plant. Its "
            "certificate then promises nothing. Try more --memory or another --filter-pole."
        )
    if undecided := sum(cell["undecided_audits"] for cell in cells):
        print_paragraph(
            f"The audit could neither prove nor refute {counted(undecided, 'certificate')}."
        )


def _row(index: int, cell: dict[str, Any], swept: list[str]) -> dict[str, str]:
    percent, low, high = (100 * share for share in (cell["certified_rate"], *cell["interval"]))
    figures = [name for name in cell if name.startswith(("median_", "largest_", "mean_"))]
    reasons = [f"{name.replace('_', ' ')}: {n}" for name, n in cell["failures"].items() if n]
    return {
        "cell": str(index),
        **{name.replace("_", " "): _show(cell[name], "g") for name in swept},
        "certified": f"{cell['certified']}/{cell['networks']}",
        "% (95 % interval)": f"{percent:.1f} ({low:.1f}-{high:.1f})",
        **{name.replace("_", " "): str(cell[name]) for name in _COUNTS if name in cell},
        **{name.replace("_", " "): _show(cell[name], ".3g") for name in figures},
        "networks that fail by": "\n".join(reasons),
    }


def _show(value: Any, style: str) -> str:
    if isinstance(value, list | tuple):
        return ":".join(_show(end, style) for end in value)
    return "-" if value is None else format(value, style if isinstance(value, float) else "")


def _stored(typed: "Study | None", args: argparse.Namespace) -> tuple["Study", "SolverOptions"]:
    """The store's study, which must be the one that was typed, and the solver for the replay."""
    import jax

    from ddjax.sdp.choice import SolverOptions
    from ddjax.studies.store import read_settings, require_study

    study, told = read_settings(args.store)
    if typed is not None:
        require_study(args.store, told, typed)
    if (used := told["versions"]["jax"]) != jax.__version__:
        report(f"the study ran under JAX {used}, and JAX {jax.__version__} may draw other networks")
    name = args.solver
    if name == "auto":
        name = dict(enumerate(told["solvers"])).get(args.cell or 0, name)
    return study, SolverOptions(name, **told.get("solver_options", {}))


def _replay(study: "Study", solver: "str | SolverOptions", args: argparse.Namespace) -> int:
    from ddjax.studies.replay import replay

    _, recording, design = replay(study, args.replay, args.cell or 0, solver=solver)
    print(design)
    if args.out is not None:
        from ddjax.io.designs.file import save_design
        from ddjax.io.export.log import write_log
        from ddjax.io.plots.figures import save_figure
        from ddjax.io.plots.network import plot_network

        folder = Path(args.out)
        write_log(recording, folder)
        save_design(design, folder / "design.json")
        save_figure(plot_network(design), folder / "network.png")
        report(f"wrote the log, design.json and network.png to {folder}")
    return 0 if design.certified else NOT_CERTIFIED
