"""Batches are built with `stack`, taken apart by index, and printed."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import ddjax
from tests.plug.test_plug import LINES, RING, network, recorded
from tests.proof.cases import NOISE, changed

BOUNDS = np.array([[NOISE], [2 * NOISE], [NOISE / 100]])


@functools.cache
def batch():
    """The second network has other lines, fewer slots and a shorter log. The third is refused."""
    logs = [recorded(network("abcdef", lines), "abcdef", 1) for lines in (LINES, RING, LINES)]
    short = {signal: getattr(logs[1], signal)[:41] for signal in "xuvy"}
    logs[1] = changed(logs[1], **short, topology=ddjax.Topology(logs[1].topology.neighbours[:, :2]))
    recordings = ddjax.stack(logs)
    return logs, recordings, ddjax.design(recordings, BOUNDS)


@pytest.fixture(params=["jax", "numpy"])
def stacked(request):
    """With float64 off, results hold NumPy arrays."""
    both = batch()[1:]
    with jax.enable_x64(request.param == "jax"):
        yield jax.tree.map(jax.numpy.asarray if request.param == "jax" else np.asarray, both)


def test_unlike_graphs_and_lengths_are_designed_as_they_are_alone():
    logs, _, designs = batch()
    assert designs.certified.tolist() == [True, True, False]
    assert designs.fit.samples[:, 0].tolist() == [50, 40, 50]
    assert designs[1].topology.edges() == logs[1].topology.edges()
    np.testing.assert_allclose(designs[0].gain, ddjax.design(logs[0], NOISE).gain, rtol=1e-6)
    assert ddjax.verify(designs[1], logs[1])


def test_stack_names_what_does_not_fit():
    log = batch()[0][0]
    for wrong, message in [
        ([], "one or more"),
        ([log, "log.csv"], "one or more"),
        ([log, changed(log, names=tuple("uvwxyz"))], "names"),
        ([log, changed(log, x=log.x[..., :1])], "differ in x"),
    ]:
        with pytest.raises(ddjax.InputError, match=message):
            ddjax.stack(wrong)


MASK = [True, False, True]


@pytest.mark.parametrize(
    "index", [1, -1, np.int64(0), np.s_[1:], np.s_[::-2], np.array(MASK), np.array([2, 0])], ids=str
)
def test_an_index_picks_as_numpy_does(stacked, index):
    recordings, designs = stacked
    picked, log = designs[index], recordings[index]
    assert picked.gain.dtype == log.x.dtype == np.float64
    for found, whole in [
        (picked.gain, designs.gain),
        (picked.certificate.P, designs.certificate.P),
        (picked.specification.noise.level, BOUNDS),
        (picked.topology.neighbours, recordings.topology.neighbours),
        (log.topology.neighbours, recordings.topology.neighbours),
        (log.x, recordings.x),
    ]:
        np.testing.assert_array_equal(found, np.asarray(whole)[index], strict=True)


def test_a_list_is_an_index_too():
    for whole in jax.tree.map(jax.numpy.asarray, batch()[1:]):
        assert eqx.tree_equal(whole[[1, 0]][0].topology, whole[1].topology)
        assert eqx.tree_equal(whole[MASK].topology, whole[::2].topology)


def test_a_batch_is_iterated_and_each_member_is_proved(stacked):
    recordings, designs = stacked
    proofs = [ddjax.verify(*pair).proved for pair in zip(designs, recordings, strict=True)]
    assert proofs == [True, True, False]


def test_an_index_outside_the_batch_is_refused(stacked):
    for whole in stacked:
        for index in (3, -4):
            with pytest.raises(IndexError):
                whole[index]
        for single, index in ((whole, (0, 0)), (whole[0], 0), (whole, ...)):
            with pytest.raises(ddjax.InputError, match="picks networks from a batch"):
                single[index]


def test_an_array_of_indices_outside_the_batch_is_refused():
    for whole in jax.tree.map(jax.numpy.asarray, batch()[1:]):
        for index in (np.array([0, 3]), jax.numpy.asarray(3)):
            with pytest.raises(IndexError):
                whole[index]


def test_a_design_prints_its_table_and_a_batch_its_counts(stacked):
    _, designs = stacked
    rows = [line.split() for line in repr(designs[0]).splitlines()]
    assert rows[2] == ["unit", "status", "margin", "degree", "bound", "K"]
    assert [row[:2] for row in rows[4:10]] == [[name, "certified"] for name in "abcdef"]
    printed = [[float(entry) for entry in row[-2:]] for row in rows[4:10]]
    np.testing.assert_allclose(printed, np.asarray(designs.gain)[0, :, 0], rtol=1e-3)
    assert "Certified: " in str(designs[0])
    assert "Not certified: 6 of 6 units" in str(designs[2])
    text = " ".join(repr(designs).split())
    assert "certified 12 noise bound contradicted 6 2 of 3 networks are certified" in text
