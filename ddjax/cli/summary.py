"""A design as a table, a verdict and advice."""

from typing import TYPE_CHECKING

from ddjax.cli.terminal import as_matrix, print_notes, print_paragraph, print_table, rows_to_show

if TYPE_CHECKING:
    import numpy as np

    from ddjax.io.experiment import Experiment
    from ddjax.synthesis.result import Design


def print_design(design: "Design", experiment: "Experiment | None" = None) -> None:
    """With the experiment, advice uses the log's own column names."""
    import jax
    import numpy as np

    from ddjax.io.control_law import control_law
    from ddjax.synthesis.advice import advise

    design = jax.tree.map(np.asarray, design)
    spec, units = design.specification, len(design.status)
    print_paragraph(
        f"{units} units, method {spec.method}, noise model {spec.noise_model}, "
        f"solver {design.solver}"
    )
    print()
    _print_units(design)
    print()
    if design.certified:
        print_paragraph(f"Certified: {_promise(design)}")
        print_paragraph(f"Apply {control_law(design)}")
        return
    advice = advise(design, *((experiment.recording, experiment.columns) if experiment else ()))
    print_paragraph(
        f"Not certified: {len(advice)} of {units} units have no certificate, so nothing is "
        "promised for the network."
    )
    print_notes(advice)


def _print_units(design: "Design") -> None:
    import numpy as np

    from ddjax.io.control_law import operating_points
    from ddjax.synthesis.result import Status

    names, sizes, spec = design.unit_names, design.unit_sizes, design.specification
    x0, u0 = operating_points(design)
    columns = ["unit", "status", "margin", "K"]
    if spec.method == "diffusive":
        columns.insert(3, "degree bound")
    if spec.operating_point == "estimate":
        columns += ["x0", "u0"]
    rows = []
    for i in rows_to_show(design.margin):
        (n, m, _), status = sizes[i], Status(design.status[i])
        cells = {"unit": names[i], "status": status.label.replace("_", " ")}
        for title, values in (("margin", design.margin), ("degree bound", design.degree_bound)):
            cells[title] = f"{values[i]:.3g}" if np.isfinite(values[i]) else "-"
        for title, matrix in (("K", design.gain[i, :m, :n]), ("x0", x0[i, :n]), ("u0", u0[i, :m])):
            cells[title] = as_matrix(np.atleast_2d(matrix)) if status == Status.CERTIFIED else "-"
        rows.append([cells[title] for title in columns])
    print_table(columns, rows, "<<" + ">" * (len(columns) - 2))
    if len(rows) < len(names):
        print(f"These are the {len(rows)} units with the lowest margins; --out writes them all.")


def _promise(design: "Design") -> str:
    import numpy as np

    from ddjax.synthesis.advice import rounded

    def at_most(limit: "np.ndarray") -> str:
        value = float(np.max(limit))
        return f"{value:g}" if float(f"{value:g}") == value else rounded(value, up=True)

    spec = design.specification
    promise = "if the noise is within its bound, these gains make the network stable"
    if spec.rate is not None:
        promise += f", with a spectral radius of at most {at_most(spec.rate)}"
    if spec.max_gain is not None:
        promise += f", and each |K| is at most {at_most(spec.max_gain)}"
    return promise + "."
