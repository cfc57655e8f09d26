"""The arrays that hold a study's outcomes, in memory or in a store."""

import dataclasses
import functools
import importlib.metadata
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from ddjax.studies.jobs import NOT_AUDITED, Job
from ddjax.studies.settings import SEARCHES, Study, sought
from ddjax.studies.trial import Outcomes
from ddjax.synthesis.status import Status

EXTRAS = ("radius", "cost", "gain")
AXES = {"unit_count": ("status",), "gain": ("unit", "input", "state")}


class Column(NamedTuple):
    """One outcome. `shape` follows (cell, network), and `fill` stands where there is no value."""

    dtype: str
    fill: Any
    shape: tuple[int, ...] = ()


def columns(study: Study, keep: tuple[str, ...]) -> dict[str, Column]:
    units, (n, m, _) = max(map(study.shape, study.cells))
    number = Column("float64", np.nan)
    extras = {
        "radius": number,
        "cost": number,
        "gain": Column("float64", np.nan, (units, m, n)),
    }
    extras = {name: extras[name] for name in keep}
    extras |= {SEARCHES[name][1]: number for cell in study.cells for name in sought(cell)}
    return {
        "certified": Column("bool", False),
        "audit": Column("int8", NOT_AUDITED),
        "margin": number,
        "unit_count": Column("int32", 0, (len(Status),)),
    } | extras


@functools.cache
def versions() -> dict[str, str]:
    """The packages whose version may change a random number or a verdict."""
    try:
        own = importlib.metadata.version("ddjax")
    except importlib.metadata.PackageNotFoundError:
        own = "not installed"
    return {"ddjax": own, "jax": jax.__version__, "jaxlib": jaxlib.__version__}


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
