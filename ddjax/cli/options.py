"""The flags that commands share, and what they stand for."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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
    noise, coupling_noise = experiment.bounds(args.noise, args.coupling_noise)
    return model_keywords(args, experiment) | {
        "noise": noise,
        "coupling_noise": coupling_noise,
        "alpha": args.alpha,
        "rate": args.rate,
        "max_gain": args.max_gain,
    }


def _number_or(word: str) -> Callable[[str], float | str]:
    def parse(text: str) -> float | str:
        try:
            return word if text == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a number or {word}, got {text!r}") from None

    return parse
