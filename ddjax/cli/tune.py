"""Tune alpha by gradient, on a log or on simulated microgrids, and certify the result afresh. A
stated noise bound is never lowered. The default solver, cvxpylayers, suits one small log: use
--solver native for large networks and batches. With --noise estimate the filters' pole is tuned in
place of alpha, for the lowest bound on the design's own cost, and --filter-pole is the start.

The exit status is 0 if the log's network is certified, 3 if it is not, and 2 for bad input.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ddjax.cli import options
from ddjax.cli.check import add_check_argument
from ddjax.cli.study import parsing
from ddjax.cli.terminal import print_paragraph, report
from ddjax.errors import InputError
from ddjax.options import ESTIMATE
from ddjax.text import out_of

if TYPE_CHECKING:
    from ddjax.analysis.tuning import Tuning

# Spelled out here because the modules that define them import JAX. A test keeps them equal.
OBJECTIVES = ("noise", "cost", "rate", "gain")
RAISED = ("both", "local", "coupling")
STEPS = 14

_SIMULATED = {
    "networks": (int, "N", "tune this many random microgrids, each for its own alpha"),
    **{n: parsing(n) for n in ("units", "extra_edges", "loads", "discretization", "samples")},
    "seed": (int, "N", "gives the networks of `ddjax study` with this seed (default: 0)"),
}
_SLOW_UNITS = 100
_TRADEOFF_POINTS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser, required=False)
    add = parser.add_argument_group("what to tune for").add_argument
    add(
        "--objective",
        choices=OBJECTIVES,
        help="the largest certified noise bound (the default), the lowest quadratic closed-loop "
        "cost, the fastest rate or the gentlest gain; --alpha is the start. --noise estimate has "
        "only the cost",
    )
    add("--raise", dest="raised", choices=RAISED, default="both", help="the noise bounds to raise")
    add(
        "--steps", type=int, default=STEPS, metavar="N", help="values to try (default: %(default)s)"
    )
    options.add_design_arguments(parser, solver="cvxpylayers")
    add_check_argument(parser)
    add = parser.add_argument_group("a simulated batch in place of LOG").add_argument
    for name, (parse, metavar, text) in _SIMULATED.items():
        add(f"--{name.replace('_', '-')}", type=parse, metavar=metavar, help=text)
    add = parser.add_argument_group("what to write").add_argument
    add("--out", metavar="FILE", help="the design as JSON; for a batch, each network's result")
    add("--plot", metavar="FILE", help="the path over the landscape, as .png, .svg or .pdf")


def run(args: argparse.Namespace) -> int:
    options.require_valid(args)
    args.objective = args.objective or ("cost" if args.noise == ESTIMATE else "noise")
    simulated = {name: v for name in _SIMULATED if (v := getattr(args, name)) is not None}
    if args.log is not None and simulated:
        flag = next(iter(simulated)).replace("_", "-")
        raise InputError(f"--{flag} belongs to a simulated batch, and does not go with a LOG")
    if args.log is not None:
        return _tune_log(args)
    if args.networks is None:
        raise InputError("give a LOG, or --networks N for a simulated batch")
    if args.noise == ESTIMATE:
        raise InputError("--noise estimate is tuned on a LOG, and not on a simulated batch")
    if args.time_unit or args.edges or args.directed or args.describe or args.operating_point:
        raise InputError(
            "--time-unit, --edges, --directed, --describe and --operating-point go with a LOG"
        )
    return _tune_batch(args, simulated)


def _tune_log(args: argparse.Namespace) -> int:
    experiment = options.read_inputs(args)
    from ddjax.analysis.tuning import tune
    from ddjax.cli.tuning_outcome import print_outcome
    from ddjax.io.designs.file import save_design
    from ddjax.io.plots.figures import PICTURE_SUFFIXES

    options.check_outputs(experiment.files, (args.out, None), (args.plot, PICTURE_SUFFIXES))
    keywords = options.design_keywords(args, experiment) | _tuning_keywords(args)
    _warn_if_slow(args, experiment.recording.units)
    tuning = tune(experiment.recording, check=args.check, **keywords)
    if args.out:
        tried = "filter_poles" if args.noise == ESTIMATE else "alphas"
        path = {tried: tuning.alphas, "values": tuning.values}
        summary = {"objective": args.objective, "value": tuning.value} | path
        save_design(tuning.design, args.out, extra={"tuning": summary})
    if args.plot:
        _plot(args, tuning)
    options.print_design(tuning.design, experiment)
    print_outcome(tuning)
    _say_written(args)
    return 0 if tuning.design.certified else options.NOT_CERTIFIED


def _tune_batch(args: argparse.Namespace, simulated: dict[str, Any]) -> int:
    import jax

    from ddjax.cli.tuning_outcome import network_results, print_batch
    from ddjax.io.json_file import as_strict_json, write_json
    from ddjax.io.plots.figures import PICTURE_SUFFIXES
    from ddjax.studies.settings import Study
    from ddjax.studies.tuning_batch import tune_simulated

    options.check_outputs([], (args.out, None), (args.plot, PICTURE_SUFFIXES))
    typed, tuning = options.typed_options(args), _tuning_keywords(args)
    # The weights of a simulated cost are no settings of the study.
    typed = {name: value for name, value in typed.items() if name not in tuning}
    study = Study(**simulated, **typed, noise=args.noise, coupling_noise=args.coupling_noise)
    cell = study.cells[0]
    bounds = {name: cell[name] for name in ("noise", "coupling_noise")} | typed
    _warn_if_slow(args, study.networks * cell["units"])
    keywords = bounds | tuning | {"solver": args.solver}
    results: list[dict[str, Any]] = []
    for chunk in tune_simulated(study, platform=jax.default_backend(), **keywords):
        if args.plot and not results:
            _plot(args, chunk.tuning)
        results += network_results(chunk)
        report(f"done with {out_of(len(results), study.networks, 'network')}")
    if args.out:
        settings = cell | bounds | {"method": chunk.tuning.design.specification.method}
        document = {"format": study.format, "objective": args.objective, "settings": settings}
        write_json(args.out, as_strict_json(document | {"networks": results}))
    print_batch(results, chunk.tuning.objective.name)
    _say_written(args)
    return options.NOT_CERTIFIED if any(r["audit"] == "false" for r in results) else 0


def _tuning_keywords(args: argparse.Namespace) -> dict[str, Any]:
    from ddjax.analysis.cost import QuadraticCost

    # With this objective the weights are those of the simulated cost, and no cost is certified.
    is_simulated = args.objective == "cost" and args.noise != ESTIMATE
    names = ("state_weight", "input_weight") if is_simulated else ()
    weights = {name: v for name in names if (v := vars(args)[name]) is not None}
    objective = QuadraticCost(**weights) if is_simulated else args.objective
    progress = _progress(args.objective, "filter pole" if args.noise == ESTIMATE else "alpha")
    return dict.fromkeys(weights) | {
        "objective": objective,
        "raised": args.raised,
        "steps": args.steps,
        "progress": progress,
    }


def _progress(objective: str, parameter: str) -> Callable[[Any, Any], None]:
    """A line on stderr for each step, with medians for a batch."""
    import numpy as np

    steps = itertools.count(1)

    def show(alpha: Any, value: Any) -> None:
        values = np.asarray(value)[np.isfinite(value)]
        median = "median " if alpha.ndim else ""
        value_text = (
            f"{median}{objective} {np.median(values):.4g}" if values.size else "not certified"
        )
        report(f"step {next(steps)}: {median}{parameter} {np.median(alpha):.4g}, {value_text}")

    return show


def _warn_if_slow(args: argparse.Namespace, units: int) -> None:
    if args.solver == "cvxpylayers" and args.noise == ESTIMATE:
        report("cvxpylayers can take minutes for the final design; try --solver native")
    elif args.solver == "cvxpylayers" and units > _SLOW_UNITS:
        report(f"cvxpylayers needs about a second for each of {units:,} units; try --solver native")


def _plot(args: argparse.Namespace, tuning: "Tuning") -> None:
    from ddjax.analysis.limits import tradeoff
    from ddjax.io.plots.figures import save_figure
    from ddjax.io.plots.tuning import plot_tuning

    report("evaluating the landscape for the plot")
    recording, curve = tuning.objective.recording, None
    if args.objective == "noise" and recording.weights is None and tuning.design.certified.any():
        tuned = tuning.objective.problem.replace(alpha=tuning.design.specification.alpha)
        curve = tradeoff(recording, tuned, _TRADEOFF_POINTS, args.solver)
    save_figure(plot_tuning(tuning, curve), args.plot)


def _say_written(args: argparse.Namespace) -> None:
    if written := [path for path in (args.out, args.plot) if path]:
        print_paragraph(f"Wrote {', '.join(written)}.")
