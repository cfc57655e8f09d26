"""The flags that commands share, and what they stand for."""

import argparse
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddjax.cli.terminal import report
from ddjax.errors import InputError

if TYPE_CHECKING:
    from ddjax.io.experiment import Experiment

# Spelled out here because the modules that define them import JAX. A test keeps them equal.
METHODS = ("diffusive", "general")
NOISE_MODELS = ("energy", "per-sample")
OPERATING_POINTS = ("zero", "estimate")
SOLVERS = ("auto", "native", "jax", "cvxpylayers")

NOT_CERTIFIED = 3


def add_log_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """LOG, --edges and --describe, for `read_inputs`."""
    parser.add_argument(
        "log",
        metavar="LOG",
        nargs=None if required else "?",
        help="a table with columns such as t, unit1.x1, unit1.u1, unit1.v1, unit1.y1 "
        "(.csv, .tsv, .xlsx, .npz, .mat, .parquet), or a .toml description that names its logs",
    )
    parser.add_argument(
        "--edges", help="a table with columns from, to and, for a known coupling, weight"
    )
    parser.add_argument(
        "--describe", metavar="TOML", help="a description that maps your own column names to units"
    )


def add_design_arguments(
    parser: argparse.ArgumentParser, *, solver: str = "auto", search: bool = False
) -> None:
    """The flags behind `design_keywords`. With `search`, the rate and gain limit can be sought."""
    group = parser.add_argument_group("what you know about the noise")
    group.add_argument(
        "--noise", type=float, metavar="E", help="bound on the squared norm of one noise sample"
    )
    group.add_argument(
        "--coupling-noise",
        type=float,
        metavar="E",
        help="the same for the noise on v (default: --noise)",
    )
    add_model_arguments(parser, solver=solver)
    group = parser.add_argument_group("what the gains must achieve")
    group.add_argument(
        "--alpha",
        type=float,
        default=1.0,
        metavar="A",
        help="the free parameter of the diffusive method (default: 1)",
    )
    group.add_argument(
        "--rate",
        type=_number_or("fastest") if search else float,
        metavar="RHO",
        help="certify a spectral radius of at most RHO" + (", or `fastest`" if search else ""),
    )
    group.add_argument(
        "--max-gain",
        type=_number_or("gentlest") if search else float,
        metavar="KAPPA",
        help="certify |K| <= KAPPA for each unit" + (", or `gentlest`" if search else ""),
    )


def add_model_arguments(parser: argparse.ArgumentParser, *, solver: str = "auto") -> None:
    """The flags behind `model_keywords`."""
    group = parser.add_argument_group("how the data are used")
    group.add_argument(
        "--method",
        choices=METHODS,
        help="default: diffusive where every port has one channel, else general",
    )
    group.add_argument(
        "--noise-model",
        choices=NOISE_MODELS,
        default="energy",
        help="E holds on average over the log (energy, the default) or at every sample",
    )
    group.add_argument(
        "--operating-point",
        choices=OPERATING_POINTS,
        help="signals are deviations from an equilibrium (zero, the default), "
        "or lie around an unknown one, such as 48 V (estimate)",
    )
    group.add_argument(
        "--solver",
        choices=SOLVERS,
        default=solver,
        help="default: %(default)s; native is the fastest, above all for large batches",
    )


def read_inputs(args: argparse.Namespace) -> "Experiment":
    """The files that `add_log_arguments` names. The result has `.recording` and `.dt`."""
    from ddjax.io.experiment import read_experiment

    return read_experiment(args.log, args.edges, describe=args.describe)


def model_keywords(args: argparse.Namespace, experiment: "Experiment") -> dict[str, Any]:
    """The keyword arguments of `design` that `add_model_arguments` stands for."""
    return {
        "method": args.method,
        "noise_model": args.noise_model,
        "operating_point": args.operating_point or experiment.operating_point,
        "solver": args.solver,
    }


def design_keywords(args: argparse.Namespace, experiment: "Experiment") -> dict[str, Any]:
    """Everything but the recording in `design(experiment.recording, **keywords)`."""
    if args.noise is None and not experiment.states_noise:
        raise InputError(
            "give --noise E, a bound on the squared norm of one noise sample; "
            "`ddjax inspect` shows which bounds the log allows"
        )
    if args.noise is not None and experiment.states_noise:
        report(f"warning: --noise replaces the bounds in {experiment.description.source}")
    noise, coupling_noise = experiment.bounds(args.noise, args.coupling_noise)
    return model_keywords(args, experiment) | {
        "noise": noise,
        "coupling_noise": coupling_noise,
        "alpha": args.alpha,
        "rate": args.rate,
        "max_gain": args.max_gain,
    }


def check_outputs(
    inputs: Iterable[Any], *outputs: tuple[str | None, tuple[str, ...] | None]
) -> None:
    """Refuse, before any work, a (path, allowed extensions) that would fail or replace an input."""
    from ddjax.io.files import require_suffix

    taken = {os.path.realpath(path) for path in inputs if path}
    for path, suffixes in outputs:
        if not path:
            continue
        if suffixes:
            require_suffix(path, suffixes)
        if Path(path).is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if os.path.realpath(path) in taken:
            raise InputError(f"cannot write {path}: this command already reads or writes that file")
        taken.add(os.path.realpath(path))


def _number_or(word: str) -> Callable[[str], float | str]:
    def parse(text: str) -> float | str:
        try:
            return word if text == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a number or {word}, got {text!r}") from None

    return parse
