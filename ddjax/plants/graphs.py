"""The paper's random topology: a ring with extra edges, called chords here."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.numerics.precision import in_float64
from ddjax.text import counted

OVERFLOW_PROBABILITY = 1e-3
GRAPHS = ("undirected", "directed", "acyclic")


def ring_edges(units: int) -> int:
    return units if units > 2 else units - 1


def possible_chords(units: int) -> int:
    return units * (units - 1) // 2 - ring_edges(units)


def require_graph(units: int, extra_edges: int) -> None:
    if units < 1:
        raise InputError(f"a network needs at least one unit; got {units}")
    if not 0 <= extra_edges <= (most := possible_chords(units)):
        room = f"0 to {most}" if most else "no"
        raise InputError(
            f"a ring of {counted(units, 'unit')} has room for {room} extra edges; got {extra_edges}"
        )


@functools.cache
def chord_slots(units: int, extra_edges: int) -> int:
    """The fewest slots for chords that some unit overflows with at most OVERFLOW_PROBABILITY.

    The number of chords at one unit is hypergeometric, and a union bound covers all units.
    """
    at_unit, total = units - 3, possible_chords(units)
    slots, tail = max(0, min(at_unit, extra_edges)), 0.0
    while slots > 0:
        ways = _log_choose(at_unit, slots) + _log_choose(total - at_unit, extra_edges - slots)
        tail += math.exp(ways - _log_choose(total, extra_edges))
        if units * tail > OVERFLOW_PROBABILITY:
            break
        slots -= 1
    return slots


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@in_float64
def ring_with_chords(
    key: PRNGKeyArray, units: int, extra_edges: int
) -> tuple[Topology, Int[Array, "units slots"]]:
    """A ring with exactly `extra_edges` distinct chords, and the number of the edge in each slot.

    Every such graph that fits the neighbour lists is equally likely. At most one in a thousand does
    not fit, and is drawn again.
    """
    require_graph(units, extra_edges)
    return _ring_with_chords(key, units, extra_edges)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _ring_with_chords(key: PRNGKeyArray, units: int, extra_edges: int) -> tuple[Topology, Array]:
    index = jnp.arange(units, dtype=jnp.int32)[:, None]
    if units <= 2:
        return Topology(units - 1 - index if units == 2 else index - 1), 0 * index
    before, after = (index - 1) % units, (index + 1) % units
    neighbours, edges = jnp.hstack([before, after]), jnp.hstack([before, index])
    if extra_edges:
        others, chords = _chord_lists(key, units, extra_edges)
        neighbours, edges = jnp.hstack([neighbours, others]), jnp.hstack([edges, units + chords])
    return Topology(neighbours), edges


def one_way(ring: Topology, *, closed: bool) -> Topology:
    """A graph from `ring_with_chords` with each edge pointing to the unit with the higher number.

    The edge between the last unit and the first is the exception. If the ring stays `closed`, it
    points to the first, which puts every edge on a cycle. Otherwise it goes, and no cycle is left.
    """
    unit, slot = jnp.indices(ring.neighbours.shape)
    kept = (ring.neighbours < unit) & (slot != 1) | (slot == 0) & closed
    neighbours = jnp.where(kept, ring.neighbours, -1)
    return Topology(neighbours, (neighbours >= 0) & (not closed))


def _chord_lists(key: PRNGKeyArray, units: int, count: int) -> tuple[Array, Array]:
    """For each unit and slot, the other end of a chord and that chord's number."""
    slots = chord_slots(units, count)
    position = jnp.arange(2 * count)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        chords, redraw, tries = state[:3]
        fresh = _draw_chords(jax.random.fold_in(key, tries), possible_chords(units), count)
        chords = jnp.sort(jnp.where(redraw, fresh, chords))
        repeated = jnp.diff(chords, prepend=-1) == 0
        # Sorted by unit, an end's slot is its distance from that unit's first end.
        ends = jnp.sort(_ends(chords, units) * len(position) + position)
        unit = ends // len(position)
        slot = position - jax.lax.cummax(jnp.where(jnp.diff(unit, prepend=-1) > 0, position, 0))
        redraw = jnp.where(repeated.any(), repeated, slot.max() >= slots)
        return chords, redraw, tries + 1, ends, slot

    start: Any = (position[:count], jnp.ones(count, bool), jnp.uint32(0), position, position)
    chords, _, _, ends, slot = jax.lax.while_loop(lambda state: state[1].any(), attempt, start)
    unit, end = jnp.divmod(ends, len(position))
    other = _ends(chords, units)[(end + count) % len(position)]
    empty = jnp.full((units, slots), -1, jnp.int32)
    return (
        empty.at[unit, slot].set(other.astype(jnp.int32)),
        empty.at[unit, slot].set((end % count).astype(jnp.int32)),
    )


def _draw_chords(key: PRNGKeyArray, total: int, count: int) -> Int[Array, " count"]:
    """Repeats are allowed while they are rare. A dense graph can afford a permutation instead."""
    if 4 * count > total:
        return jax.random.permutation(key, total)[:count]
    return (jax.random.bits(key, (count,), jnp.uint64) % total).astype(int)


def _ends(chords: Int[Array, " count"], units: int) -> Int[Array, " 2*count"]:
    """Chord c starts at unit c mod units and spans 2 + c // units steps along the ring."""
    span, start = jnp.divmod(chords, units)
    return jnp.concatenate([start, (start + span + 2) % units])
