"""What `tune` found, for one log or for each network of a batch."""

from typing import Any

import numpy as np

from ddjax.analysis.objectives import OfLimit
from ddjax.analysis.tuning import Tuning
from ddjax.cli.terminal import print_paragraph, print_table
from ddjax.plants.audit import Verdict
from ddjax.studies.tuning_batch import Chunk
from ddjax.text import counted, out_of, rounded


def print_outcome(tuning: Tuning) -> None:
    """For one network."""
    objective, values = tuning.objective, np.asarray(tuning.values)
    is_noise = objective.least_value is not None
    name, is_measured = objective.parameter.name, objective.problem.is_measured
    print()
    if not tuning.design.certified:
        if is_measured and np.isfinite(values).any():
            print_paragraph(
                f"The best filter pole was {tuning.alpha:.4g}, and its design did not stand up to "
                "the log. `ddjax design` chooses a predictor for each unit."
            )
        elif len(values) > 1:
            bounds = "" if is_measured else " for the stated bounds"
            print_paragraph(f"No {name} that was tried certifies the network{bounds}.")
        if is_noise and np.isfinite(values).any():
            print_paragraph(
                f"The {objective.name} is about {np.nanmax(values):.3g}. Tuning never lowers a "
                "stated bound: only what you know of the plant can justify that."
            )
        return
    value = rounded(float(tuning.value), up=not is_noise)
    if objective.parameter.exists:
        before = "which was not certified"
        if np.isfinite(values[0]):
            before = f"with {rounded(values[0], up=not is_noise)}"
        print_paragraph(
            f"Tuned: at {name} {tuning.alpha:.4g} the {objective.name} is {value}. "
            f"The start was {name} {tuning.alphas[0]:.4g}, {before}."
        )
    else:
        print_paragraph(f"This design has no alpha to tune. The {objective.name} is {value}.")
    if is_noise and np.ptp(tuning.design.specification.noise.level) > 0:
        print_paragraph("That is the highest of the units' bounds, which all rose by one factor.")
    if is_noise:
        print_paragraph("These gains are certified for that bound. It is no estimate of the noise.")
    elif is_measured:
        print_paragraph(
            "That bound is on signals over their deviations in the log, and serves to compare "
            "poles. This pole was fitted to the log, so the confidence is asymptotic. That holds "
            "too if you give it to `ddjax design` with this log, whatever is printed there."
        )
    elif not isinstance(objective, OfLimit):
        print_paragraph("The cost is simulated on the least-squares model, and is no guarantee.")


def network_results(chunk: Chunk) -> list[dict[str, Any]]:
    tuning = chunk.tuning
    spec, shape = tuning.design.specification, (len(chunk.networks), 1)
    values, started = np.asarray(tuning.values), np.asarray(tuning.start.certified)
    first_value = np.take_along_axis(values, np.isfinite(values).argmax(axis=0)[None], 0)[0]
    claims = {"noise": spec.noise.level, "coupling_noise": spec.coupling_noise.level}
    claims |= {"rate": spec.rate, "max_gain": spec.max_gain}
    columns = {
        "index": chunk.networks,
        "certified": tuning.design.certified,
        "alpha": tuning.alpha,
        "value": tuning.value,
        **{name: np.broadcast_to(v, shape)[:, 0] for name, v in claims.items() if v is not None},
        "certified_at_start": started,
        "value_at_start": np.where(started, first_value, np.nan),
        "audit": [Verdict(verdict).name.lower() for verdict in chunk.audit],
    }
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def print_batch(results: list[dict[str, Any]], objective: str) -> None:
    def count(name: str, wanted: Any = True) -> int:
        return sum(result[name] == wanted for result in results)

    def quantiles(name: str, among: str) -> list[str]:
        values = [result[name] for result in results if result[among]]
        points = np.quantile(values, (0.1, 0.5, 0.9)) if values else ()
        return [str(len(values)), *([f"{point:.4g}" for point in points] or "---")]

    rows = [
        [f"{objective} at the start", *quantiles("value_at_start", "certified_at_start")],
        [f"{objective}, tuned", *quantiles("value", "certified")],
        ["tuned alpha", *quantiles("alpha", "certified")],
    ]
    print_table(["", "networks", "10 %", "median", "90 %"], rows, "<>>>>")
    print()
    print_paragraph(
        f"{out_of(count('certified'), len(results), 'network', 'is', 'are')} certified, against "
        f"{count('certified_at_start')} at the start. The true models refute "
        f"{counted(count('audit', 'false'), 'certificate')}."
    )
    if undecided := count("audit", "undecided"):
        left = counted(undecided, "certificate")
        print_paragraph(f"The audit could neither prove nor refute {left}.")
