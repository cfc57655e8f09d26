"""Prove a stored design against its log, in exact rational arithmetic and without a solver.

The exit status is 0 if every unit is proved, 3 if not, and 2 for bad input.
"""

import argparse
from typing import TYPE_CHECKING, Any

from ddjax.cli import options
from ddjax.cli.terminal import print_notes, print_paragraph

if TYPE_CHECKING:
    from ddjax.evidence.noise import Noise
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


def run(args: argparse.Namespace) -> int:
    from ddjax.errors import InputError
    from ddjax.io.design_file import load_design
    from ddjax.io.experiment import read_experiment
    from ddjax.proof.verify import verify

    if any(len(files) > 3 for files in args.earlier):
        raise InputError("--earlier takes a log, its edge list and at most a description")
    design, recordings = load_design(args.design), [options.read_inputs(args).recording]
    for log, edges, describe, *_ in ([*files, None, None] for files in args.earlier):
        recordings.append(read_experiment(log, edges, describe=describe).recording)
    proof = verify(design, *recordings)
    if proof:
        _print_theorem(design)
    else:
        _print_flaws(proof)
    return 0 if proof else options.NOT_CERTIFIED


def _print_theorem(design: "Design") -> None:
    """All that the proof rests on is read from the file, so all of it is shown."""
    import numpy as np

    spec = design.specification
    form = "diffusive" if spec.method == "diffusive" else "symmetric"
    print_paragraph(
        f"Proved in exact arithmetic for all {len(design.status)} units: the gains u = K x "
        f"stabilise every linear network with a {form} coupling that fits the data."
    )
    when = "at every sample" if spec.noise_model == "per-sample" else "on average over the log"
    lines = [
        f"noise bound: {_bound(spec.noise)}, {when}",
        f"coupling noise bound: {_bound(spec.coupling_noise)}",
        "operating point: " + ("zero" if spec.operating_point == "zero" else "any constant"),
    ]
    if spec.rate is not None:
        lines.append(f"spectral radius: at most {float(np.max(spec.rate))}")
    if spec.max_gain is not None:
        lines.append(f"|K|: at most {_span(spec.max_gain)}")
    for line in lines:
        print_paragraph(line, bullet=True)


def _bound(noise: "Noise") -> str:
    import numpy as np

    text = _span(noise.level)
    if noise.shape is not None:
        widths = np.diagonal(noise.shape, axis1=-2, axis2=-1)
        text += f" times the stored shape, whose diagonal is {_span(widths)}"
    if noise.centre is not None or noise.weighting is not None:
        text += ", about the stored centre and with the stored weighting"
    return text


def _span(values: Any) -> str:
    import numpy as np

    low, high = float(np.min(values)), float(np.max(values))
    return str(low) if low == high else f"{low} to {high}"


def _print_flaws(proof: "Proof") -> None:
    from ddjax.proof.verify import CHANGED_GAIN, NO_DATA, OTHER_LOG

    flawed = {name: flaws for name, flaws in proof.flaws.items() if flaws}
    print_paragraph(
        f"Not proved: {len(flawed)} of {len(proof.flaws)} units fail, so nothing is promised for "
        "the network."
    )
    print_notes(flawed)
    found = {flaw for flaws in flawed.values() for flaw in flaws}
    if CHANGED_GAIN in found:
        print_paragraph("To certify gains of your own, use `ddjax design --gains FILE`.")
    if found & {NO_DATA, OTHER_LOG}:
        print_paragraph(
            "A unit that `design --update` kept rests on its earlier log: add --earlier LOG EDGES."
        )
