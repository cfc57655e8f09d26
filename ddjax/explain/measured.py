"""The words for a design from measured signals: what it assumes, and why a unit has no law."""

from typing import Any

import jax
import numpy as np

from ddjax.evidence.predictor import SPARE_SAMPLES
from ddjax.evidence.recording import Recording
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import as_matrix, counted, named, paragraph, rows_to_show, spelled, table

# A predictor whose error is over this many times the best one's is not of the plant's form.
MISFIT = 1.1


def condition(design: Design) -> str:
    """When the promises of a certified network hold, as a clause."""
    kind = "an asymptotic" if _asymptotic(design) else "a finite-sample"
    return (
        f"with {kind} confidence of {np.min(design.problem.estimated.confidence):.6g}, if the "
        "predictors and the noise that were estimated from the log are of the right form"
    )


def assumptions(design: Design) -> list[str]:
    units, confidence = _asymptotic(design), "it holds at this length of the log"
    if units:
        confidence = f"for {named(units)} it is asymptotic, and holds in the limit of long logs"
    return [
        "the model and the noise were estimated from the log, and none of them was stated",
        "each unit's next x is a constant plus a linear function of its x, its u, its neighbours' "
        "y, any measured disturbances, and the stages of their filters, plus white Gaussian noise",
        "that noise is independent of all earlier signals, and no sample is missing because of it",
        "units act on each other through their y alone, and only along the listed edges",
        f"confidence for the whole network: {np.min(design.problem.estimated.confidence):.10g}; "
        + confidence,
        "the predictors hold every mode: one that hardly shows in the log may decay more slowly",
        *_misfits(design),
    ]


def notes(design: Design) -> list[str]:
    """What the user of a certified network must still know."""
    if not design.problem.is_measured:
        return []
    lines, asked = _misfits(design), design.specification
    if asked.rate is not None or asked.decay is not None:
        lines.append("a mode that hardly shows in the log may decay more slowly than is certified")
    if design.fit.in_doubt is not None and design.fit.in_doubt.any():
        names = named([design.unit_names[i] for i in np.flatnonzero(design.fit.in_doubt)])
        lines.append(
            f"for {names}, a richer predictor is stable under this law, but misses its rate or its "
            "bound on the gain from the neighbours. That may be chance, or a slow disturbance"
        )
    return [f"Note: {line}." for line in lines]


def _misfits(design: Design) -> list[str]:
    misfit = np.asarray(design.fit.misfit, float)
    if not len(units := np.flatnonzero(misfit > MISFIT)):
        return []
    return [
        f"the predictor of {named([design.unit_names[i] for i in units])} errs up to "
        f"{misfit[units].max():.2g} times as much as the best one, and the confidence does not "
        "cover that difference. The law was only tested on the best one"
    ]


def predictors(design: Design, recording: Recording, columns: Any = None) -> str:
    """What the log shows of each unit, as a table with its legend."""
    design, x, rows = jax.tree.map(np.asarray, design), np.asarray(recording.x), []
    fit, chosen = design.fit, design.certificate.predictor
    for i in rows_to_show(design.margin):
        n, m, _ = design.unit_sizes[i]
        names = [*columns[i]["x"], *columns[i]["u"]] if columns else [*"x" * n, *"u" * m]
        shares = fit.excitation[i, design.unit_sizes[i].columns(design.padded)][: n + m]
        weakest, noise = n + m - 1 - shares[::-1].argmin(), np.sqrt(fit.noise_variance[i, :n])
        has_law, has_noise = np.isfinite(chosen.pole[i]), np.isfinite(noise).all()
        rows.append(
            [
                design.unit_names[i],
                str(fit.samples[i]),
                f"{names[weakest]}: {100 * shares[weakest]:.3g} %",
                as_matrix(noise[None]) if has_noise else "-",
                as_matrix(np.nanstd(x[:, i, :n], axis=0)[None]) if has_noise else "-",
                str(chosen.stages[i]) if has_law else "-",
                f"{chosen.pole[i]:g}" if has_law and chosen.stages[i] else "-",
            ]
        )
    titles = ["unit", "transitions", "least excited", "noise of x", "spread of x", "memory", "pole"]
    legend = (
        "Excitation is the share of a signal that the predictor's other signals do not explain. "
        "The noise is the deviation of the error in predicting the next x, and the spread that "
        "of x in the log. Memory counts the stages of each signal's filter. All are estimates."
    )
    return f"{table(titles, rows, '<>>>>>>')}\n\n{paragraph(legend)}"


def advice(design: Design, i: int) -> list[str]:
    """For a unit that is infeasible, or whose laws a richer predictor contradicts."""
    problem = design.problem
    is_given = problem.targets.gain is not None
    first = (
        f"{'The given gain cannot' if is_given else 'No law can'} be certified for every predictor "
        "that the log allows. "
        + ("Mind the sign: u = K x." if is_given else "Record for longer, or with larger inputs.")
    )
    if design.status[i] == Status.NOISE_BOUND_CONTRADICTED:
        first = (
            "A law is certified only on predictors that fit the log too poorly: on a richer one, "
            "it does not keep its promises. Record for longer, or with larger inputs."
        )
    less = [f"a {one.easier} {spelled(one.name)}" for one in problem.requirements if one.easier]
    if design.margin[i] == -1 and (is_given or less):  # more data would not help
        failure = "is unstable, or slower than was asked," if less else "is unstable"
        first = (
            f"The given law {failure} even on the predictor that fits best. Mind the sign: u = K x."
            if is_given
            else "No law as fast as was asked was found, even on the predictor that fits best."
        )
    lines = [first, *[f"Ask for less, with {' or '.join(less)}."] * bool(less)]
    asked = design.specification
    if asked.filter_gain is None and (asked.memory is not None or asked.filter_pole is not None):
        lines.append(
            f"Leave out {spelled('memory')} and {spelled('filter_pole')} to have them chosen."
        )
    return lines


def too_short(design: Design, i: int) -> str | None:
    """If the log cannot tell even the smallest predictor that was allowed."""
    sizes, around = design.unit_sizes, design.topology.neighbours[i]
    signals = sizes[i].n + sizes[i].m + sum(sizes[j].p for j in around if j >= 0)
    stages, count = design.specification.memory or 0, int(design.fit.samples[i])
    needed = (3 * signals + 1) * (stages + 1) + SPARE_SAMPLES
    if count >= needed:
        return None
    return (
        f"It has {counted(count, 'complete transition')}, and a predictor with "
        f"{counted(stages, 'stage')} needs at least {needed}. Record for longer."
    )


def _asymptotic(design: Design) -> list[str]:
    assert design.certificate.predictor is not None
    is_finite = np.asarray(design.certificate.predictor.finite_sample)
    return [name for name, finite in zip(design.unit_names, is_finite, strict=True) if not finite]
