"""Design one gain for each unit, u = K x, with a certificate that the whole network is stable.

The exit status is 0 if the network is certified, 3 if it is not or the log refutes the law, and 2
for bad input.
"""

import argparse
from typing import TYPE_CHECKING, Any

from ddjax.cli import options
from ddjax.cli.check import add_check_argument
from ddjax.cli.terminal import print_paragraph, report
from ddjax.errors import InputError
from ddjax.options import SEARCHES
from ddjax.text import flag

if TYPE_CHECKING:
    from ddjax.io.logs.experiment import Experiment
    from ddjax.synthesis.result import Design


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    options.add_design_arguments(parser)
    add_check_argument(parser)
    start = parser.add_argument_group("what you have already").add_mutually_exclusive_group()
    start.add_argument(
        "--gains",
        metavar="FILE",
        help="certify these gains for u = K x, with any K_integral, K_pending and K_filter, and "
        "design none (.json, .csv, .npz, .mat)",
    )
    start.add_argument(
        "--update",
        metavar="OLD",
        help="keep the gains of this design file, and solve only where the network has changed",
    )
    group = parser.add_argument_group("what to write")
    group.add_argument("--out", metavar="FILE", help="the design as JSON, for either verdict")
    group.add_argument(
        "--export",
        metavar="FILE",
        help="the law, if certified, as .csv, .npz, .mat or .c; one with an integrator, a delay or "
        "a period is written as .c as well",
    )
    group.add_argument(
        "--plot", metavar="FILE", help="the network coloured by margin, as .png, .svg or .pdf"
    )


def run(args: argparse.Namespace) -> int:
    options.require_valid(args)
    old = options.stored_design(args.update) if args.update else None
    experiment = options.read_inputs(args, old)
    from ddjax.io.export.gains import GAIN_SUFFIXES
    from ddjax.io.plots.figures import PICTURE_SUFFIXES

    inputs = [*experiment.files, args.gains, args.update]
    options.check_outputs(
        inputs, (args.out, None), (args.export, GAIN_SUFFIXES), (args.plot, PICTURE_SUFFIXES)
    )
    estimated = old is not None and old.specification.noise_estimated
    keywords = options.design_keywords(args, experiment, estimated=estimated) | {
        "check": args.check
    }
    design, remark = (
        _update(old, experiment, keywords) if old else _design(args, experiment, keywords)
    )
    written = _write(args, design)
    options.print_design(design, experiment)
    if remark:
        print_paragraph(remark)
    if written:
        print_paragraph(f"Wrote {', '.join(written)}.")
    return 0 if design.certified else options.NOT_CERTIFIED


def _design(
    args: argparse.Namespace, experiment: "Experiment", keywords: dict[str, Any]
) -> tuple["Design", str]:
    from ddjax.analysis.limits import design_at_limits
    from ddjax.io.designs.gains import read_gains

    given: dict[str, Any] = read_gains(args.gains, experiment.recording) if args.gains else {}
    return design_at_limits(experiment.recording, **given | keywords), ""


def _update(
    old: "Design", experiment: "Experiment", keywords: dict[str, Any]
) -> tuple["Design", str]:
    from ddjax.io.tables.table import listing
    from ddjax.plug.update import update

    if any(isinstance(keywords.get(name), str) for name in SEARCHES):
        raise InputError(f"with --update, give {' and '.join(map(flag, SEARCHES))} as numbers")
    design, solved, kept = update(old, experiment.recording, **keywords)
    remark = f"Solved again: {listing(solved) or 'no unit'}."
    if kept:
        remark += (
            f" The other {len(kept)} keep their gains, and their certificates rest on the earlier "
            "log and its noise bounds: give that log to `ddjax verify` as --earlier LOG EDGES."
        )
    return design, remark


def _write(args: argparse.Namespace, design: "Design") -> list[str]:
    """Files come before the table, so that a closed pipe cannot lose them."""
    from ddjax.io.designs.file import save_design
    from ddjax.io.export.gains import export_gains
    from ddjax.io.plots.figures import save_figure
    from ddjax.io.plots.network import plot_network

    exported: list[str] = []
    if args.out:
        save_design(design, args.out)
    if args.export and design.certified:
        exported = [args.export, *map(str, export_gains(design, args.export)[1:])]
    elif args.export:
        report(f"{args.export} is not written, because the design is not certified")
    if args.plot:
        save_figure(plot_network(design), args.plot)
    return [path for path in (args.out, *exported, args.plot) if path]
