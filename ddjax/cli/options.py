"""The flags that commands share, and what they stand for."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddjax.cli.terminal import print_paragraph, report
from ddjax.errors import InputError
from ddjax.options import BOUNDS, ESTIMATE, GROUPS, MODEL, NOT_NEGATIVE, OPTIONS, SOLVERS
from ddjax.text import flag

if TYPE_CHECKING:
    from ddjax.io.logs.experiment import Experiment
    from ddjax.synthesis.result import Design

NOT_CERTIFIED = 3


def add_log_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """LOG, --edges, --directed, --describe and --time-unit, for `read_inputs`."""
    parser.add_argument(
        "log",
        metavar="LOG",
        nargs=None if required else "?",
        help="a table with columns such as t, unit1.x1, unit1.u1, unit1.v1, unit1.y1 "
        "(.csv, .tsv, .xlsx, .npz, .mat, .parquet, .raw), or a .toml description that names its "
        "logs",
    )
    parser.add_argument(
        "--edges", help="a table with columns from, to and, for a known coupling, weight"
    )
    parser.add_argument(
        "--directed",
        action="store_true",
        help="each edge acts one way, from its first unit on its second (needs --noise estimate)",
    )
    parser.add_argument(
        "--describe", metavar="TOML", help="a description that maps your own column names to units"
    )
    parser.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="what the time column counts: s, ms, us, ns, min, h, d, or a multiple such as 10ms "
        "(default: what its header or the size of its stamps tells, and else seconds)",
    )


def add_design_arguments(
    parser: argparse.ArgumentParser, *groups: str, solver: str = "auto"
) -> None:
    """A flag for each option of these groups, by default all. What is not typed is None."""
    # Before Python 3.14, argparse takes values such as -0.4:0 and -1e-3 for flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    for title in groups or GROUPS:
        add = parser.add_argument_group(title).add_argument
        for name, option in OPTIONS.items():
            if option.group == title:
                add(flag(name), **parsing(name))
        if title == MODEL:
            text = "default: %(default)s; native is the fastest, above all for large batches"
            add("--solver", choices=SOLVERS, default=solver, help=text)


def parsing(name: str) -> dict[str, Any]:
    option = OPTIONS[name]
    word = option.search[0] if option.search else ESTIMATE if name == "noise" else None
    text = option.help + (f", or `{word}`" if word else "")
    if word == ESTIMATE:
        text += " to design from measured signals alone, with the model and the noise estimated"
    if option.default is False:
        return {"action": "store_const", "const": True, "help": text}
    if option.default is not None:
        text += f" (default: {option.default})"
    if option.choices:
        return {"choices": option.choices, "help": text}
    parse: Callable[[str], Any] = _number_or(word) if word else float
    parse = int if option.axes is None else pair if option.axes in ("2", "m2") else parse
    return {"type": parse, "metavar": option.metavar, "help": text}


def require_valid(args: argparse.Namespace) -> None:
    """What the flags alone show to be wrong, before any file is read."""
    for name, option in OPTIONS.items():
        value = getattr(args, name, None)
        if name in BOUNDS and isinstance(value, float) and not NOT_NEGATIVE.holds(value):
            raise InputError(f"a noise bound must be finite and not negative; got {value}")
        if isinstance(value, float) and not option.valid.holds(value):
            raise InputError(f"{name} must be {option.valid.rule}; got {value}")
    from ddjax.synthesis.combinations import require_proof

    typed = {name: getattr(args, name, None) for name in OPTIONS}
    require_proof(argparse.Namespace(**typed | {"noise_estimated": typed["noise"] == ESTIMATE}))


def stored_design(path: str) -> "Design":
    from ddjax.io.json_file import read_json

    if not Path(path).is_file() or Path(path).stat().st_size < 2**20:
        read_json(path)  # a file that is missing or broken need not wait for JAX
    from ddjax.io.designs.file import load_design

    return load_design(path)


def read_inputs(args: argparse.Namespace, stored: "Design | None" = None) -> "Experiment":
    """The files that `add_log_arguments` names, read as the flags or a stored design call for."""
    from ddjax.io.logs.columns import NO_OUTPUT
    from ddjax.io.logs.reading import read_experiment

    continuous, known_weights = (
        bool(getattr(args, name, None) or (stored and getattr(stored.specification, name)))
        for name in ("continuous", "known_weights")
    )
    experiment = read_experiment(
        args.log,
        args.edges,
        describe=args.describe,
        continuous=continuous,
        time_unit=args.time_unit,
        directed=args.directed or bool(stored and stored.topology.directed),
    )
    if stored and stored.specification.period is not None:
        experiment.recording.dt_doubt.tell()
    if getattr(args, "integral", None) and experiment.columns[0]["y"] == (NO_OUTPUT,):
        report(
            "warning: --integral needs an output to integrate, and the log has no y; add that "
            "column, or name a state under `y` in a description"
        )
    if known_weights and experiment.weight_fault:
        raise InputError(f"--known-weights cannot use the edge list: {experiment.weight_fault}")
    if (
        not (known_weights or stored or getattr(args, "noise", None) == ESTIMATE)
        and experiment.recording.weight_bounds is not None
    ):
        report(
            "warning: the edge list's weights are not used, because the log measures the ports "
            "(v); --known-weights takes them as upper bounds"
        )
    return experiment


def print_period(experiment: "Experiment") -> None:
    """What was read of the log's times, and from where."""
    from ddjax.io.logs.clocks import period_in_words

    print_paragraph(period_in_words(experiment.recording.dt, experiment.clocks))


def typed_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `design` whose flags were typed, apart from the two bounds."""
    typed = {name: getattr(args, name, None) for name in OPTIONS if name not in BOUNDS}
    return {name: value for name, value in typed.items() if value is not None}


def model_keywords(args: argparse.Namespace, experiment: "Experiment") -> dict[str, Any]:
    """The same with the solver, and with what the description says where no flag does."""
    described, typed = experiment.keywords(bounds=False), typed_options(args)
    for name in sorted(described.keys() & typed.keys() - {"operating_point"}):
        report(f"warning: {flag(name)} replaces `{name}` in {experiment.description.source}")
    return described | typed | {"solver": args.solver}


def design_keywords(
    args: argparse.Namespace, experiment: "Experiment", *, estimated: bool = False
) -> dict[str, Any]:
    """Everything but the recording in `design(experiment.recording, **keywords)`.

    The noise is `estimated` by default where an earlier design did so.
    """
    keywords = model_keywords(args, experiment)
    if args.noise == ESTIMATE or (args.noise is None and estimated):
        return _with_estimated_noise(args, experiment, keywords)
    if args.noise is None and not experiment.states_noise:
        if not keywords.keys() & {"sensor_std", "sensor_noise", "noise_std"}:
            raise InputError(
                "give --noise E, a bound on the squared norm of one noise sample, or --sensor-std "
                "S; `ddjax inspect` shows which bounds the log allows. If you do not know the "
                "noise, or do not measure the whole state, give --noise estimate"
            )
        coupling = args.coupling_noise
        if coupling is None and experiment.states_coupling_noise:
            coupling = experiment.bounds(0.0)[1]
        return keywords | {"noise": None, "coupling_noise": coupling}
    if args.noise is not None and experiment.states_noise:
        report(f"warning: --noise replaces the bounds in {experiment.description.source}")
    noise, coupling_noise = experiment.bounds(args.noise, args.coupling_noise)
    return keywords | {"noise": noise, "coupling_noise": coupling_noise}


def _with_estimated_noise(
    args: argparse.Namespace, experiment: "Experiment", keywords: dict[str, Any]
) -> dict[str, Any]:
    """Any noise that a description states gives way. One that a flag states is refused later."""
    kinds = {"sensor_std", "sensor_noise", "noise_std"}
    described = kinds & keywords.keys() - typed_options(args).keys()
    if described or experiment.states_noise:
        report(f"warning: --noise estimate replaces the noise in {experiment.description.source}")
    kept = {name: value for name, value in keywords.items() if name not in described}
    return kept | {"noise": ESTIMATE, "coupling_noise": args.coupling_noise}


def print_design(design: "Design", experiment: "Experiment") -> None:
    """The table and the verdict, with what else the user should know before going on."""
    from ddjax.explain.advice import circuit_hint
    from ddjax.explain.delay_check import delay_warning
    from ddjax.explain.effort import effort_warning
    from ddjax.explain.summary import describe

    print_period(experiment)
    print(describe(design, experiment.recording, experiment.columns))
    if hint := circuit_hint(design, experiment.recording):
        print_paragraph(hint)
    for warning in filter(None, [effort_warning(design), delay_warning(design)]):
        sys.stdout.flush()
        report(f"warning: {warning}")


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


def pair(text: str) -> tuple[float, float]:
    """LOW:HIGH, or one number for both."""
    low, colon, high = text.partition(":")
    try:
        return float(low), float(high if colon else low)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected two numbers as LO:HI, where -inf or inf leaves an end open; got {text!r}"
        ) from None


def _number_or(word: str) -> Callable[[str], float | str]:
    def parse(text: str) -> float | str:
        try:
            return word if text == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a number or {word}, got {text!r}") from None

    return parse
