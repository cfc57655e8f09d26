"""Prove a stored design against its log, in exact rational arithmetic and without a solver.

The exit status is 0 if every unit is proved, 3 if not or the log refutes the law, and 2 for bad
input.
"""

import argparse
from typing import TYPE_CHECKING

from ddjax.cli import options
from ddjax.cli.check import add_check_argument
from ddjax.cli.terminal import print_paragraph
from ddjax.errors import InputError
from ddjax.text import bullets, out_of, span

if TYPE_CHECKING:
    from ddjax.proof.verify import Proof
    from ddjax.synthesis.result import Design


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="the JSON file of `ddjax design --out`")
    options.add_log_arguments(parser)
    parser.add_argument(
        "--earlier",
        nargs="+",
        action="append",
        default=[],
        metavar=("LOG", "EDGES"),
        help="an earlier log, its edge list and any description, for the units that "
        "`design --update` kept; may be repeated",
    )
    add_check_argument(parser)


def run(args: argparse.Namespace) -> int:
    if any(len(files) > 3 for files in args.earlier):
        raise InputError("--earlier takes a log, its edge list and at most a description")
    design = options.stored_design(args.design)
    experiment = options.read_inputs(args, design)
    from ddjax.explain.summary import check_line
    from ddjax.io.logs.reading import read_log
    from ddjax.proof.verify import verify
    from ddjax.refutation.result import Check

    recordings = [experiment.recording]
    reading = {"continuous": design.specification.continuous, "time_unit": args.time_unit}
    reading["directed"] = experiment.recording.topology.directed
    for log, edges, describe, *_ in ([*files, None, None] for files in args.earlier):
        recordings.append(read_log(log, edges, describe=describe, **reading))
    proof = verify(design, *recordings, check=args.check)
    if proof:
        _print_theorem(design)
        print_paragraph(
            check_line(Check.not_run((1,), None) if proof.check is None else proof.check)
        )
    else:
        _print_flaws(proof)
    options.print_period(experiment)
    return 0 if proof else options.NOT_CERTIFIED


def _print_theorem(design: "Design") -> None:
    """All that the proof rests on is read from the file, so all of it is shown."""
    from ddjax.explain.assumptions import assumptions, promises

    problem = design.problem
    units = "the unit" if len(design.status) == 1 else f"all {len(design.status)} units"
    networks = f"linear network with a {problem.method.form} coupling that fits the data."
    if problem.is_measured:
        networks = (
            "network whose units' predictors lie in the stored sets. In floating point, those sets "
            "hold the ones that the log allows."
        )
    print_paragraph(f"Proved in exact arithmetic for {units}: the gains stabilise every {networks}")
    for line in assumptions(design):
        print_paragraph(line, bullet=True)
    promised = [
        one for one in problem.requirements if not problem.is_measured or one is not problem.cost
    ]
    for one, promise in zip(promised, promises(design), strict=True):
        limit = one.limits and span(getattr(design.specification, one.name))
        print_paragraph(f"{one.limits}: at most {limit}" if limit else promise, bullet=True)


def _print_flaws(proof: "Proof") -> None:
    from ddjax.proof.verify import CHANGED_GAIN, NO_DATA, OTHER_LOG

    flawed = {name: flaws for name, flaws in proof.flaws.items() if flaws}
    failing = out_of(len(flawed), len(proof.flaws), "unit", "fails", "fail")
    verdict = "Refuted" if proof.check is not None and proof.check.refuted else "Not proved"
    print_paragraph(f"{verdict}: {failing}, so nothing is promised for the network.")
    print(bullets(flawed))
    every_flaw = {flaw for flaws in flawed.values() for flaw in flaws}
    if CHANGED_GAIN in every_flaw:
        print_paragraph("To certify gains of your own, use `ddjax design --gains FILE`.")
    if every_flaw & {NO_DATA, OTHER_LOG}:
        print_paragraph(
            "A unit that `design --update` kept rests on its earlier log: add --earlier LOG EDGES."
        )
