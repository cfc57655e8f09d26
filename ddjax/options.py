"""The options of a design, declared once.

This table gives `design` and its relatives their keywords and docstrings, the commands their flags,
studies their settings and the design file its entries. It imports nothing heavy, for --help.
"""

import dataclasses
import difflib
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args

from ddjax.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ddjax.noise_bound import Noise

Function = TypeVar("Function", bound=Callable[..., Any])

SOLVERS = ("auto", "native", "jax", "cvxpylayers")
ESTIMATE = "estimate"
MOST_STAGES = 8
# The sections of --help.
GROUPS = NOISE, MODEL, LOOP, GOALS, COST = (
    "what you know about the noise",
    "how the data are used",
    "the digital controller",
    "what the gains must achieve",
    "a certified cost",
)


class Range(NamedTuple):
    """The finite numbers above `low` and up to `high`, or all between them if it is `closed`."""

    low: float
    high: float
    rule: str
    closed: bool = False

    def holds(self, values: Any) -> Any:
        if self.closed:
            return (values >= self.low) & (values <= self.high)
        return (values > self.low) & (values <= self.high) & (abs(values) < math.inf)


FINITE = Range(-math.inf, math.inf, "a finite number")
NOT_NEGATIVE = Range(-1e-300, math.inf, "a finite number, zero or above")
POSITIVE = Range(0.0, math.inf, "a finite number above 0")


@dataclasses.dataclass(frozen=True)
class Option:
    """One keyword of `design`, which is also a flag, a setting of studies and an entry of files.

    Attributes:
        help: a phrase that serves both the docstring and --help.
        group, metavar: its section of --help, and the name of its value there. An option without a
            group has no flag.
        choices: the words that it can be. A default of False makes a switch, and one of 0 a count.
        axes: for numbers, the axes behind (*batch, units), in the letters of evidence/axes.py. An
            option with several arrays has them by part. One without axes is static under jit.
        search: the word that has its limit found, and the name of that limit in a study.
        shared: all units of a network must have one value.
        neutral: the value that asks for nothing, if there is one.
        looser: picks the weaker of two values, for a unit that joins a network.
        only: it has a meaning only with one of these options.
        since: the first format of the design file that has it.
        key: its name in a design file, where that differs.
    """

    help: str
    default: Any = None
    group: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    axes: str | Mapping[str, str] | None = None
    valid: Range = FINITE
    search: tuple[str, str] | None = None
    shared: bool = False
    neutral: Any = None
    looser: Callable[..., Any] | None = None
    only: tuple[str, ...] = ()
    since: int = 2
    key: str | None = None


def _bound_axes(channels: str) -> dict[str, str]:
    return {"level": "", "shape": channels * 2, "centre": "t" + channels, "weighting": "tt"}


class Options(TypedDict, total=False):
    coupling_noise: Annotated[
        "ArrayLike | Noise | None",
        Option(
            "the same bound for the noise on v (default: the level of noise)",
            group=NOISE,
            metavar="E",
            axes=_bound_axes("p"),
            since=1,
        ),
    ]
    sensor_std: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "the standard deviation of independent Gaussian errors on the measured x, v and y; "
            "in Python, a dict with the keys x, u, v and y gives it by channel",
            group=NOISE,
            metavar="S",
            axes={"x": "n", "u": "m", "v": "p", "y": "p"},
            valid=NOT_NEGATIVE,
        ),
    ]
    sensor_noise: Annotated[
        "ArrayLike | None",
        Option(
            "a bound on the squared norm of the errors on one sample of a unit's measured (x, v, "
            "y)",
            group=NOISE,
            metavar="E",
            axes="",
            valid=NOT_NEGATIVE,
        ),
    ]
    noise_std: Annotated[
        "ArrayLike | None",
        Option(
            "the standard deviation of white Gaussian noise on each state; in continuous time "
            "its square is the intensity",
            group=NOISE,
            metavar="S",
            axes="",
            valid=NOT_NEGATIVE,
        ),
    ]
    confidence: Annotated[
        "ArrayLike | None",
        Option(
            "the probability that Gaussian noise stays within what the certificate allows for, "
            "in the whole network (default: 0.999)",
            group=NOISE,
            metavar="C",
            axes="",
            valid=Range(0.0, 1 - 1e-12, "above 0 and below 1"),
            only=("sensor_std", "noise_std", "noise_estimated"),
        ),
    ]
    method: Annotated[
        "str | None",
        Option(
            "diffusive for v = sum of weight * (neighbour's y - own y), or general for any "
            "symmetric coupling (default: diffusive where every port has one channel)",
            group=MODEL,
            choices=("diffusive", "general"),
            shared=True,
            since=1,
        ),
    ]
    noise_model: Annotated[
        "str",
        Option(
            "energy if the bound holds on average over each unit's complete transitions, or "
            "per-sample if it holds at every step, which certifies more",
            "energy",
            MODEL,
            choices=("energy", "per-sample"),
            shared=True,
            since=1,
        ),
    ]
    operating_point: Annotated[
        "str",
        Option(
            "zero if the signals are deviations from an equilibrium, or estimate if they lie "
            "around an unknown one, such as 48 V; an estimated noise makes estimate the default",
            "zero",
            MODEL,
            choices=("zero", "estimate"),
            shared=True,
            since=1,
        ),
    ]
    known_weights: Annotated[
        "bool",
        Option(
            "the edge list's weights are upper bounds on the lines' conductances, although v is "
            "measured",
            default=False,
            group=MODEL,
            shared=True,
        ),
    ]
    continuous: Annotated[
        "bool",
        Option(
            "the plant is a differential equation, and the certificate covers the time between "
            "samples and lines of any inductance",
            default=False,
            group=MODEL,
            shared=True,
        ),
    ]
    memory: Annotated[
        "int | None",
        Option(
            "with an estimated noise, the stages of each signal's filter, from 0 to 8 (default: "
            "chosen for each unit)",
            group=MODEL,
            metavar="L",
            only=("noise_estimated",),
            since=3,
        ),
    ]
    filter_pole: Annotated[
        "ArrayLike | None",
        Option(
            "the pole of those filters (default: chosen for each unit)",
            group=MODEL,
            metavar="A",
            axes="",
            valid=Range(0.0, 0.999, "a number from 0 to 0.999", closed=True),
            only=("noise_estimated",),
            since=3,
        ),
    ]
    period: Annotated[
        "ArrayLike | None",
        Option(
            "the controller's period in seconds (default: the log's)",
            group=LOOP,
            metavar="H",
            axes="",
            valid=POSITIVE,
            shared=True,
        ),
    ]
    delay: Annotated[
        "int",
        Option(
            "the whole periods from a sample to the moment at which its command acts",
            default=0,
            group=LOOP,
            metavar="D",
            shared=True,
        ),
    ]
    integral: Annotated[
        "bool",
        Option(
            "add an integrator of r - y to the law, so that y settles at any set point r",
            default=False,
            group=LOOP,
            shared=True,
        ),
    ]
    input_range: Annotated[
        "ArrayLike | None",
        Option(
            "the lowest and the highest u, at which the law clamps its command and stops its "
            "integrator; the certificate covers only a loop that stays within them",
            group=LOOP,
            metavar="LO:HI",
            axes="m2",
            neutral=(-math.inf, math.inf),
            valid=Range(-math.inf, math.inf, "a number", closed=True),
            since=3,
        ),
    ]
    alpha: Annotated[
        "ArrayLike",
        Option(
            "the free parameter of the diffusive method, one for each network",
            1.0,
            GOALS,
            "A",
            axes="",
            shared=True,
            since=1,
        ),
    ]
    rate: Annotated[
        "ArrayLike | str | None",
        Option(
            "a bound to certify on the spectral radius of the closed-loop network",
            group=GOALS,
            metavar="RHO",
            axes="",
            valid=Range(0.0, 1.0, "above 0 and at most 1"),
            search=("fastest", "fastest_rate"),
            neutral=1.0,
            looser=max,
            since=1,
        ),
    ]
    max_gain: Annotated[
        "ArrayLike | str | None",
        Option(
            "a bound to certify on the spectral norm of each unit's K",
            group=GOALS,
            metavar="KAPPA",
            axes="",
            valid=POSITIVE,
            search=("gentlest", "gentlest_gain"),
            looser=max,
            since=1,
        ),
    ]
    decay: Annotated[
        "ArrayLike | str | None",
        Option(
            "a rate of decay to certify, in 1/s",
            group=GOALS,
            metavar="S",
            axes="",
            valid=NOT_NEGATIVE,
            search=("fastest", "fastest_decay"),
            neutral=0.0,
            looser=min,
        ),
    ]
    line_time_constant: Annotated[
        "ArrayLike | None",
        Option(
            "the largest L/R of a line, in seconds, for which the decay is certified (default: "
            "0.02 / decay)",
            group=GOALS,
            metavar="T",
            axes="",
            valid=NOT_NEGATIVE,
            neutral=0.0,
            looser=min,
            only=("continuous",),
        ),
    ]
    load_range: Annotated[
        "ArrayLike | None",
        Option(
            "the lowest and the highest extra shunt conductance at each port under which all "
            "promises hold",
            group=GOALS,
            metavar="LO:HI",
            axes="2",
            neutral=(0.0, 0.0),
        ),
    ]
    disturbance_gain: Annotated[
        "ArrayLike | str | None",
        Option(
            "a bound to certify on the network's L2 gain from extra inputs at the ports to the "
            "outputs",
            group=GOALS,
            metavar="G",
            axes="",
            valid=POSITIVE,
            search=("lowest", "lowest_disturbance_gain"),
            looser=max,
        ),
    ]
    state_weight: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "Q in the cost x'Qx + u'Ru, whose certified bound is minimised; in Python, also a "
            "matrix for each unit (default: 1 if the other weight is given)",
            group=COST,
            metavar="Q",
            axes="nn",
        ),
    ]
    input_weight: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "R in that cost, likewise",
            group=COST,
            metavar="R",
            axes="mm",
        ),
    ]
    integral_weight: Annotated[
        "ArrayLike | None",
        Option(
            "the weight of the integrator's square in what is minimised (default: 0 with a rate "
            "or decay, else the mean of Q's diagonal over (20 periods)^2)",
            group=COST,
            metavar="W",
            axes="",
            valid=NOT_NEGATIVE,
            only=("state_weight", "input_weight"),
        ),
    ]
    cost_scale: Annotated[
        "ArrayLike | None",
        Option(
            "the scale that the units share in the bound on the cost; by default it is tuned, "
            "and alpha with it",
            group=COST,
            metavar="SCALE",
            axes="",
            valid=POSITIVE,
            shared=True,
            only=("state_weight", "input_weight"),
        ),
    ]
    gain: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "gains to certify instead of designing them, shaped (*batch, units, m, n) or by name",
            axes="mn",
            since=1,
            key="given_gain",
        ),
    ]
    integral_gain: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "with given gains, those of the integrators, shaped (*batch, units, m, p)",
            axes="mp",
            only=("gain",),
            key="given_integral_gain",
        ),
    ]
    pending_gain: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "with given gains, those of the pending commands, oldest first (default: 0)",
            axes="mD",
            only=("gain",),
            key="given_pending_gain",
        ),
    ]
    filter_gain: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "with given gains and an estimated noise, those of the filters of (x, u), stage by "
            "stage (default: 0)",
            axes="mF",
            only=("gain",),
            since=3,
            key="given_filter_gain",
        ),
    ]


_DECLARED = {name: get_args(hint) for name, hint in Options.__annotations__.items()}
# `noise` comes by position, so it is no member of Options. Its word ESTIMATE sets the switch.
OPTIONS: dict[str, Option] = {
    "noise": Option(
        "a bound on the squared norm of one sample of a unit's noise",
        group=NOISE,
        metavar="E",
        axes=_bound_axes("q"),
        since=1,
    ),
    "noise_estimated": Option(
        "the noise is estimated from the log", default=False, shared=True, since=3
    ),
} | {name: option for name, (_, option) in _DECLARED.items()}
BOUNDS = ("noise", "coupling_noise")
GIVEN = ("gain", "integral_gain", "pending_gain", "filter_gain")
SEARCHES = {name: option.search for name, option in OPTIONS.items() if option.search}


def require_known(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            hint = "".join(
                f"; did you mean {c}?" for c in difflib.get_close_matches(name, known, 1)
            )
            raise InputError(f"{owner} has no option {name}{hint}")


def takes_options(
    *, without: Iterable[str] = (), inherited: bool = False
) -> Callable[[Function], Function]:
    """Show a function's `**options` as named keywords, and list them at "{options}" in its help.

    An `inherited` option is None by default, which stands for the value in an earlier design.
    """
    names = [name for name in _DECLARED if name not in without]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *declared, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if inherited else OPTIONS[name].default,
                annotation=_DECLARED[name][0].__forward_arg__,
            )
            for name in names
        ]
        shown = signature.replace(parameters=[*declared, *keywords])

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            require_known(function.__name__, kwargs, shown.parameters)
            return function(*args, **kwargs)

        entries = (f"{name}: {OPTIONS[name].help}." for name in names)
        lines = (textwrap.fill(e, 92, subsequent_indent="    ") for e in entries)
        listed = textwrap.indent("\n".join(lines), "    ").lstrip()
        checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", listed)
        checked.__signature__ = shown  # type: ignore[attr-defined]
        return checked  # type: ignore[return-value]

    return decorate
