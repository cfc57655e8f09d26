"""Linear units and the networks that they form (the paper's section II).

Arrays are stacked over the units and padded with zeros to the largest one. Functions take a single
network; `jax.vmap` makes a batch.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.topology import Topology
from ddjax.laws.law import Law, as_law, require_shapes
from ddjax.laws.system import System
from ddjax.numerics.arrays import AnyArray, as_floats, namespace
from ddjax.numerics.precision import in_float64
from ddjax.text import counted


def optional_floats(values: Any) -> AnyArray | None:
    return None if values is None else as_floats(values)


def _as_sizes(sizes: Sequence[tuple[int, int, int]] | None) -> tuple[Sizes, ...] | None:
    return None if sizes is None else tuple(Sizes(*map(int, size)) for size in sizes)


class Units(eqx.Module):
    """x⁺ = A x + B1 u + B2 v and y = C x + D1 u + D2 v for each unit.

    Attributes:
        A, B1, B2, C: indexed (unit, row, column), and padded with zeros to the largest unit.
        D1, D2: the same. A feedthrough that is None is zero and costs nothing.
        sizes: each unit's numbers (n, m, p) of states, inputs and ports, where they differ.

    Raises:
        InputError: if the shapes do not fit together.

    Example:
        >>> import numpy as np, ddjax
        >>> one = np.ones((2, 1, 1))
        >>> ddjax.Units(A=1.1 * one, B1=one, B2=0.1 * one, C=one).count
        2
    """

    A: Float[AnyArray, "*batch units n n"] = eqx.field(converter=as_floats)
    B1: Float[AnyArray, "*batch units n m"] = eqx.field(converter=as_floats)
    B2: Float[AnyArray, "*batch units n p"] = eqx.field(converter=as_floats)
    C: Float[AnyArray, "*batch units p n"] = eqx.field(converter=as_floats)
    D1: Float[AnyArray, "*batch units p m"] | None = eqx.field(
        converter=optional_floats, default=None
    )
    D2: Float[AnyArray, "*batch units p p"] | None = eqx.field(
        converter=optional_floats, default=None
    )
    sizes: tuple[Sizes, ...] | None = eqx.field(converter=_as_sizes, static=True, default=None)

    def __check_init__(self) -> None:
        if min(self.A.ndim, self.B1.ndim, self.B2.ndim) < 3:
            raise InputError("the matrices of the units are indexed (unit, row, column)")
        n, m, p = self.padded
        blocks = {"A": (n, n), "B1": (n, m), "B2": (n, p), "C": (p, n), "D1": (p, m), "D2": (p, p)}
        for name, block in blocks.items():
            matrix, shape = getattr(self, name), (*self.A.shape[:-2], *block)
            if matrix is not None and matrix.shape != shape:
                raise InputError(f"{name} has shape {matrix.shape}; the others call for {shape}")
        if self.sizes is not None and len(self.sizes) != self.count:
            raise InputError(f"give one size for each unit ({self.count}); got {len(self.sizes)}")

    @staticmethod
    def from_system(
        system: ArrayLike, padded: tuple[int, int, int], sizes: Sequence[Sizes] | None = None
    ) -> "Units":
        """From the stacked and padded [[A, B1, B2], [C, D1, D2]], as in a design's `fit.model`."""
        n, m, _ = padded
        blocks = as_floats(system)
        rows = (blocks[..., :n, :], blocks[..., n:, :])
        columns = (slice(n), slice(n, n + m), slice(n + m, None))
        A, B1, B2, C, D1, D2 = (row[..., column] for row in rows for column in columns)
        return Units(A, B1, B2, C, D1, D2, _as_sizes(sizes))

    @staticmethod
    def stack(systems: Sequence[ArrayLike], sizes: Sequence[tuple[int, int, int]]) -> "Units":
        """From each unit's own [[A, B1, B2], [C, D1, D2]] and its (n, m, p)."""
        each = [Sizes(*size) for size in sizes]
        if not 0 < len(systems) == len(each):
            raise InputError(
                f"got {counted(len(systems), 'system')} and {counted(len(each), 'size')}"
            )
        padded = Sizes(*map(max, zip(*each, strict=True)))
        stacked = np.zeros((len(each), padded.n + padded.p, sum(padded)))
        for target, system, size in zip(stacked, systems, each, strict=True):
            if np.shape(system) != (size.n + size.p, sum(size)):
                raise InputError(f"a system of shape {np.shape(system)} does not fit {size}")
            target[np.ix_(size.rows(padded), size.columns(padded))] = system
        units = Units.from_system(stacked, padded)
        D1, D2 = (D if np.any(D) else None for D in (units.D1, units.D2))
        unlike = tuple(each) if len(set(each)) > 1 else None
        return Units(units.A, units.B1, units.B2, units.C, D1, D2, unlike)

    @property
    def count(self) -> int:
        return self.A.shape[-3]

    @property
    def padded(self) -> Sizes:
        return Sizes(self.A.shape[-1], self.B1.shape[-1], self.B2.shape[-1])

    def used(self, signal: str) -> Bool[np.ndarray, "_ channels"]:
        """Which of the "n", "m" or "p" channels of each unit are not padding; one row if all."""
        return used_channels(self.sizes or [self.padded], signal)


def unit_systems(units: Units) -> System:
    """Each unit from (u, v) to (x, y), which is what a law is closed on."""
    xp, (n, m, p), stack = namespace(units), units.padded, units.A.shape[:-2]
    D1 = np.zeros((*stack, p, m)) if units.D1 is None else units.D1
    D2 = np.zeros((*stack, p, p)) if units.D2 is None else units.D2
    C = xp.concatenate([np.broadcast_to(np.eye(n), (*stack, n, n)), units.C], axis=-2)
    D = xp.concatenate([np.zeros((*stack, n, m + p)), xp.concatenate([D1, D2], axis=-1)], axis=-2)
    return System(units.A, xp.concatenate([units.B1, units.B2], axis=-1), C, D)


def used_channels(sizes: Sequence[Sizes], signal: str) -> Bool[np.ndarray, "_ channels"]:
    counts = np.array([getattr(size, signal) for size in sizes])
    return np.arange(counts.max()) < counts[:, None]


class Coupling(eqx.Module):
    """v_i = own_i y_i + Σ blocks_ij y_j over the neighbours j: the paper's M, row by row.

    `Coupling.diffusive` and `Coupling.from_matrix` are the easy ways to make one.

    Attributes:
        topology: the neighbour lists.
        own, blocks: a p×p block for each unit, and one for each of its neighbour slots.

    Raises:
        InputError: if the blocks do not fit the neighbour lists.

    Example:
        >>> import ddjax
        >>> line = ddjax.Topology.from_edges(2, [(0, 1)])
        >>> ddjax.Coupling.diffusive(line, 0.5).matrix().tolist()
        [[-0.5, 0.5], [0.5, -0.5]]
    """

    topology: Topology
    own: Float[AnyArray, "*batch units p p"] = eqx.field(converter=as_floats)
    blocks: Float[AnyArray, "*batch units slots p p"] = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        lists = self.topology.neighbours.shape[-2:]
        diagonal = (*self.blocks.shape[:-3], *self.blocks.shape[-2:])
        if self.blocks.shape[-4:-2] != lists or self.own.shape != diagonal:
            raise InputError(
                f"neighbour lists of shape {lists} need a p×p block for each slot and each unit; "
                f"got shapes {self.blocks.shape} and {self.own.shape}"
            )

    @staticmethod
    @in_float64
    def diffusive(topology: Topology, weights: ArrayLike) -> "Coupling":
        """v_i = Σ weight·(y_j − y_i), with one weight for all edges or one for each slot."""
        blocks = jnp.where(topology.occupied, as_floats(weights), 0.0)[..., None, None]
        return Coupling(topology, -blocks.sum(axis=-3), blocks)

    @staticmethod
    def from_matrix(
        matrix: ArrayLike, ports: Sequence[int], *, directed: bool = False
    ) -> "Coupling":
        """From the dense M, where unit i has ports[i] rows. Its non-zero blocks are the edges."""
        units, p = len(ports), max(ports)
        if np.shape(matrix) != (sum(ports),) * 2:
            raise InputError(
                f"M has shape {np.shape(matrix)}, but the units have {counted(sum(ports), 'port')}"
            )
        used = np.flatnonzero(np.arange(p) < np.array(ports)[:, None])
        padded = np.zeros((units * p, units * p))
        padded[np.ix_(used, used)] = matrix
        blocks = padded.reshape(units, p, units, p).swapaxes(1, 2)
        pairs = np.argwhere(blocks.any(axis=(2, 3))).tolist()
        topology = Topology.from_edges(
            units, [(j, i) for i, j in pairs if i != j], directed=directed
        )
        index = np.arange(units)
        listed = blocks[index[:, None], topology.neighbours] * topology.occupied[..., None, None]
        return Coupling(topology, blocks[index, index], listed)

    @property
    def occupied_blocks(self) -> Float[Array, "*batch units slots p p"]:
        return jnp.where(self.topology.occupied[..., None, None], self.blocks, 0.0)

    @in_float64
    def matrix(self) -> Float[AnyArray, "ports ports"]:
        """The dense M of a single network, padding included."""
        units, _, p, _ = self.blocks.shape
        index = jnp.arange(units)
        dense = jnp.zeros((units, units, p, p)).at[index, index].set(self.own)
        dense = dense.at[index[:, None], self.topology.neighbours].add(self.occupied_blocks)
        return dense.swapaxes(1, 2).reshape(units * p, units * p)


class Network(eqx.Module):
    """Units whose ports are joined by a coupling: a true model, to record and to test gains on.

    Attributes:
        units: the dynamics of each unit.
        coupling: how each port input v follows from the outputs y.

    Raises:
        InputError: if the two differ in their numbers of units or ports.

    Example:
        >>> import numpy as np, ddjax
        >>> one = np.ones((2, 1, 1))
        >>> units = ddjax.Units(A=1.1 * one, B1=one, B2=0.1 * one, C=one)
        >>> coupling = ddjax.Coupling.from_matrix([[-1, 1], [1, -1]], ports=[1, 1])
        >>> round(float(ddjax.spectral_radius(ddjax.Network(units, coupling))), 3)
        1.1
    """

    units: Units
    coupling: Coupling

    def __check_init__(self) -> None:
        expected = (self.units.count, self.units.padded.p, self.units.padded.p)
        if self.coupling.own.shape[-3:] != expected:
            raise InputError(
                f"the units need coupling blocks of shape {expected}; got {self.coupling.own.shape}"
            )

    @property
    def topology(self) -> Topology:
        return self.coupling.topology


def require_single(plant: Any) -> None:
    if plant.units.A.ndim != 3:
        raise InputError("this function takes one network; map it over a batch with jax.vmap")


def law_for(units: Units, gain: Any) -> Law:
    """A law, or the gains of u = K x, checked against the units. None leaves the loop open."""
    n, m, _ = units.padded
    law = as_law(np.zeros((units.count, m, n)) if gain is None else gain)
    require_shapes(law, (units.count,), units.padded)
    if np.ndim(law.step):
        raise InputError(f"the units of a network share one period; got shape {law.step.shape}")
    return law
