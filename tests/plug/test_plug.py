import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.evidence.neighbourhood import local_recording
from ddjax.evidence.topology import Topology
from ddjax.io.designs.file import load_design, save_design
from ddjax.noise_bound import Noise
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.network import Coupling, Network
from ddjax.plug import units
from ddjax.plug import update as plug
from ddjax.plug.join import join
from ddjax.plug.update import update
from ddjax.proof.verify import OTHER_LOG, verify
from ddjax.synthesis.design import design
from ddjax.synthesis.status import Status
from tests.proof.cases import NOISE, case, changed, grid
from tests.support import assert_proved

RING = ["ab", "bc", "cd", "de", "ef", "fa"]
LINES = [*RING, "ac", "ad"]


def network(names, lines, weights=None):
    """Units a to f are those of the grid, and g is another a."""
    own = jax.tree.map(
        lambda leaf: leaf[np.array(["abcdefg".index(n) % 6 for n in names])], grid().units
    )
    topology = Topology.from_edges(len(names), [tuple(map(names.index, line)) for line in lines])
    spare = grid().topology.neighbours.shape[1] - topology.neighbours.shape[1]
    topology = Topology(np.pad(topology.neighbours, ((0, 0), (0, spare)), constant_values=-1))
    table = np.full(topology.neighbours.shape, 0.25)
    for line, weight in (weights or {}).items():
        for i, j in (map(names.index, line), map(names.index, line[::-1])):
            table[i, topology.neighbours[i] == j] = weight
    return Network(own, Coupling.diffusive(topology, table))


def recorded(plant, names, seed=2, samples=50):
    return changed(record(jax.random.key(seed), plant, samples, NOISE), names=tuple(names))


@pytest.fixture(scope="module")
def before():
    recording = recorded(network("abcdef", LINES), "abcdef", seed=1)
    found = design(recording, NOISE)
    assert found.certified
    return found, recording


def assert_kept_bit_for_bit(old, result):
    for name in result.kept:
        assert (
            np.asarray(result.design.gains[name]).tobytes() == np.asarray(old.gains[name]).tobytes()
        )


@pytest.mark.parametrize(
    ("names", "lines", "solved"),
    [
        ("abcdef", [*LINES, "be"], "be"),
        ("fedcba", [*RING, "ad"], "ca"),
        ("gabcdef", [*LINES, "gb"], "gb"),
        ("acdef", ["cd", "de", "ef", "fa", "ac", "ad"], "ac"),
    ],
    ids=["add a line", "remove a line", "add a unit", "remove a unit"],
)
def test_only_changed_neighbourhoods_are_solved(before, names, lines, solved, monkeypatch):
    old, earlier = before
    plant = network(names, lines)
    recording = recorded(plant, names)
    lanes, compiled = [], plug.one_network.of_groups

    def counted(recording, specification, groups, solver):
        lanes.extend(len(group.members) for group in groups)
        return compiled(recording, specification, groups, solver)

    monkeypatch.setattr(plug.one_network, "of_groups", counted)
    result = update(old, recording, NOISE)
    assert result.solved == tuple(solved)
    assert lanes == [len(solved)]
    assert set(result.kept) == set(names) - set(solved)
    assert_kept_bit_for_bit(old, result)
    assert spectral_radius(plant, result.design.gain) < 1 < spectral_radius(plant)
    assert verify(result.design, recording, earlier)

    without_earlier = verify(result.design, recording).flaws
    assert {name for name in names if OTHER_LOG in without_earlier[name]} == set(result.kept)


def test_kept_units_need_no_new_data_and_keep_their_own_bound(before, tmp_path):
    old, earlier = before
    recording = recorded(network("abcdef", [*LINES, "be"]), "abcdef")
    x = np.array(recording.x)
    x[:, [0, 2, 3, 5]] = np.nan
    recording = changed(recording, x=x)
    result = update(old, recording, 2 * NOISE)
    assert result.solved == ("b", "e")
    np.testing.assert_array_equal(
        result.design.specification.noise.level / NOISE, [1, 2, 1, 1, 2, 1]
    )
    save_design(result.design, tmp_path / "new.json")
    assert verify(load_design(tmp_path / "new.json"), recording, earlier)


def test_an_unchanged_network_solves_nothing(before):
    old, earlier = before
    result = update(old, earlier, NOISE)
    assert result.solved == ()
    assert eqx.tree_equal(*(jax.tree.map(np.asarray, d.certificate) for d in (old, result.design)))
    assert update(old, earlier, NOISE, changed=["c", "e"]).solved == ("c", "e")


def test_a_change_that_the_edge_list_does_not_show_is_noticed(before):
    old, _ = before
    heavier = network("abcdef", LINES, {"bc": 0.6})
    assert update(old, recorded(heavier, "abcdef"), NOISE).solved == ("b", "c")

    plant = network("abcdef", LINES)
    rewired = eqx.tree_at(lambda n: n.units.B1, plant, plant.units.B1.at[3:5].multiply(-1.0))
    result = update(old, recorded(rewired, "abcdef"), NOISE)
    assert result.solved == ("d", "e")
    assert spectral_radius(rewired, result.design.gain) < 1 < spectral_radius(rewired, old.gain)


def test_an_edited_gain_or_a_raised_bound_is_not_kept(before):
    old, earlier = before
    edited = dataclasses.replace(old, gain=old.gain.at[1:3].multiply(1 + 1e-9))
    assert update(edited, earlier, NOISE).solved == ("b", "c")
    raised = update(old, earlier, np.array([1, 1, 1, 1, 2, 2]) * NOISE)
    assert raised.solved == ("e", "f")
    assert_proved(raised.design, earlier)


def test_limits_are_inherited_and_a_stricter_one_is_solved_for():
    _, earlier, old = case("general")
    limit = float(old.specification.max_gain)
    result = update(old, earlier, NOISE, max_gain=limit * np.array([0.9, 0.9, 1, 1, 1, 2]))
    assert result.solved == ("unit1", "unit2")
    assert result.design.specification.rate == old.specification.rate
    assert result.design.certified
    assert_proved(result.design, earlier)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.5}, "share one alpha"),
        ({"method": "general"}, "share one method"),
        ({"changed": ["z"]}, "'z'"),
        ({"gain": 1.0}, "no option gain"),
    ],
)
def test_update_refuses_what_kept_units_cannot_follow(before, options, message):
    with pytest.raises(InputError, match=message):
        update(*before, NOISE, **options)


def own_view(recording, i):
    names, listed = recording.unit_names, np.asarray(recording.topology.neighbours[i])
    signals = (np.asarray(getattr(recording, letter))[:, i] for letter in "xuvy")
    outputs = {names[j]: np.asarray(recording.y)[:, j] for j in listed[::-1] if j >= 0}
    return local_recording(names[i], *signals, outputs)


@pytest.fixture(scope="module")
def apart():
    """Each unit of a ring records an experiment of its own."""
    plant = network("abcdef", RING)
    views = [own_view(recorded(plant, "abcdef", seed=i), i) for i in range(6)]
    return plant, views, [design(view, NOISE) for view in views]


def test_units_designed_apart_are_joined_and_proved(apart, tmp_path):
    plant, views, designs = apart
    assert not any(part.certified for part in designs)
    save_design(designs[0], tmp_path / "a.json")
    joined = join([load_design(tmp_path / "a.json"), *designs[1:]])
    assert joined.unit_names == tuple("abcdef")
    assert spectral_radius(plant, joined.gain) < 1 < spectral_radius(plant)
    assert verify(joined, *views)
    assert not verify(joined, *views[:-1])

    whole = design(recorded(plant, "abcdef", seed=0), NOISE)
    np.testing.assert_allclose(joined.gains["a"], whole.gains["a"], rtol=1e-5)


def test_ends_that_disagree_are_refused(apart):
    _, _, designs = apart
    other = own_view(recorded(network("abcdef", RING, {"ab": 0.6}), "abcdef"), 0)
    joined = join([design(other, NOISE), *designs[1:]])
    refused = joined.status == Status.COUPLING_NOT_OF_ASSUMED_FORM
    assert refused.tolist() == [True, True, False, False, False, False]
    assert np.isnan(joined.gain[:2]).all()


def test_join_names_what_is_missing_or_clashes(apart):
    _, views, designs = apart
    edited = dataclasses.replace(designs[0], gain=designs[0].gain * 1.001)
    for parts, message in [
        (designs[1:], "no design has data of a, a neighbour of b"),
        ([*designs, designs[2]], "two of the designs have data of c"),
        ([design(views[0], NOISE, alpha=0.9), *designs[1:]], "share one alpha"),
        ([edited, *designs[1:]], "gain of a"),
        ([], "no unit"),
    ]:
        with pytest.raises(InputError, match=message):
            join(parts)


@pytest.mark.parametrize("name", ["unlike", "per-sample", "known", "full bound"])
def test_certificates_survive_new_indices_slots_and_padding(name):
    _, recording, found = case(name)
    parts = list(units.take_apart(found).values())[::-1]
    listed = np.asarray(found.topology.neighbours)[::-1]
    lists = np.pad(
        np.where(listed < 0, -1, len(parts) - 1 - listed), ((0, 0), (1, 0)), constant_values=-1
    )
    padded = found.padded._replace(n=found.padded.n + 1, m=found.padded.m + 2)
    seats = units.nodes_of(
        found.unit_names[::-1],
        found.unit_sizes[::-1],
        padded,
        lists,
        found.specification.law_states,
    )
    assert verify(units.put_together(parts, seats, Topology(lists)), recording)


def test_bounds_of_unlike_form_are_joined(apart):
    _, views, designs = apart
    noise = Noise(NOISE / 2, 2 * np.eye(3))
    shaped = eqx.tree_at(lambda part: part.specification.noise, designs[0], noise)
    assert verify(join([shaped, *designs[1:]]), *views)


def test_a_local_recording_holds_known_weights_and_unlike_ports():
    x, signal = np.ones((5, 3)), np.arange(4.0)
    outputs = {"q": np.ones((4, 2)), "r": signal}
    view = local_recording("p", x, signal, signal, signal, outputs, weights={"r": 3.0, "q": 2.0})
    assert view.unit_sizes == ((3, 1, 1), (3, 1, 2), (3, 1, 1))
    assert view.weights.tolist() == [[2, 3], [2, 0], [3, 0]]
    with pytest.raises(InputError, match="as many rows"):
        local_recording("p", x, signal, signal, signal, {"q": signal[1:]})
    with pytest.raises(InputError, match="same units"):
        local_recording("p", x, signal, signal, signal, outputs, weights={"q": 1.0})


def test_a_local_recording_holds_its_steps_and_disturbances():
    signal = np.arange(4.0)
    own = (np.ones(5), signal, signal, signal)
    view = local_recording("p", *own, {"q": signal}, dt=0.1, d=np.arange(5.0))
    assert view.steps.tolist() == [0.1] * 4
    np.testing.assert_array_equal(view.d[..., 0].T, [signal, signal * np.nan])
    with pytest.raises(InputError, match="d has shape"):
        local_recording("p", *own, {"q": signal}, d=signal[2:])
