"""What a certificate takes on trust, what it promises, and what its gains mean."""

import numpy as np

from ddjax.evidence.transitions import QUADRATURE_SAFETY
from ddjax.explain import measured
from ddjax.laws.parts import REMEMBERED
from ddjax.noise_bound import Noise
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.per_sample import PerSample
from ddjax.synthesis.noise.sensor import HIDDEN_CONDUCTANCE
from ddjax.synthesis.noise.statement import SeveralSources
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.time.continuous import Continuous
from ddjax.text import counted, rounded, span

WHOLE_STATE = "the whole state is measured: no lag, filter or late command hides in a unit"
_SIGN = "Mind the sign: python-control and MATLAB write u = -K x."
_AT_ZERO = "u = K x, with x and u measured from the zero of the log's signals."
_AT_MEAN = (
    "u = u0 + K (x - x0), where x0 and u0 are the means of the log. The network settles for any "
    "choice of x0 and u0, and it settles at x0 only if they are an equilibrium."
)
_FILTERS = (
    "f stacks the stages of filters of s = {}, with u as it acts. With a = filter_pole and "
    "b = sqrt(1 - a^2), each stage in turn does (f, s) <- (a f + b s, b f - a s)."
)
_CLAMP = "Each u is clamped to input_range before it is sent or remembered"
_ANTI_WINDUP = ", and an integrator stops while its step would push a clamped u further out"
_WITHIN_RANGE = "u stays within its input range: nothing is certified while it is clamped"
_UNSATURATED = "The certificate covers only the loop in which nothing is clamped."


def control_law(design: Design) -> str:
    problem = design.problem
    form, at_zero = problem.form, not problem.noise_model.has_offset
    gains = (getattr(design, part.field, None) for part in REMEMBERED)
    integral, pending, filters = (gain is not None for gain in gains)
    limits = [_CLAMP + _ANTI_WINDUP * integral + ".", _UNSATURATED] * (form.input_range is not None)
    if not (isinstance(problem.time, Continuous) or integral or pending or filters):
        return " ".join([_AT_ZERO if at_zero else _AT_MEAN, *limits, _SIGN])
    law = "u = K x" if at_zero else "u = u0 + K (x - x0)"
    law += " + K_integral z" * integral + f" + K_pending {'c' if at_zero else '(c - u0)'}" * pending
    law += " + K_filter f" * filters
    if form.period is not None:
        law += f", every {float(np.max(form.period)):.10g} s"
    sentences = [f"{law}."]
    if form.delay:
        sentences.append(f"Each u acts {counted(form.delay, 'period')} after its sample.")
    if pending:
        sentences.append(
            "c stacks the commands that are sent and have not acted yet, oldest first."
        )
    if integral:
        sentences.append(
            "After each step z <- z + period (r - y), and y settles at the set point r."
        )
    if filters:
        sentences.append(_FILTERS.format("(x, u)" if at_zero else "(x - x0, u - u0)"))
    if not at_zero:
        sentences.append("x0 and u0 are the means of the log.")
    return " ".join([*sentences, *limits, _SIGN])


def promises(design: Design) -> list[str]:
    """What a certified design promises beyond stability."""
    cost = "" if design.cost_bound is None else rounded(float(design.cost_bound), up=True, digits=4)
    problem = design.problem
    certified = (one for one in problem.requirements if one is not problem.cost or cost)
    return [one.promise().replace("{cost}", cost) for one in certified]


def assumptions(design: Design) -> list[str]:
    problem, later = design.problem, design.certificate
    unclamped = [_WITHIN_RANGE] * (problem.form.input_range is not None)
    if problem.is_measured:
        return [*measured.assumptions(design), *_of_discrete_time(problem), *unclamped]
    is_continuous = isinstance(problem.time, Continuous)
    lines = [WHOLE_STATE, *(_of_continuous_time if is_continuous else _of_discrete_time)(problem)]
    several = isinstance(problem.noise_model, SeveralSources)
    lines += (_of_several_sources if several else _of_bounds)(problem.noise_model)
    if is_continuous:
        lines.append(
            "u is held between the log's rows, and the error of the trapezoid rule on the "
            f"other signals is at most {QUADRATURE_SAFETY:g} times its estimate"
        )
    for what, bound in (
        ("noise", later.later_bound),
        ("coupling noise", later.later_coupling_bound),
    ):
        if bound is not None:
            lines.append(f"{what} in the later log of kept units: at most {np.max(bound):.3g}")
    point = "any constant" if problem.noise_model.has_offset else "zero"
    return [*lines, *unclamped, f"operating point: {point}"]


def _of_discrete_time(problem: Problem) -> list[str]:
    form = problem.form
    period = "" if form.period is None else f" with a period of {form.period.max():.10g}"
    when = f"after {counted(form.delay, 'period')} of" if form.delay else "without"
    return [
        f"the plant is in discrete time{period}, and each command acts in full {when} delay",
        *["the weights are at most those of the edge list"] * problem.noise_model.known_weights,
    ]


def _of_continuous_time(problem: Problem) -> list[str]:
    form, lines = problem.form, "at most the stated conductances"
    if not problem.noise_model.known_weights:
        lines = (
            f"at most {HIDDEN_CONDUCTANCE:g} times the conductances that they show in the log, "
            "or at most those of the edge list if v is computed from it"
        )
    return [
        "the plant is a linear differential equation, and the proof covers the time between "
        f"samples, for a period of {np.asarray(form.period).max():.10g} s and "
        f"{counted(form.delay, 'period')} of delay, and no command saturates",
        f"the lines have any inductance, may open, and have {lines}",
        "v is the current that the lines bring: if it is computed, they do not lag in the log",
    ]


def _of_bounds(model: NoiseModel) -> list[str]:
    when = "on average over each unit's complete transitions"
    return [
        f"noise bound: {_in_words(model.noise)}, "
        + ("at every sample" if isinstance(model, PerSample) else when),
        f"coupling noise bound: {_in_words(model.coupling_noise)}",
    ]


def _of_several_sources(model: NoiseModel) -> list[str]:
    lines = []
    if model.sensor_std is not None:
        each = ", ".join(f"{span(model.sensor_std[signal])} on {signal}" for signal in "xuvy")
        lines.append(f"independent Gaussian sensor errors, with deviations of at most {each}")
    if model.sensor_noise is not None:
        lines.append(f"sensor errors with |e|^2 <= {span(model.sensor_noise)} at every sample")
    if model.noise_std is not None:
        lines.append(f"white Gaussian noise on the states, of at most {span(model.noise_std)}")
    if model.confidence is not None:
        lines.append(f"confidence for the whole network: {float(model.confidence.min()):.10g}")
    return [
        *lines,
        f"further noise bound: {_in_words(model.noise)}, on average over the log",
        f"further coupling noise bound: {_in_words(model.coupling_noise)}",
        "an output that is identical to a state in the log is that state",
        "any measured disturbance is exact, and no sample is missing because of its noise",
    ]


def _in_words(noise: Noise) -> str:
    text = span(noise.level)
    if noise.shape is not None:
        widths = np.diagonal(noise.shape, axis1=-2, axis2=-1)
        text += f" times the stored shape, whose diagonal is {span(widths)}"
    if noise.weighting is not None:
        text += ", about the stored centre and with the stored weighting"
    return text
