"""The options of a design, declared once.

This table gives `design` and its relatives their keywords and docstrings, the commands their flags,
studies their settings and the design file its entries. It imports nothing heavy, for --help.
"""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, TypeVar, get_args

from ddjax.errors import InputError
from ddjax.option import POSITIVE, Option, Range

if TYPE_CHECKING:
    from collections.abc import Mapping

    from numpy.typing import ArrayLike

    from ddjax.evidence.noise import Noise

Function = TypeVar("Function", bound=Callable[..., Any])

SOLVERS = ("auto", "native", "jax", "cvxpylayers")
NOISE, MODEL, GOALS = (
    "what you know about the noise",
    "how the data are used",
    "what the gains must achieve",
)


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
        ),
    ]
    operating_point: Annotated[
        "str",
        Option(
            "zero if the signals are deviations from an equilibrium, or estimate if they lie "
            "around an unknown one, such as 48 V",
            "zero",
            MODEL,
            choices=("zero", "estimate"),
            shared=True,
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
        ),
    ]
    gain: Annotated[
        "ArrayLike | Mapping[str, ArrayLike] | None",
        Option(
            "gains to certify instead of designing them, shaped (*batch, units, m, n) or by name",
            axes="mn",
            key="given_gain",
        ),
    ]


_DECLARED = {name: get_args(hint) for name, hint in Options.__annotations__.items()}
# `noise` comes by position, so it is no member of Options.
OPTIONS: dict[str, Option] = {
    "noise": Option(
        "a bound on the squared norm of one sample of a unit's noise",
        group=NOISE,
        metavar="E",
        axes=_bound_axes("q"),
    )
} | {name: option for name, (_, option) in _DECLARED.items()}
BOUNDS = ("noise", "coupling_noise")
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
        *own, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if inherited else OPTIONS[name].default,
                annotation=_DECLARED[name][0].__forward_arg__,
            )
            for name in names
        ]
        shown = signature.replace(parameters=[*own, *keywords])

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
