"""Show what a log allows: its excitation and fit, and the noise bounds that can be certified.

None of these figures tells the true noise bound. The exit status is 0, or 2 for bad input.
"""

import argparse
import math
from typing import TYPE_CHECKING

from ddjax.cli import options
from ddjax.cli.terminal import print_paragraph, print_table
from ddjax.options import MODEL
from ddjax.text import as_matrix, bullets, counted, rounded, rows_to_show

if TYPE_CHECKING:
    from ddjax.analysis.inspection import Inspection
    from ddjax.io.experiment import Experiment

_WIDEST_MODEL = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    options.add_design_arguments(parser, MODEL)
    parser.add_argument(
        "--plot", metavar="FILE", help="the residuals over time, as .png, .svg or .pdf"
    )


def run(args: argparse.Namespace) -> int:
    from ddjax.analysis.inspection import inspect_recording
    from ddjax.io.figures import PICTURE_SUFFIXES, save_figure
    from ddjax.io.residual_plot import plot_residuals

    experiment = options.read_inputs(args)
    options.check_outputs(experiment.files, (args.plot, PICTURE_SUFFIXES))
    noise, coupling_noise = experiment.bounds(None if experiment.states_noise else 1.0)
    inspection = inspect_recording(
        experiment.recording,
        noise,
        coupling_noise=coupling_noise,
        columns=experiment.columns,
        **options.model_keywords(args, experiment),
    )
    if args.plot:
        save_figure(plot_residuals(inspection), args.plot)
    shown = rows_to_show(inspection.room.tolist())
    _print_fits(inspection, experiment, shown)
    _print_bounds(inspection, experiment, shown)
    if inspection.notes:
        print("\nWhat to do next")
        print(bullets(inspection.notes))
    print()
    print_paragraph(f"Wrote {args.plot}." if args.plot else "--plot FILE draws the residuals.")
    return 0


def _print_fits(inspection: "Inspection", experiment: "Experiment", shown: list[int]) -> None:
    from ddjax.analysis.inspection import weakest_signal

    design = inspection.design
    names, sizes, spec = design.unit_names, design.unit_sizes, design.specification
    period = f", sampling period {experiment.dt:.4g}" if experiment.dt else ""
    some = f" The tables show the {len(shown)} with the least room." * (len(shown) < len(names))
    print_paragraph(
        f"{counted(len(names), 'unit')}{period}, method {spec.method}, "
        f"noise model {spec.noise_model}, operating point {spec.operating_point}.{some}"
    )
    print("\nThe least-squares fit, which is an estimate\n")
    narrow = sum(design.padded) <= _WIDEST_MODEL
    rows = []
    for i in shown:
        size, (weakest, share) = sizes[i], weakest_signal(design, i, experiment.columns)
        model = design.fit.model[i][: size.n, size.columns(design.padded)]
        row = [names[i], str(design.fit.samples[i]), f"{weakest}: {_percent(share)}"]
        row.append(_percent(inspection.unexplained[i]))
        rows.append([*row, as_matrix(model) if narrow else ", ".join(map(str, size))])
    header = ["unit", "transitions", "least excited", "unexplained"]
    print_table([*header, "[A B1 B2]" if narrow else "n, m, p"], rows, "<>>>>")
    print()
    print_paragraph(
        "Excitation is the share of a signal that the unit's other signals do not explain. "
        "Unexplained is the share of a state's or an output's variation that the fit leaves."
    )


def _print_bounds(inspection: "Inspection", experiment: "Experiment", shown: list[int]) -> None:
    def limit(value: float, *, up: bool) -> str:
        return rounded(value, up=up, digits=4) if math.isfinite(value) else "none"

    print("\nNoise bounds\n")
    names, room = inspection.design.unit_names, inspection.room
    rows = [
        [
            names[i],
            limit(inspection.smallest[i], up=True),
            limit(inspection.largest[i], up=False),
            f"{room[i]:.1f}" if 0 < room[i] < 1e9 else "-",
        ]
        for i in shown
    ]
    print_table(["unit", "smallest consistent", "largest certified", "ratio"], rows, "<>>>")
    print()
    if experiment.states_noise:
        print_paragraph(
            "All of a unit's bounds are scaled together, in the description's proportions. The "
            "figures are for its `noise`, or for the largest entry of a `noise` for each channel."
        )
    if math.isfinite(inspection.largest_common):
        low, high = (
            limit(inspection.smallest.max(), up=True),
            limit(inspection.largest_common, up=False),
        )
        bound = "bound" if experiment.states_noise else "--noise"
        verdict = f"The data contradict a {bound} below {low}, and certify one up to {high}."
    elif room.all():
        verdict = "No one bound suits all units; give each its own `noise` in a description."
    else:
        verdict = "This log certifies the network at no bound."
    print_paragraph(
        f"{verdict} These are limits, not estimates of your noise: the true bound lies above the "
        "smallest, and no log can tell by how much. A certificate holds only if the true noise "
        "is within the bound that you give, so take it from what you know of the plant."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %" if math.isfinite(share) else "-"
