"""The arrays that hold a study's outcomes, in memory or in a store."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from ddjax.evidence.axes import Sizes
from ddjax.laws.parts import FILTER, PARTS, PENDING, REMEMBERED, Part
from ddjax.options import GIVEN, SEARCHES
from ddjax.studies.cells import Cell, has_weights, is_estimated, most_stages, sought
from ddjax.studies.jobs import NOT_AUDITED, Job
from ddjax.studies.settings import Study
from ddjax.studies.trial import COUNTED, POLES, Outcomes
from ddjax.version import VERSION

EXTRAS = ("radius", "cost", "gain")
# The outcomes that hold the laws. They can be too large to load.
LAWS = (*GIVEN, POLES)
AXES = {"unit_count": ("status",), POLES: ("unit",)} | {
    part.field: ("unit", "input", part.dimension) for part in PARTS
}
NO_COUNT = -1


class Column(NamedTuple):
    """One outcome. `shape` follows (cell, network), and `fill` stands where there is no value."""

    dtype: str
    fill: Any
    shape: tuple[int, ...] = ()


def extra_outcomes(cell: Cell, keep: Sequence[str]) -> list[str]:
    """What a cell's networks have beside their verdicts, margins and audits."""
    names = [*keep, *(SEARCHES[name][1] for name in sought(cell))]
    if "gain" in keep:
        names += [part.field for part in REMEMBERED if _blocks(cell, part)]
        names += [POLES] * bool(most_stages(cell))
    checked = ["refuted_units"] * bool(cell.get("check"))
    if is_estimated(cell):
        return list(dict.fromkeys([*names, "radius", "outside", *checked]))
    names += ["outside", "set_radius"] * (cell.get("confidence") is not None) + checked
    return names + ["cost_ratio", "bound_ratio"] * has_weights(cell)


def _blocks(cell: Cell, part: Part) -> int:
    """In continuous time no gain reads the commands that wait."""
    if part.option is None:
        return 1
    if part == FILTER:
        return most_stages(cell)
    return 0 if part == PENDING and cell.get("continuous") else int(cell.get(part.option) or 0)


def columns(study: Study, keep: tuple[str, ...]) -> dict[str, Column]:
    units, sizes = max(map(study.shape, study.cells))
    number, padded, others = Column("float64", np.nan), Sizes(*sizes), {}
    for part in PARTS:
        width = part.width(padded) * max(_blocks(cell, part) for cell in study.cells)
        others[part.field] = number._replace(shape=(units, padded.m, width))
    others[POLES] = number._replace(shape=(units,))
    others["outside"] = Column("int8", NO_COUNT)
    others["refuted_units"] = Column("int32", NO_COUNT)
    return {
        "certified": Column("bool", False),
        "audit": Column("int8", NOT_AUDITED),
        "margin": number,
        "unit_count": Column("int32", 0, (len(COUNTED),)),
    } | {
        name: others.get(name, number)
        for cell in study.cells
        for name in extra_outcomes(cell, keep)
    }


def versions() -> dict[str, str]:
    """The packages whose version may change a random number or a verdict."""
    return {"ddjax": VERSION, "jax": jax.__version__, "jaxlib": jaxlib.__version__}


@dataclasses.dataclass
class Results:
    """A study's outcomes so far. The arrays are NumPy's or Zarr's.

    Attributes:
        description: the settings and versions, as JSON can hold them.
        done: for each cell, which blocks of `description["block"]` networks have been saved.
    """

    description: dict[str, Any]
    arrays: dict[str, Any]
    done: Any

    @staticmethod
    def in_memory(description: dict[str, Any], layout: dict[str, Column]) -> "Results":
        front, blocks = extent(description)
        arrays = {
            name: np.full((*front, *column.shape), column.fill, column.dtype)
            for name, column in layout.items()
        }
        return Results(description, arrays, np.zeros(blocks, bool))

    def save(self, job: Job, outcomes: Outcomes) -> None:
        """A block counts as done only once all of it is written."""
        place = (job.cell, slice(job.networks.start, job.networks.stop))
        for name, values in outcomes.items():
            self.arrays[name][(*place, *map(slice, values.shape[1:]))] = values
        self.done[job.cell, job.networks.start // self.description["block"]] = True


def extent(description: dict[str, Any]) -> tuple[tuple[int, int], tuple[int, int]]:
    """The sizes of (cell, network) and of (cell, block)."""
    cells, networks = len(description["cells"]), description["networks"]
    return (cells, networks), (cells, -(-networks // description["block"]))
