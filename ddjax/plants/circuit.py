"""DC microgrids as circuits: buck converters in continuous time, joined by RL lines."""

import functools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import in_float64
from ddjax.plants.graphs import require_graph, ring_edges, ring_with_chords
from ddjax.plants.microgrid import converters, require_range
from ddjax.plants.network import Units

VOLTAGE = 48.0

# The converters and line resistances span those of Nahata et al. (arXiv 2007.10134), in SI units.
RANGES = {
    "resistance": (0.1, 0.6),
    "inductance": (1.3e-3, 3e-3),
    "capacitance": (1.7e-3, 3e-3),
    "load_conductance": (0.09, 0.11),
    "load_power": (0.0, 2400.0),
    "line_resistance": (0.4, 1.0),
    "line_inductance": (1e-7, 1e-3),
}
_MAY_BE_ZERO = ("resistance", "load_conductance", "load_power")


class Circuit(eqx.Module):
    """C V̇ = I − G V − P/V + v and L İ = u − V − R I for each unit, with x = (V, I) and y = V.

    A line's current flows from the first of its `ends` to the second, and v is the sum of the line
    currents into a unit. The matrices are those of the circuit linearised at 48 V.

    Attributes:
        resistance, inductance, capacitance: R, L and C of each converter's filter, in SI units.
        load_conductance, load_power: G and P of each converter's load.
        line_resistance, line_inductance: of each line.
        ends: the two units that each line joins, numbered from 0.
        topology: the neighbour lists of those lines. `from_lines` makes them for you.
    """

    resistance: Float[AnyArray, "*batch units"] = eqx.field(converter=as_floats)
    inductance: Float[AnyArray, "*batch units"] = eqx.field(converter=as_floats)
    capacitance: Float[AnyArray, "*batch units"] = eqx.field(converter=as_floats)
    load_conductance: Float[AnyArray, "*batch units"] = eqx.field(converter=as_floats)
    load_power: Float[AnyArray, "*batch units"] = eqx.field(converter=as_floats)
    line_resistance: Float[AnyArray, "*batch lines"] = eqx.field(converter=as_floats)
    line_inductance: Float[AnyArray, "*batch lines"] = eqx.field(converter=as_floats)
    ends: Int[AnyArray, "*batch lines 2"]
    topology: Topology

    def __check_init__(self) -> None:
        for name in RANGES:
            like = self.ends if name.startswith("line") else self.topology.neighbours
            shape = getattr(self, name).shape
            if shape != like.shape[:-1]:
                raise InputError(f"{name} must have shape {like.shape[:-1]}; got {shape}")

    @staticmethod
    def from_lines(
        lines: ArrayLike,
        *,
        resistance: ArrayLike,
        inductance: ArrayLike,
        capacitance: ArrayLike,
        load_conductance: ArrayLike,
        load_power: ArrayLike,
        line_resistance: ArrayLike,
        line_inductance: ArrayLike,
    ) -> "Circuit":
        """From the pair of units that each line joins, numbered from 0, and the other fields."""
        ends = np.array(lines, np.int32).reshape(-1, 2)
        topology = Topology.from_edges(np.size(resistance), [(i, j) for i, j in ends])
        per_unit = (resistance, inductance, capacitance, load_conductance, load_power)
        return Circuit(*per_unit, line_resistance, line_inductance, ends, topology)

    @property
    @in_float64
    def units(self) -> Units:
        """The matrices of ẋ = A x + B1 u + B2 v and y = C x."""
        load = self.load_conductance - self.load_power / VOLTAGE**2
        return converters(self.resistance, self.inductance, self.capacitance, load)

    @property
    @in_float64
    def system(self) -> Float[AnyArray, "*batch units 3 4"]:
        """Each unit's [[A, B1, B2], [C, D1, D2]], laid out like a design's `fit.model`."""
        units = self.units
        return jnp.block([[units.A, units.B1, units.B2], [units.C, jnp.zeros_like(units.C)]])

    @property
    def operating_point(self) -> tuple[AnyArray, AnyArray]:
        """The current I and the input u that hold every unit at 48 V, with idle lines."""
        current = self.load_conductance * VOLTAGE + self.load_power / VOLTAGE
        return current, VOLTAGE + self.resistance * current

    @in_float64
    def incidence(self) -> Float[AnyArray, "units lines"]:
        """The map from line currents to v, for a single circuit."""
        unit = jnp.arange(self.topology.units)[:, None]
        return (unit == self.ends[:, 1]).astype(float) - (unit == self.ends[:, 0])

    @in_float64
    def weights(self) -> Float[AnyArray, "units slots"]:
        """The conductance to the neighbour in each slot, for a single circuit."""
        incidence = self.incidence()
        between = -(incidence / self.line_resistance) @ incidence.T
        listed = jnp.take_along_axis(between, self.topology.neighbours, axis=1)
        return jnp.where(self.topology.occupied, listed, 0.0)


@in_float64
def circuit(
    key: PRNGKeyArray,
    units: int = 6,
    extra_edges: int = 1,
    *,
    resistance: ArrayLike = RANGES["resistance"],
    inductance: ArrayLike = RANGES["inductance"],
    capacitance: ArrayLike = RANGES["capacitance"],
    load_conductance: ArrayLike = RANGES["load_conductance"],
    load_power: ArrayLike = RANGES["load_power"],
    line_resistance: ArrayLike = RANGES["line_resistance"],
    line_inductance: ArrayLike = RANGES["line_inductance"],
) -> Circuit:
    """A random circuit on a ring with extra edges. Its constant-power loads often make it unstable.

    Each parameter is drawn uniformly from its range (low, high), in SI units.

    Args:
        key: draws the graph and the parameters.
        units, extra_edges: the number of converters on the ring, and of random lines beside it.
        resistance, inductance, capacitance: of each converter's filter.
        load_conductance, load_power: of each converter's resistive and constant-power load.
        line_resistance, line_inductance: of each line. The latter is uniform in its logarithm.

    Returns:
        The `Circuit`.

    Raises:
        InputError: if a range is malformed, or the graph has no room for the extra edges.

    Example:
        >>> import jax, ddjax
        >>> ddjax.circuit(jax.random.key(0), 6, 1).line_resistance.shape
        (7,)
    """
    require_graph(units, extra_edges)
    per_unit = (resistance, inductance, capacitance, load_conductance, load_power)
    ranges = dict(zip(RANGES, (*per_unit, line_resistance, line_inductance), strict=True))
    return _circuit(key, checked_ranges(ranges), units, extra_edges)


def checked_ranges(ranges: Mapping[str, ArrayLike]) -> dict[str, AnyArray]:
    checked = {name: as_floats(ends) for name, ends in ranges.items()}
    for name, ends in checked.items():
        require_range(name, ends, positive=name not in _MAY_BE_ZERO)
    return checked


@functools.partial(jax.jit, static_argnums=(2, 3))
def _circuit(key: PRNGKeyArray, ranges: dict[str, Array], units: int, extra_edges: int) -> Circuit:
    graph_key, parameter_key = jax.random.split(key)
    topology, edges = ring_with_chords(graph_key, units, extra_edges)
    lines = ring_edges(units) + extra_edges
    unit, other = jnp.broadcast_arrays(jnp.arange(units)[:, None], topology.neighbours)
    ends = jnp.zeros((lines, 2), int)
    ends = ends.at[jnp.where(unit < other, edges, lines)].set(
        jnp.stack([unit, other], axis=-1), mode="drop"
    )
    shares = jax.random.uniform(parameter_key, (len(RANGES), max(units, lines)))

    def draw(name: str, share: Array) -> Array:
        low, high = ranges[name]
        drawn = (
            low * (high / low) ** share if name == "line_inductance" else low + share * (high - low)
        )
        return drawn[: lines if name.startswith("line") else units]

    drawn = {name: draw(name, share) for name, share in zip(RANGES, shares, strict=True)}
    return Circuit(**drawn, ends=ends, topology=topology)
