"""The size at which the paper's experiments are run."""

import dataclasses
from typing import Any

from ddjax.studies.paper import published
from ddjax.studies.paper.published import Conditions
from ddjax.studies.settings import Study


@dataclasses.dataclass(frozen=True)
class Setup:
    """By default the paper's own, but for fewer networks in the slow centralized table.

    The first of the `cells` is the basic setup, and each of the others changes one thing in it.
    """

    units: int = published.UNITS
    cells: tuple[Conditions, ...] = tuple(published.FEASIBLE)
    networks: int = published.NETWORKS
    centralized_samples: tuple[int, ...] = tuple(published.CENTRALIZED_FEASIBLE)
    centralized_networks: int = 3
    seed: int = 0

    def __post_init__(self) -> None:
        # A study checks its numbers, which should not wait until its turn has come.
        self.study(self.networks)
        self.study(self.centralized_networks)

    @property
    def basic(self) -> Conditions:
        return self.cells[0]

    @property
    def comparable(self) -> bool:
        """Whether the grids are those of the paper."""
        return self.units == published.UNITS

    def sweeps(self) -> dict[str, list[Conditions]]:
        """For each condition that is varied, the cells of its table in rising order."""
        varied = {
            name: [cell for cell in self.cells if cell[index] != self.basic[index]]
            for index, name in enumerate(Conditions._fields)
        }
        return {name: sorted([self.basic, *cells]) for name, cells in varied.items() if cells}

    def study(self, networks: int, **changes: Any) -> Study:
        """The basic setup, on the Euler matrices that the paper prints."""
        settings = {"discretization": "euler", **self.basic._asdict(), **changes}
        return Study(networks, units=self.units, seed=self.seed, **settings)


# Changes of noise alone compile nothing new.
SMALL = Setup(
    units=6,
    cells=tuple(Conditions(noise, extra_edges=2) for noise in (1e-3, 2.5e-3, 5e-3, 1e-2)),
    networks=8,
    centralized_samples=(200,),
    centralized_networks=2,
)
