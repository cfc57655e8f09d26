"""The paper's DC microgrid: buck converters with x = (V, I), joined by resistive lines."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.plants.discretization import discretize
from ddjax.plants.graphs import require_graph, ring_with_chords
from ddjax.plants.network import Coupling, Network, Units

PERIOD = 1e-3

# Linearised, a constant-power load is a negative conductance. These make the grid unstable.
CONSTANT_POWER_LOADS = (-5.0, -4.2)


def _range(low: float, high: float) -> Any:
    return eqx.field(converter=as_floats, default=(low, high))


class Ranges(eqx.Module):
    """The (low, high) of each uniformly drawn parameter in SI units; by default the paper's."""

    resistance: Float[AnyArray, "..."] = _range(0.1, 0.3)
    inductance: Float[AnyArray, "..."] = _range(0.45e-3, 0.55e-3)
    capacitance: Float[AnyArray, "..."] = _range(9e-3, 11e-3)
    conductance: Float[AnyArray, "..."] = _range(0.18, 0.22)
    line_resistance: Float[AnyArray, "..."] = _range(3.6, 4.4)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            positive = field.name not in ("resistance", "conductance")
            require_range(field.name, getattr(self, field.name), positive=positive)


def require_range(name: str, ends: AnyArray, *, positive: bool) -> None:
    if ends.shape != (2,):
        raise InputError(f"{name} must be a range (low, high); got shape {ends.shape}")
    if is_traced(ends):
        return
    if not (np.isfinite(ends).all() and ends[0] <= ends[1]):
        raise InputError(f"{name} must run from low to high; got {ends[0]} to {ends[1]}")
    if positive and ends[0] <= 0:
        raise InputError(f"{name} must be above 0; got {ends[0]}")


@in_float64
def microgrid(
    key: PRNGKeyArray,
    units: int = 50,
    extra_edges: int = 20,
    *,
    discretization: str | None = "zoh",
    period: ArrayLike = PERIOD,
    resistance: ArrayLike = Ranges.resistance,
    inductance: ArrayLike = Ranges.inductance,
    capacitance: ArrayLike = Ranges.capacitance,
    conductance: ArrayLike = Ranges.conductance,
    line_resistance: ArrayLike = Ranges.line_resistance,
) -> Network:
    """A random microgrid on a ring with extra edges.

    Args:
        key: draws the graph and the parameters.
        units, extra_edges: how many converters form the ring, and how many lines cross it.
        discretization: "zoh", "euler", or None for the same grid in continuous time.
        period: the sampling time in seconds.
        resistance, inductance, capacitance: the (low, high) from which each converter's filter is
            drawn uniformly, in SI units. The defaults are the paper's.
        conductance: the same for its load. `CONSTANT_POWER_LOADS` gives an unstable grid.
        line_resistance: the same for each line.

    Returns:
        A `Network` whose units have the state (V, I) and the output V.

    Raises:
        InputError: if a range is malformed, or the ring has no room for so many edges.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> grid.units.A.shape, len(grid.topology.edges())
        ((6, 2, 2), 8)
    """
    require_graph(units, extra_edges)
    ranges = Ranges(resistance, inductance, capacitance, conductance, line_resistance)
    grid = _continuous_grid(key, ranges, units, extra_edges)
    if discretization is None:
        return grid
    return Network(discretize(grid.units, period, discretization), grid.coupling)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _continuous_grid(key: PRNGKeyArray, ranges: Ranges, units: int, extra_edges: int) -> Network:
    graph_key, parameter_key = jax.random.split(key)
    topology, edges = ring_with_chords(graph_key, units, extra_edges)
    shares = jax.random.uniform(parameter_key, (5 * units + extra_edges,))
    R, L, C, Y, lines = (
        ends[0] + share * (ends[1] - ends[0])
        for ends, share in zip(
            jax.tree.leaves(ranges), jnp.split(shares, units * np.arange(1, 5)), strict=True
        )
    )
    return Network(converters(R, L, C, Y), Coupling.diffusive(topology, (1 / lines)[edges]))


def converters(R: AnyArray, L: AnyArray, C: AnyArray, Y: AnyArray) -> Units:
    """C V̇ = I − Y V + v and L İ = u − V − R I in continuous time, with y = V."""
    zero, one = jnp.zeros_like(R), jnp.ones_like(R)
    return Units(
        A=_matrices([[-Y / C, 1 / C], [-1 / L, -R / L]]),
        B1=_matrices([[zero], [1 / L]]),
        B2=_matrices([[1 / C], [zero]]),
        C=_matrices([[one, zero]]),
    )


def _matrices(rows: list[list[Array]]) -> Float[Array, "units rows columns"]:
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)
