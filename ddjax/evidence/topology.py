"""Who is coupled to whom, as neighbour lists, so that cost is linear in the number of units."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray


class Topology(eqx.Module):
    """An undirected graph. `Topology.from_edges` is the easy way to make one.

    Attributes:
        neighbours: row i lists the neighbours of unit i, and -1 marks an empty slot.

    Example:
        >>> import ddjax
        >>> ddjax.Topology.from_edges(3, [(0, 1), (1, 2)]).neighbours.tolist()
        [[1, -1], [0, 2], [1, -1]]
    """

    neighbours: Int[AnyArray, "*batch units slots"]

    @classmethod
    def from_edges(cls, units: int, edges: Iterable[tuple[int, int]]) -> "Topology":
        """Units are numbered from 0. An edge may be listed twice, or in both directions."""
        lists: list[set[int]] = [set() for _ in range(units)]
        for i, j in edges:
            if not (0 <= i < units and 0 <= j < units):
                raise InputError(f"edge ({i}, {j}) names a unit outside 0 to {units - 1}")
            if i == j:
                raise InputError(f"edge ({i}, {j}) joins a unit to itself")
            lists[i].add(j)
            lists[j].add(i)
        neighbours = np.full((units, max([1, *map(len, lists)])), -1, dtype=np.int32)
        for row, members in zip(neighbours, lists, strict=True):
            row[: len(members)] = sorted(members)
        return cls(neighbours)

    @property
    def units(self) -> int:
        return self.neighbours.shape[-2]

    @property
    def occupied(self) -> Bool[AnyArray, "*batch units slots"]:
        return self.neighbours >= 0

    def edges(self) -> list[tuple[int, int]]:
        """Each edge of a single network once, as (i, j) with i < j."""
        rows = np.asarray(self.neighbours).tolist()
        return [(i, j) for i, row in enumerate(rows) for j in sorted(row) if j > i]

    def gather(self, values: Float[Array, "units size"]) -> Float[Array, "units slots size"]:
        """Each neighbour's values in a single network, with zeros in the empty slots."""
        found = jnp.asarray(values).at[jnp.maximum(self.neighbours, 0)].get(mode="clip")
        return jnp.where(self.occupied[..., None], found, 0.0)
