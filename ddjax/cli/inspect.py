"""Show what a log allows: its excitation and fit, and the noise bounds that can be certified.
With --continuous, a kind of noise or a flag of the controller, it shows the largest certified delay
and decay as well. With --noise estimate, it shows each unit's predictor and the fastest decay.

None of these figures tells the true noise bound. The exit status is 0, or 2 for bad input.
"""

import argparse
import math
from typing import TYPE_CHECKING

from ddjax.cli import options
from ddjax.cli.terminal import print_paragraph, print_table
from ddjax.errors import InputError
from ddjax.options import ESTIMATE, LOOP, MODEL, OPTIONS
from ddjax.text import as_matrix, bullets, counted, flag, rounded, rows_to_show

if TYPE_CHECKING:
    from ddjax.analysis.inspection import Inspection
    from ddjax.io.logs.experiment import Experiment

_WIDEST_MODEL = 4
_KINDS = ("sensor_std", "sensor_noise", "noise_std")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    add = parser.add_argument_group("noise of another kind than a bound").add_argument
    text = (
        "estimate the model and the noise; the default for a log without v or on a directed graph"
    )
    add("--noise", choices=(ESTIMATE,), help=text)
    for name in _KINDS:
        text = f"{OPTIONS[name].help.partition(';')[0]}; give 0 if you do not know it yet"
        add(flag(name), type=float, metavar=OPTIONS[name].metavar, help=text)
    add("--confidence", type=float, metavar="C", help=OPTIONS["confidence"].help)
    options.add_design_arguments(parser, MODEL, LOOP)
    add = parser.add_argument_group("what must hold at the limits that are shown").add_argument
    add("--decay", type=float, metavar="S", help=OPTIONS["decay"].help)
    for name in ("line_time_constant", "load_range"):
        add(flag(name), **options.parsing(name))
    parser.add_argument(
        "--plot", metavar="FILE", help="the residuals over time, as .png, .svg or .pdf"
    )


def run(args: argparse.Namespace) -> int:
    options.require_valid(args)
    experiment = options.read_inputs(args)
    from ddjax.analysis.inspection import inspect_recording
    from ddjax.io.plots.check import plot_residuals
    from ddjax.io.plots.figures import PICTURE_SUFFIXES, save_figure

    options.check_outputs(experiment.files, (args.plot, PICTURE_SUFFIXES))
    if args.noise or experiment.recording.topology.directed or not experiment.recording.has_v:
        return _inspect_measured(args, experiment)
    keywords = options.model_keywords(args, experiment)
    several = any(name in keywords for name in _KINDS)
    if args.continuous and not (several or experiment.states_noise):
        keywords["sensor_std"], several = 0.0, True
    noise = None
    if experiment.states_noise or not several:
        noise, keywords["coupling_noise"] = experiment.bounds(
            None if experiment.states_noise else 1.0
        )
    inspection = inspect_recording(
        experiment.recording, noise, columns=experiment.columns, **keywords
    )
    if args.plot:
        save_figure(plot_residuals(inspection), args.plot)
    shown = rows_to_show(inspection.room.tolist())
    options.print_period(experiment)
    _print_fits(inspection, experiment, shown)
    _print_bounds(inspection, experiment, shown)
    _print_reach(inspection)
    if inspection.notes:
        print("\nWhat to do next")
        print(bullets(inspection.notes))
    print()
    print_paragraph(f"Wrote {args.plot}." if args.plot else "--plot FILE draws the residuals.")
    return 0


def _inspect_measured(args: argparse.Namespace, experiment: "Experiment") -> int:
    import numpy as np

    from ddjax.analysis.quantities import PROMISED
    from ddjax.analysis.search import Search
    from ddjax.explain.advice import advise
    from ddjax.explain.measured import predictors
    from ddjax.synthesis.design import design

    if args.plot:
        raise InputError("with --noise estimate, `ddjax check --plot` draws the log and its model")
    args.noise, args.coupling_noise, recording = ESTIMATE, None, experiment.recording
    trial = design(recording, **options.design_keywords(args, experiment))
    options.print_period(experiment)
    print(f"\n{predictors(trial, recording, experiment.columns)}\n")
    if not trial.certified:
        print(f"What to do next\n{bullets(advise(trial, recording, experiment.columns))}")
        return 0
    speed = "rate" if recording.dt is None else "decay"
    problem = trial.problem.replace(decay=None)
    if speed == "decay" and problem.form.period is None:
        problem = problem.replace(period=np.nanmean(np.asarray(recording.steps)))
    limit = float(Search(recording, problem, PROMISED[speed], args.solver).limit().network)
    fastest = rounded(limit, up=speed == "rate") if math.isfinite(limit) else "none"
    print_paragraph(f"A law is certified. The fastest {flag(speed)} that was found is {fastest}.")
    return 0


def _print_fits(inspection: "Inspection", experiment: "Experiment", shown: list[int]) -> None:
    from ddjax.analysis.inspection import weakest_signal

    design = inspection.design
    names, sizes, spec = design.unit_names, design.unit_sizes, design.specification
    some = f" The tables show the {len(shown)} with the least room." * (len(shown) < len(names))
    print_paragraph(
        f"{counted(len(names), 'unit')}, method {spec.method}, "
        f"noise model {design.problem.noise_model.name}, "
        f"operating point {spec.operating_point}.{some}"
    )
    print(f"\nThe least-squares fit{' of dx/dt' * spec.continuous}, which is an estimate\n")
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

    option = flag(inspection.option)
    print("\nNoise bounds\n" if option == "--noise" else f"\nThe level of {option}\n")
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
        bound = "bound" if experiment.states_noise else option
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


def _print_reach(inspection: "Inspection") -> None:
    if inspection.reach is None:
        return
    (delay, or_more, decay), specification = inspection.reach, inspection.design.specification
    print(f"\nWhat is certified at {flag(inspection.option)} {inspection.reach_level:.3g}\n")
    longest = "none" if delay is None else counted(delay, "period") + " or more" * or_more
    if specification.decay is not None:
        longest += f", at --decay {float(specification.decay):g}"
    elif or_more:
        longest += (
            "; a stable plant allows any delay with gains that are small enough, so add --decay"
        )
    print_paragraph(f"largest delay: {longest}", bullet=True)
    fastest = f"{rounded(decay, up=False)} per second" if math.isfinite(decay) else "none"
    print_paragraph(f"largest decay, at --delay {specification.delay}: {fastest}", bullet=True)


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %" if math.isfinite(share) else "-"
