"""Close a law on a richer model of a log, and estimate its decay, margins and effort. The log may
be the design's own, or another of the same plant. A check can refute a law, and never proves one.

The exit status is 0 if the law is not refuted, 3 if it is, 4 if it could not be checked, and 2 for
bad input.
"""

import argparse
from typing import TYPE_CHECKING

from ddjax.cli import options
from ddjax.cli.terminal import print_paragraph, report
from ddjax.errors import InputError

if TYPE_CHECKING:
    from ddjax.synthesis.result import Design

NOT_CHECKED = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "design",
        metavar="DESIGN",
        help="the JSON file of `ddjax design --out`, or gains as `design --gains` takes them",
    )
    options.add_log_arguments(parser)
    add = parser.add_argument_group("for gains whose file does not say").add_argument
    for name in ("period", "delay"):
        add(f"--{name}", **options.parsing(name))
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="the log against the model's simulation, the poles and a step, as .png, .svg or .pdf",
    )


def add_check_argument(parser: argparse.ArgumentParser) -> None:
    """For the commands that check what they certify."""
    parser.add_argument(
        "--no-check",
        dest="check",
        action="store_false",
        help="do not hold the law against the log, and give the conditional certificate alone",
    )


def run(args: argparse.Namespace) -> int:
    design = _stored_design(args)
    # Uneven steps are no obstacle to a check.
    args.continuous = design is None
    experiment = options.read_inputs(args, design)
    from ddjax.io.designs.gains import read_law
    from ddjax.io.plots.check import plot_check
    from ddjax.io.plots.figures import PICTURE_SUFFIXES, save_figure
    from ddjax.synthesis.check import report as examined

    options.check_outputs([*experiment.files, args.design], (args.plot, PICTURE_SUFFIXES))
    law = design or read_law(args.design, experiment.recording, args.period, args.delay)
    result, estimator = examined(law, experiment.recording)
    can_plot = args.plot and estimator.slowest is not None
    if can_plot:
        save_figure(plot_check(estimator, experiment.columns), args.plot)
    print(result)
    options.print_period(experiment)
    if can_plot:
        print_paragraph(f"Wrote {args.plot}.")
    elif args.plot:
        report(f"{args.plot} is not written, because the log supports no model")
    return 0 if result else options.NOT_CERTIFIED if result.refuted else NOT_CHECKED


def _stored_design(args: argparse.Namespace) -> "Design | None":
    from ddjax.io.json_file import read_json

    if not args.design.lower().endswith(".json") or "layout" not in read_json(args.design):
        return None
    if args.period is not None or args.delay is not None:
        raise InputError("a design file has its own period and delay, so give neither flag")
    return options.stored_design(args.design)
