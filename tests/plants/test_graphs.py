import collections

import jax
import numpy as np
import pytest
import scipy.stats

from ddjax.errors import InputError
from ddjax.plants import graphs


def draw(count, units, extra):
    keys = jax.random.split(jax.random.key(0), count)
    topology, edges = jax.vmap(lambda key: graphs.ring_with_chords(key, units, extra))(keys)
    return np.asarray(topology.neighbours), np.asarray(edges)


@pytest.mark.parametrize(
    ("units", "extra"), [(1, 0), (2, 0), (3, 0), (8, 20), (9, 26), (50, 100), (100_000, 40_000)]
)
def test_graph_is_a_ring_with_exactly_the_asked_chords(units, extra):
    for neighbours, edges in zip(*draw(2, units, extra), strict=True):
        i, slot = np.nonzero(neighbours >= 0)
        j = neighbours[i, slot]
        numbers = dict(zip(zip(i.tolist(), j.tolist(), strict=True), edges[i, slot], strict=True))
        assert len(numbers) == len(i) == 2 * (graphs.ring_edges(units) + extra)
        assert all(a != b and numbers[b, a] == number for (a, b), number in numbers.items())
        assert len(set(numbers.values())) == len(i) // 2
        assert all((a, a + 1) in numbers for a in range(units - 1))


def test_every_set_of_chords_is_equally_likely():
    neighbours, _ = draw(3600, 6, 2)
    counts = collections.Counter(np.sort(lists).tobytes() for lists in neighbours)
    assert len(counts) == 36
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize(("units", "extra"), [(50, 20), (50, 100), (1000, 400), (10, 35)])
def test_lists_are_as_narrow_as_the_overflow_probability_allows(units, extra):
    degree = scipy.stats.hypergeom(graphs.possible_chords(units), units - 3, extra)
    slots = graphs.chord_slots(units, extra)
    assert units * degree.sf(slots) <= graphs.OVERFLOW_PROBABILITY < units * degree.sf(slots - 1)


def test_a_graph_that_overflows_is_drawn_again(monkeypatch):
    monkeypatch.setattr(graphs, "OVERFLOW_PROBABILITY", 2.0)
    monkeypatch.setattr(graphs, "chord_slots", graphs.chord_slots.__wrapped__)
    neighbours, _ = draw(50, 21, 10)
    assert neighbours.shape[-1] == 4
    assert ((neighbours >= 0).sum(axis=(1, 2)) == 2 * 31).all()


def test_too_many_edges_are_refused():
    with pytest.raises(InputError, match="room for 0 to 5 extra edges"):
        graphs.ring_with_chords(jax.random.key(0), 5, 6)
