"""A design as a table, a verdict and advice."""

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.explain import measured
from ddjax.explain.advice import Columns, advise
from ddjax.explain.assumptions import control_law, promises
from ddjax.explain.delay_check import delay_warning
from ddjax.explain.effort import effort_warning
from ddjax.refutation.findings import NOT_RUN, Cause, Finding
from ddjax.refutation.result import Check
from ddjax.synthesis.law import operating_points, unit_entries
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import (
    as_matrix,
    bullets,
    by_reader,
    counted,
    out_of,
    paragraph,
    rows_to_show,
    table,
)

# Printing must stay quick.
_MOST_CHECKED_FOR_DELAY = 2000
# With these, the table would be too wide for a terminal.
_ONLY_IN_FILES = ("K_filter", "filter_pole", "input_range")


def describe(
    design: Design, recording: Recording | None = None, columns: Columns | None = None
) -> str:
    """The last two arguments are those of `advise`."""
    design = jax.tree.map(np.asarray, design)
    problem, units = design.problem, design.status.shape[-1]
    how = f"method {problem.method.name}, noise model {problem.noise_model.name}"
    how = "from measured signals, with an estimated noise" if problem.is_measured else how
    heading = paragraph(f"{counted(units, 'unit')}, {how}, solver {design.solver}")
    if design.status.ndim > 1:
        return f"{heading}\n\n{_batch(design)}"
    if design.certified:
        verdict = [*_certified(design), paragraph(f"Apply {control_law(design)}")]
        verdict += map(paragraph, measured.notes(design))
        verdict.append(paragraph(check_line(design.check)))
        # The commands say this on stderr.
        if by_reader("", "Python") and units <= _MOST_CHECKED_FOR_DELAY:
            notes = (effort_warning(design), delay_warning(design))
            verdict += [paragraph(f"Note: {note}") for note in notes if note]
    else:
        advice = advise(design, recording, columns)
        lacking = out_of(len(advice), units, "unit", "has", "have")
        finding = f"Not certified: {lacking} no certificate"
        if design.check.refuted:
            finding = "Refuted: the log speaks against this law"
        finding += ", so nothing is promised for the network."
        verdict = [paragraph(finding), bullets(advice)]
    return "\n".join([heading, "", _units(design), "", *verdict])


def check_line(check: Check) -> str:
    """The verdict on one network that is not refuted, with the reason for its worst unit."""
    worst, names = int(np.lexsort((check.figure, check.finding))[-1]), check.unit_names
    reason = Finding(check.finding[worst]).sentence(check.figure[worst])
    if check.verdict == NOT_RUN:
        reason = "Nothing has tested what the certificate assumes."
    elif misfits := [i for i, cause in enumerate(check.cause) if Cause(cause).is_misfit]:
        cause = Cause(check.cause[misfits[0]]).sentence(check.cause_figure[misfits[0]], names)
        reason += f" But the certificate's model does not fit {names[misfits[0]]}. {cause}"
    return f"Check against the log: {check.verdict}. {reason.strip() or 'That is no proof.'}"


def _certified(design: Design) -> list[str]:
    """One sentence for a rate and a gain limit, and a list for anything more."""
    problem, when = design.problem, "if the noise is within its bound"
    if (confidence := problem.noise_model.confidence) is not None:
        when = f"with a confidence of {confidence.min():.6g} if the noise is as stated"
    if problem.is_measured:
        when = measured.condition(design)
    stable, more = f"Certified: {when}, these gains make the network stable", promises(design)
    if all(one.name in ("rate", "max_gain", "gain") for one in problem.requirements):
        return [paragraph(f"{', and '.join([stable, *more])}.")]
    return [paragraph(f"{stable}, and:"), *(paragraph(line, bullet=True) for line in more)]


def _units(design: Design) -> str:
    names, sizes, problem = design.unit_names, design.unit_sizes, design.problem
    numbers = {"margin": design.margin}
    if problem.method.bounds_degree:
        numbers["degree bound"] = design.degree_bound
    if (predictor := design.certificate.predictor) is not None:
        stages = np.where(np.isnan(predictor.pole), np.nan, predictor.stages)
        numbers |= {"memory": stages, "neighbour gain": design.fit.neighbour_gain}
    shown, (x0, u0) = list(rows_to_show(design.margin)), operating_points(design)
    laws = list(unit_entries(design, shown))
    if problem.noise_model.has_offset:
        for i, law in zip(shown, laws, strict=True):
            law |= {"x0": x0[i, : sizes[i].n], "u0": u0[i, : sizes[i].m]}
    matrices, rows = [key for key in max(laws, key=len) if key not in _ONLY_IN_FILES], []
    for i, law in zip(shown, laws, strict=True):
        status = Status(design.status[i])
        row = [names[i], status.label.replace("_", " ")]
        row += [
            f"{entries[i]:.3g}" if np.isfinite(entries[i]) else "-" for entries in numbers.values()
        ]
        law = law if status == Status.CERTIFIED else {}
        rows.append(row + [as_matrix(np.atleast_2d(law[k])) if k in law else "-" for k in matrices])
    text = table(["unit", "status", *numbers, *matrices], rows, "<<" + ">" * (len(rows[0]) - 2))
    if len(rows) < len(names):
        text += f"\nThese are the {len(rows)} units with the lowest margins; a file holds them all."
    return text


def _batch(design: Design) -> str:
    counts = {status: int((design.status == status).sum()) for status in Status}
    rows = [[status.label.replace("_", " "), str(n)] for status, n in counts.items() if n]
    share = out_of(design.certified.sum(), design.certified.size, "network", "is", "are")
    verdict = (
        f"{share} certified, in a batch of shape {design.certified.shape}. designs[i] picks one."
    )
    return f"{table(['status', 'units'], rows, '<>')}\n\n{paragraph(verdict)}"
