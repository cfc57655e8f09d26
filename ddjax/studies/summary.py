"""From the outcome of each network to the figures of each cell."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ddjax.options import SEARCHES
from ddjax.plants.audit import Verdict
from ddjax.studies.cells import is_estimated
from ddjax.studies.layout import AXES, LAWS, Results
from ddjax.studies.options import RANGES, WORDS
from ddjax.studies.trial import COUNTED
from ddjax.synthesis.status import Status

if TYPE_CHECKING:
    import xarray

_Z_95 = 1.959963984540054
_REASONS = COUNTED[1:]


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95 % score interval of a rate, which stays useful at 0 and at 100 %."""
    z2 = _Z_95**2
    centre = (successes + z2 / 2) / (trials + z2)
    half = _Z_95 * math.sqrt(successes * (trials - successes) / trials + z2 / 4) / (trials + z2)
    return (centre - half if successes else 0.0, centre + half if successes < trials else 1.0)


def summarize(results: Results) -> list[dict[str, Any]]:
    """The figures and settings of each cell, as JSON can hold them."""
    description = results.description
    return [
        _figures(results, index) | cell | {"solver": description["solvers"][index]}
        for index, cell in enumerate(description["cells"])
    ]


def _figures(results: Results, cell: int) -> dict[str, Any]:
    row = {name: array[cell] for name, array in results.arrays.items() if name not in LAWS}
    certified, counts = row["certified"], row["unit_count"]
    refuted, outside = row["audit"] == Verdict.FALSE, np.equal(row.get("outside", 0), 1)
    figures: dict[str, Any] = {
        "networks": len(certified),
        "certified": int(certified.sum()),
        "false_certificates": int((refuted & ~outside).sum()),
        "undecided_audits": int((row["audit"] == Verdict.UNDECIDED).sum()),
        "certified_rate": float(certified.mean()),
        "interval": wilson_interval(int(certified.sum()), len(certified)),
        "failures": {reason.label: int((counts[:, reason] > 0).sum()) for reason in _REASONS},
        "median_margin": _finite_median(row["margin"]),
    }
    if "refuted_units" in row:
        figures["failures"][Status.REFUTED.label] = int((row["refuted_units"] > 0).sum())
    if "outside" in row:
        figures["outside_set"] = int(outside.sum())
        figures["refuted_outside_set"] = int((refuted & outside).sum())
    if "set_radius" in row:
        figures["median_set_radius"] = _finite_median(row["set_radius"])
    if is_estimated(results.description["cells"][cell]):
        figures["unstable_laws"] = int((certified & ~(row["radius"] < 1)).sum())
    if "cost_ratio" in row:
        figures["broken_bounds"] = int((row["cost_ratio"] > row["bound_ratio"]).sum())
        figures["median_cost_ratio"] = _statistic(np.median, row["cost_ratio"][certified])
        figures["largest_cost_ratio"] = _statistic(np.max, row["cost_ratio"][certified])
        figures["median_bound_ratio"] = _statistic(np.median, row["bound_ratio"][certified])
    if "radius" in row:
        figures["largest_radius"] = _statistic(np.max, row["radius"][certified])
    if "cost" in row:
        figures["mean_cost"] = _statistic(np.mean, row["cost"][certified])
    for _, name in SEARCHES.values():
        if name in row:
            figures[f"median_{name}"] = _statistic(np.median, row[name][certified])
    return figures


def _finite_median(values: np.ndarray) -> float | None:
    return _statistic(np.median, values[np.isfinite(values)])


def _statistic(function: Any, values: np.ndarray) -> float | None:
    value = float(function(values)) if values.size else math.nan
    return value if math.isfinite(value) else None


def as_dataset(results: Results, gains: Mapping[str, Any] | None = None) -> "xarray.Dataset":
    """`gains` stand in for the arrays of their names, which may be too large to load."""
    import xarray

    description, cells = results.description, summarize(results)
    dataset = xarray.Dataset(
        coords={
            "cell": np.arange(len(cells)),
            "network": np.arange(description["networks"]),
            "status": [status.label for status in COUNTED],
            "reason": list(cells[0]["failures"]),
            "end": ["low", "high"],
        },
        attrs={"versions": json.dumps(description["versions"])},
    )
    for name in cells[0]:
        missing = (np.nan, np.nan) if name in RANGES else np.nan
        values = [missing if cell[name] is None else cell[name] for cell in cells]
        if name in WORDS:
            # What was sought, chosen or estimated has no one value in a cell.
            values = [np.nan if isinstance(value, str) else value for value in values]
        if name in description["cells"][0] or name == "solver":
            dataset.coords[name] = (("cell", "end") if name in RANGES else "cell", values)
        elif name == "failures":
            dataset[name] = (("cell", "reason"), [list(cell[name].values()) for cell in cells])
        elif name not in ("networks", "certified"):
            dataset[name] = (("cell", "end") if name == "interval" else "cell", values)
    for name, array in results.arrays.items():
        axes = ("cell", "network", *AXES.get(name, ()))
        dataset[name] = gains[name] if gains and name in gains else (axes, array[...])
    return dataset
