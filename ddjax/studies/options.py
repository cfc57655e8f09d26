"""The settings of a study's cell, declared once: its own, and the options of `design`.

This gives `Study` its keywords and docstring, and the command its flags. It imports nothing heavy,
for --help.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from ddjax.options import ESTIMATE, OPTIONS, SEARCHES, Function, Option

PLANTS = ("microgrid", "circuit", "lags")
PLANT, EXPERIMENT = "the plant", "the experiment"
# The options of `design` that a study can set. Given gains belong to one network.
DESIGN = tuple(name for name, option in OPTIONS.items() if option.group)
# Those that only a design with an estimated noise has.
PREDICTOR = ("memory", "filter_pole")
CHOSEN = "chosen"
# The word that a setting takes in place of a number.
WORDS = {name: word for name, (word, _) in SEARCHES.items()}
WORDS |= {"noise": ESTIMATE} | dict.fromkeys(PREDICTOR, CHOSEN)


def _count(text: str, group: str = PLANT) -> Option:
    return Option(text, group=group, metavar="N")


def _word(text: str, group: str, *choices: str) -> Option:
    return Option(text, group=group, metavar="KIND", choices=choices)


def _range(text: str) -> Option:
    return Option(text, group=PLANT, metavar="LOW:HIGH", axes="2")


def _reworded(name: str, text: str, **changes: Any) -> Option:
    return dataclasses.replace(OPTIONS[name], help=text, **changes)


SETTINGS: dict[str, Option] = {
    "units": _count("how many form the ring (default: 50; circuit: 6; lags: 3)"),
    "extra_edges": _count("random lines beside the ring (default: 20; circuit: 1; lags: 0)"),
    "graph": _word(
        "of lags: undirected (default); directed, where the ring runs one way; or acyclic, where "
        "it is cut into a chain",
        PLANT,
        "undirected",
        "directed",
        "acyclic",
    ),
    "unstable": Option(
        "of lags: the probability that a unit is unstable without control (default: 0.25)",
        group=PLANT,
        metavar="P",
        axes="",
    ),
    "measured": _count("of lags: how many of a unit's four states its log shows (default: 1)"),
    "loads": _word(
        "impedance (default), or constant-power, which makes a microgrid unstable",
        PLANT,
        "impedance",
        "constant-power",
    ),
    "discretization": _word("of a microgrid: zoh (default) or euler", PLANT, "zoh", "euler"),
    "resistance": _range("in ohm (default: 0.1:0.3; circuit: 0.1:0.6)"),
    "inductance": _range("in H (default: 0.45e-3:0.55e-3; circuit: 1.3e-3:3e-3)"),
    "capacitance": _range("in F (default: 9e-3:11e-3; circuit: 1.7e-3:3e-3)"),
    "conductance": _range("of a microgrid's loads, in S (default: 0.18:0.22)"),
    "load_conductance": _range("of a circuit's loads, in S (default: 0.09:0.11)"),
    "load_power": _range("of a circuit's constant-power loads, in W (default: 0:2400)"),
    "line_resistance": _range("in ohm (default: 3.6:4.4; circuit: 0.4:1)"),
    "line_inductance": _range("of a circuit, in H, uniform in its logarithm (default: 1e-7:1e-3)"),
    "seed": _count("with its index, this alone decides a network (default: 0)", EXPERIMENT),
    "samples": _count(
        "the length of each recording (default: 50; circuit: 8000; lags: 2000)", EXPERIMENT
    ),
    "loop": _word(
        "open, or closed to record under a stabilising feedback, as an unstable plant needs for a "
        "long log (default: open; circuit and lags: closed)",
        EXPERIMENT,
        "open",
        "closed",
    ),
    "noise_draw": _word(
        "bounded noise is uniform in its ball (default), or on its boundary",
        EXPERIMENT,
        "ball",
        "boundary",
    ),
    "overstated": Option(
        "the stated Gaussian deviations are this many times those that are drawn (default: 1)",
        group=EXPERIMENT,
        metavar="F",
        axes="",
    ),
    "check": Option(
        "hold each certified law against its log, which takes far longer than its design",
        default=False,
        group=EXPERIMENT,
    ),
    **{name: OPTIONS[name] for name in DESIGN},
}
SETTINGS |= {
    "noise": _reworded(
        "noise",
        f"{OPTIONS['noise'].help} (default: 1e-3, or 0 beside any other kind of noise; lags: "
        "estimate, so that its Gaussian noise is drawn and not stated)",
    ),
    "memory": _reworded("memory", "of lags: the stages of each signal's filter (default: 2)"),
    "filter_pole": _reworded(
        "filter_pole", "the pole of those filters (default: 0.7, or chosen with the memory)"
    ),
    "method": _reworded(
        "method",
        "diffusive (default where every port has one channel), general, or centralized",
        choices=(*OPTIONS["method"].choices, "centralized"),
    ),
    "period": _reworded(
        "period",
        "of the log and of the controller, in seconds (default: 1e-3; circuit: 5e-5; lags: 1)",
    ),
} | {
    # A study takes numbers where `design` also takes an array for each unit or channel.
    name: _reworded(name, OPTIONS[name].help.partition("; in Python")[0] + ending)
    for name, ending in (
        ("sensor_std", " (circuit: 0.02, unless another kind is given; lags: 2e-3)"),
        ("noise_std", " (lags: 1e-3)"),
        ("state_weight", " (default: 1 if the other weight is given)"),
    )
}
RANGES = tuple(name for name, option in SETTINGS.items() if option.axes in ("2", "m2"))


def kind_of(name: str) -> type:
    """What one value of a setting is. A range is a tuple."""
    option = SETTINGS[name]
    if option.axes is None:
        return str if option.choices else bool if option.default is False else int
    return tuple if name in RANGES else float


def _annotation(name: str) -> str:
    one = "float | tuple[float, float]" if name in RANGES else kind_of(name).__name__
    one += " | str" * (name in WORDS) + " | None"
    return f"{one} | Sequence[{one}]"


def takes_settings(**more: str) -> Callable[[Function], Function]:
    """Show a function's `**settings` as named keywords, after `more` with their types."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *declared, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
            for name, hint in (more | {name: _annotation(name) for name in SETTINGS}).items()
        ]
        function.__signature__ = signature.replace(parameters=[*declared, *keywords])  # type: ignore[attr-defined]
        return function

    return decorate


def lists_settings(owner: Function) -> Function:
    """List the settings at "{settings}" in a docstring."""
    entries = (f"{name}: {option.help}." for name, option in SETTINGS.items())
    lines = (textwrap.fill(entry, 92, subsequent_indent="    ") for entry in entries)
    listed = textwrap.indent("\n".join(lines), "    ").lstrip()
    owner.__doc__ = inspect.cleandoc(owner.__doc__ or "").replace("{settings}", listed)
    return owner
