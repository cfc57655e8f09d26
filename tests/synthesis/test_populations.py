"""Many random networks, against the true model and against Clarabel."""

import functools

import jax
import numpy as np
import pytest

import ddjax
from ddjax import Status, design
from ddjax.sdp.choice import choose_solver
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from scripts.benchmark.baselines import with_clarabel
from scripts.benchmark.workload import recordings, unit_problems
from tests.support import assert_proved
from tests.synthesis.grids import true_radius


def test_verdicts_on_10000_units_are_clarabels():
    batch = recordings(200, 1e-3)
    levels = np.geomspace(1e-3, 1e-2, 200)[:, None]
    problems = unit_problems(batch, levels)
    reference = -with_clarabel(problems.program, 1e-8)[1]
    decided = np.abs(reference) > 1e-6
    assert 0.2 < (reference > 0).mean() < 0.8
    assert decided.mean() > 0.99
    for name in ("native", "jax"):
        value, solution = jax.jit(choose_solver(name).minimise)(problems.program, problems.start)
        np.testing.assert_allclose(-value, reference, atol=1e-6)
        assert (solution.error < 1e-6).all()
    result = synthesize(batch, specify(batch, levels), smooth=False, rough=True)
    expected = np.where(reference > 0, Status.CERTIFIED, Status.INFEASIBLE)
    np.testing.assert_array_equal(np.ravel(result.status)[decided], expected[decided])
    least = reference.reshape(200, -1).min(axis=1)
    np.testing.assert_allclose(result.margin.min(axis=1), least, rtol=0.011, atol=1e-6)


@pytest.mark.parametrize(
    "sizes", [(3, 2, 2), [(1, 1, 1), (2, 2, 2)] * 3], ids=["multi-input", "unlike"]
)
def test_no_false_certificate_on_random_unstable_plants(sizes):
    family = functools.partial(ddjax.unstable_network, sizes=sizes, feedthrough=True)
    levels = np.geomspace(1e-7, 1e-1, 60)

    def draw(key, level):
        network = family(key)
        return network, ddjax.record(jax.random.fold_in(key, 1), network, 30, level)

    networks, batch = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 60), levels)
    result = design(batch, levels[:, None])
    assert np.isin(result.status, [Status.CERTIFIED, Status.INFEASIBLE]).all()
    assert 10 < result.certified.sum() < 55
    for index in np.flatnonzero(result.certified):
        network = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], networks)
        assert true_radius(network, result.gain[index]) < 1 < true_radius(network)
    assert_proved(result, batch)
