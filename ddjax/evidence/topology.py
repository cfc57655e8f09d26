"""Who is coupled to whom, as neighbour lists, so that cost is linear in the number of units."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.precision import is_traced
from ddjax.text import spelled


class Topology(eqx.Module):
    """A graph, undirected or directed. `Topology.from_edges` is the easy way to make one.

    Attributes:
        neighbours: row i lists the units that act on unit i, and -1 marks an empty slot.
        acyclic: for a directed graph, whether the edge in each slot lies on no cycle. It is False
            in an empty slot, and where that is not known. An undirected graph has None.

    Example:
        >>> import ddjax
        >>> ddjax.Topology.from_edges(3, [(0, 1), (1, 2)]).neighbours.tolist()
        [[1, -1], [0, 2], [1, -1]]
        >>> fed = ddjax.Topology.from_edges(3, [(0, 1), (1, 2), (2, 1)], directed=True)
        >>> fed.neighbours.tolist(), fed.acyclic.tolist()
        ([[-1, -1], [0, 2], [1, -1]], [[False, False], [True, False], [False, False]])
    """

    neighbours: Int[AnyArray, "*batch units slots"]
    acyclic: Bool[AnyArray, "*batch units slots"] | None = None

    def __check_init__(self) -> None:
        if self.acyclic is None:
            return
        if self.acyclic.shape != self.neighbours.shape:
            shapes = f"{self.acyclic.shape}, the neighbour lists {self.neighbours.shape}"
            raise InputError(f"acyclic has shape {shapes}")
        if is_traced(self):
            return
        lists, acyclic = np.asarray(self.neighbours), np.asarray(self.acyclic, bool)
        for network in np.ndindex(lists.shape[:-2]):
            for i, slot in np.argwhere(acyclic[network] & ~_on_no_cycle(lists[network]))[:1]:
                raise InputError(
                    f"the edge in slot {slot} of the unit with index {i} is taken to lie on no "
                    "cycle, but it lies on one or the slot is empty"
                )

    @classmethod
    def from_edges(
        cls, units: int, edges: Iterable[tuple[int, int]], *, directed: bool = False
    ) -> "Topology":
        """Units are numbered from 0, and an edge may be listed twice.

        An edge (i, j) acts both ways, or if the graph is `directed` from i on j alone.
        """
        lists: list[set[int]] = [set() for _ in range(units)]
        for i, j in edges:
            if not (0 <= i < units and 0 <= j < units):
                raise InputError(f"edge ({i}, {j}) names a unit outside 0 to {units - 1}")
            if i == j:
                raise InputError(f"edge ({i}, {j}) joins a unit to itself")
            lists[j].add(i)
            if not directed:
                lists[i].add(j)
        neighbours = np.full((units, max([1, *map(len, lists)])), -1, dtype=np.int32)
        for row, members in zip(neighbours, lists, strict=True):
            row[: len(members)] = sorted(members)
        return cls(neighbours, _on_no_cycle(neighbours) if directed else None)

    @property
    def directed(self) -> bool:
        return self.acyclic is not None

    @property
    def units(self) -> int:
        return self.neighbours.shape[-2]

    @property
    def occupied(self) -> Bool[AnyArray, "*batch units slots"]:
        return self.neighbours >= 0

    def edges(self) -> list[tuple[int, int]]:
        """Each edge of a single network once, as (from, to), or if undirected with i < j."""
        rows = np.asarray(self.neighbours).tolist()
        if self.directed:
            return sorted((j, i) for i, row in enumerate(rows) for j in row if j >= 0)
        return [(i, j) for i, row in enumerate(rows) for j in sorted(row) if j > i]

    def gather(self, values: Float[Array, "units size"]) -> Float[Array, "units slots size"]:
        """Each neighbour's values in a single network, with zeros in the empty slots."""
        listed = jnp.asarray(values).at[jnp.maximum(self.neighbours, 0)].get(mode="clip")
        return jnp.where(self.occupied[..., None], listed, 0.0)


def require_undirected(topology: Topology) -> None:
    if topology.directed:
        raise InputError(
            "the graph is directed, but the methods `diffusive` and `general` assume a symmetric "
            f"coupling; only a design with {spelled('noise', 'estimate')} covers edges that act "
            "one way"
        )


def _on_no_cycle(neighbours: Int[np.ndarray, "units slots"]) -> Bool[np.ndarray, "units slots"]:
    """An edge lies on a cycle just if both its ends are in one strongly connected component."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    occupied, units = neighbours >= 0, len(neighbours)
    ends = (np.nonzero(occupied)[0].astype(np.int32), neighbours[occupied].astype(np.int32))
    graph = csr_array((np.ones(occupied.sum()), ends), shape=(units, units))
    _, component = connected_components(graph, connection="strong")
    return np.asarray(occupied & (component[neighbours] != component[:, None]))
