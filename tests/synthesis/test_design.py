import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

import ddjax
from ddjax import InputError, Noise, Status, Topology, design
from ddjax.numerics import xp
from ddjax.sdp.implicit import NativeSolver
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from tests.support import assert_proved
from tests.synthesis.grids import NOISE, assert_stabilised, changed, grid, true_radius, with_entry

METHODS = ["diffusive", "general"]


def statuses(result):
    return [Status(status) for status in result.status.tolist()]


def only(unit, status):
    return [status if i == unit else Status.CERTIFIED for i in range(6)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [NOISE, 0.0])
def test_stabilises_an_unstable_grid(method, noise):
    network, recording = grid(noise=noise)
    result = design(recording, noise, method=method)
    assert_stabilised(network, result)
    assert_proved(result, recording)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 2.0])
def test_any_alpha(alpha):
    network, recording = grid(line_resistance=(15.0, 17.0), noise=1e-6)
    result = design(recording, 1e-6, alpha=alpha)
    assert_stabilised(network, result)
    assert_proved(result, recording)


@pytest.mark.parametrize("solver", ["jax", "cvxpylayers"])
def test_every_solver_gives_the_same_design(solver):
    _, recording = grid()
    levels = np.array([NOISE, NOISE, 1.0, NOISE, 1e-9, NOISE])
    expected, result = (design(recording, levels, solver=name) for name in ("native", solver))
    assert (expected.solver, result.solver) == ("native", solver)
    assert len(set(statuses(result))) == 3
    assert statuses(result) == statuses(expected)
    np.testing.assert_allclose(result.margin, expected.margin, atol=1e-6)
    np.testing.assert_allclose(result.gain, expected.gain, rtol=1e-5)
    assert_proved(result, recording)


@pytest.mark.parametrize("solver", ["jax", "cvxpylayers"])
def test_every_solver_serves_units_of_unlike_sizes(solver):
    network = ddjax.unstable_network(jax.random.key(0), 4, 0, sizes=[(1, 1, 1), (2, 1, 1)] * 2)
    recording = ddjax.record(jax.random.key(1), network, 50, 1e-7)
    expected, result = (
        design(recording, 1e-7, method="general", solver=name) for name in ("native", solver)
    )
    np.testing.assert_allclose(result.margin, expected.margin, atol=1e-6)
    assert_stabilised(network, result)


@pytest.mark.parametrize("method", METHODS)
def test_a_unit_without_an_actuator_is_infeasible_and_gets_no_gain(method):
    network, _ = grid()
    units = dataclasses.replace(network.units, B1=with_entry(network.units.B1, 2, 0.0))
    recording = ddjax.record(jax.random.key(1), ddjax.Network(units, network.coupling), 50, NOISE)
    result = design(recording, NOISE, method=method)
    assert statuses(result) == only(2, Status.INFEASIBLE)
    assert result.margin[2] < 0
    assert np.isnan(result.gain[2]).all()
    assert np.isnan(result.certificate.P[2]).all()
    assert not result.certified


def test_too_small_a_bound_is_refused_with_the_smallest_that_is_allowed():
    _, recording = grid()
    refused = design(recording, 1e-9)
    assert set(statuses(refused)) == {Status.NOISE_BOUND_CONTRADICTED}
    smallest = refused.fit.smallest_noise.max()
    assert 0.1 * NOISE < smallest < NOISE
    assert design(recording, 1.001 * smallest, coupling_noise=NOISE).certified
    assert not design(recording, 0.999 * smallest, coupling_noise=NOISE).certified


@pytest.mark.parametrize("kind", ["zero", "feedback"])
def test_an_input_that_is_not_excited(kind):
    _, recording = grid()
    idle = 0.0 if kind == "zero" else recording.x[:-1, 3] @ np.array([[0.3], [-0.7]])
    result = design(changed(recording, u=with_entry(recording.u, np.s_[:, 3], idle)), NOISE)
    assert statuses(result) == only(3, Status.TOO_LITTLE_EXCITATION)
    assert result.fit.excitation[3, 2] < 1e-12


def reweighted(network, own=None, blocks=None):
    coupling = network.coupling
    own, blocks = (
        coupling.own if own is None else own,
        coupling.blocks if blocks is None else blocks,
    )
    other = ddjax.Network(network.units, ddjax.Coupling(coupling.topology, own, blocks))
    return ddjax.record(jax.random.key(2), other, 50, NOISE)


@pytest.mark.parametrize("method", METHODS)
def test_the_ends_of_an_edge_must_agree(method):
    network, _ = grid()
    blocks = with_entry(network.coupling.blocks, (0, 0), 0.4)
    result = design(reweighted(network, -blocks.sum(axis=1), blocks), NOISE, method=method)
    refused = np.flatnonzero(result.status == Status.COUPLING_NOT_OF_ASSUMED_FORM)
    assert set(refused) == {0, int(network.coupling.topology.neighbours[0, 0])}
    assert np.isnan(result.gain[refused]).all()


def test_an_edge_that_only_one_end_lists_is_refused():
    _, recording = grid()
    lists = np.array(recording.topology.neighbours)
    unit = np.flatnonzero(lists[:, -1] < 0)[0]
    lists[unit, -1] = next(j for j in range(6) if j != unit and j not in lists[unit])
    result = design(changed(recording, topology=Topology(lists)), NOISE)
    assert result.status[unit] == Status.COUPLING_NOT_OF_ASSUMED_FORM


@pytest.mark.parametrize("flaw", ["row sum", "sign"])
def test_only_general_takes_a_coupling_that_is_not_diffusive(flaw):
    network, _ = grid()
    own, blocks = network.coupling.own, network.coupling.blocks
    recording = (
        reweighted(network, own - 0.1) if flaw == "row sum" else reweighted(network, -own, -blocks)
    )
    assert set(statuses(design(recording, NOISE))) == {Status.COUPLING_NOT_OF_ASSUMED_FORM}
    assert design(recording, NOISE, method="general").certified


def test_a_solver_that_gives_up_or_lies_certifies_nothing():
    class Liar(NativeSolver):
        def iterate(self, program, start, barrier):
            solution = super().iterate(program, start, barrier)
            return solution._replace(
                x=xp.assign(0 * solution.x, np.s_[:, 0], 0.5), error=0 * solution.error
            )

    _, recording = grid()
    for solver in (Liar(), NativeSolver(max_iterations=1)):
        result = synthesize(recording, specify(recording, NOISE), solver, smooth=False)
        assert set(statuses(result)) == {Status.SOLVER_FAILURE}


def test_one_bad_unit_spoils_no_other():
    _, recording = grid()
    clean = design(recording, NOISE)
    for value, status in [(np.inf, Status.INVALID_DATA), (np.nan, Status.TOO_LITTLE_EXCITATION)]:
        result = design(changed(recording, x=with_entry(recording.x, np.s_[:, 4], value)), NOISE)
        assert statuses(result) == only(4, status)
        np.testing.assert_array_equal(np.delete(result.gain, 4, 0), np.delete(clean.gain, 4, 0))


def test_a_missing_value_drops_only_the_transitions_that_it_touches():
    network, recording = grid()
    recording = changed(recording, x=with_entry(recording.x, (7, 1, 0), np.nan))
    result = design(recording, NOISE)
    assert result.fit.samples.tolist() == [50, 48, 50, 50, 50, 50]
    assert_stabilised(network, result)
    assert_proved(result, recording)


@pytest.mark.parametrize("method", METHODS)
def test_a_unit_sees_only_itself_and_its_neighbours_outputs(method):
    _, recording = grid()
    _, other = grid(seed=5)
    near = np.isin(np.arange(6), [0, *recording.topology.neighbours[0].tolist()])
    assert not near.all()
    signals = {
        name: with_entry(getattr(other, name), np.s_[:, 0], getattr(recording, name)[:, 0])
        for name in "xuv"
    }
    mixed = changed(recording, **signals, y=np.where(near[:, None], recording.y, other.y))
    gains = [design(data, NOISE, method=method).gain[0] for data in (recording, mixed)]
    assert np.isfinite(gains[0]).all()
    np.testing.assert_array_equal(*gains)


@pytest.mark.parametrize("method", METHODS)
def test_physical_units_change_no_verdict(method):
    _, recording = grid()
    levels = np.array([NOISE, 5e-3, 1e-1, 1e-2, 1e-6, 2e-2])

    def in_units(x, u, v, y):
        scaled = changed(
            recording, x=recording.x * x, u=recording.u * u, v=recording.v * v, y=recording.y * y
        )
        noise = Noise.ellipsoid(levels[:, None, None] * np.diag([*x, y]) ** 2)
        return design(scaled, noise, coupling_noise=levels * v**2, method=method)

    expected = in_units(np.ones(2), 1.0, 1.0, 1.0)
    assert len(set(statuses(expected))) == 3
    for scales in 10.0 ** np.random.default_rng(0).choice([-6, 0, 6], (12, 5)):
        result = in_units(scales[:2], *scales[2:])
        assert statuses(result) == statuses(expected)
        np.testing.assert_allclose(result.margin, expected.margin, atol=1e-6)
        np.testing.assert_allclose(result.gain * scales[:2] / scales[2], expected.gain, rtol=1e-4)


def test_the_coupling_may_come_from_a_recording_of_its_own():
    network, recording = grid()
    ports = ddjax.record(jax.random.key(9), network, 30, 1e-8)
    both = changed(recording, coupling_v=ports.v, coupling_y=ports.y)
    result = design(both, NOISE, coupling_noise=1e-8)
    assert_stabilised(network, result)
    assert_proved(result, both)
    excess = result.degree_bound + network.coupling.own[:, 0, 0]
    assert ((excess > 0) & (excess < 1e-3)).all()


def test_a_full_phi_that_restates_the_scalar_bound_gives_the_same_design():
    _, recording = grid()
    phi, psi = (np.diag([50 * NOISE] * q + [-1.0] * 50) for q in (3, 1))
    result = design(recording, Noise.quadratic(phi, 3), coupling_noise=Noise.quadratic(7 * psi, 1))
    np.testing.assert_allclose(result.gain, design(recording, NOISE).gain, rtol=1e-6)
    assert_proved(result, recording)


@pytest.mark.parametrize("method", METHODS)
def test_known_weights_and_a_unit_without_neighbours(method):
    network, _ = grid()
    topology = Topology.from_edges(6, [(0, 1), (1, 2), (2, 3), (3, 4)])
    network = ddjax.Network(network.units, ddjax.Coupling.diffusive(topology, 0.25))
    recording = ddjax.record(jax.random.key(3), network, 50, NOISE, coupling_noise=0.0)
    assert not recording.v[:, 5].any()
    known = changed(recording, weights=np.full((6, 2), 0.25))
    result = design(known, NOISE, method=method)
    assert_stabilised(network, result)
    assert_proved(result, known)
    wrong = design(changed(recording, weights=np.full((6, 2), 0.2)), NOISE, method=method)
    assert statuses(wrong)[:5] == [Status.COUPLING_NOT_OF_ASSUMED_FORM] * 5


def test_an_unknown_operating_point():
    network, recording = grid()
    shifted = changed(
        recording, x=recording.x + np.array([48.0, 9.0]), u=recording.u + 50, y=recording.y + 48
    )
    assert not design(shifted, NOISE).certified
    result = design(shifted, NOISE, operating_point="estimate")
    assert_stabilised(network, result)
    assert_proved(result, shifted)


def test_rate_and_gain_limit_hold_and_bind():
    network, recording = grid()
    free, result = design(recording, NOISE), design(recording, NOISE, rate=0.9, max_gain=4.0)
    assert result.certified
    assert true_radius(network, result.gain) <= 0.9
    assert np.linalg.norm(result.gain, axis=(1, 2)).max() <= 4 < np.abs(free.gain).max()
    assert_proved(result, recording)
    assert not design(recording, NOISE, rate=0.9, max_gain=0.01).certified


def test_storage_and_supply_rate_make_the_true_unit_dissipative():
    network, recording = grid()
    result, units = design(recording, NOISE), network.units
    step = np.concatenate([units.A + units.B1 @ result.gain, units.B2], axis=-1)
    ports = np.zeros((6, 2, 3))
    ports[:, 0, 2], ports[:, 1:, :2] = 1.0, units.C
    stored = np.pad(result.storage, ((0, 0), (0, 1), (0, 1)))
    dissipated = ports.mT @ result.supply_rate @ ports + stored - step.mT @ result.storage @ step
    assert np.linalg.eigvalsh(dissipated).min() > 0


def test_batch_axes_jit_and_vmap_agree_with_single_designs():
    singles = [grid(seed)[1] for seed in range(4)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves).reshape(2, 2, *leaves[0].shape), *singles)
    levels = np.array([[NOISE, 2 * NOISE], [np.nan, 1.0]])
    mapped = jax.jit(jax.vmap(lambda data, level: design(data, level[:, None])))(batch, levels)
    assert mapped.certified.tolist() == [[True, True], [False, False]]
    assert (mapped.status[1, 0] == Status.INVALID_DATA).all()
    np.testing.assert_allclose(mapped.gain[0, 1], design(singles[1], 2 * NOISE).gain, rtol=1e-6)


def test_importing_changes_no_setting_and_float64_is_seen_to():
    code = """
import jax, ddjax
key = jax.random.key(0)
recording = ddjax.record(key, ddjax.microgrid(key, 6, 2), 50, 1e-4)
result = ddjax.design(recording, 1e-4)
print(bool(result.certified), result.gain.dtype, jax.config.jax_enable_x64)
try:
    jax.grad(lambda alpha: ddjax.design(recording, 1e-4, alpha=alpha).margin.min())(1.0)
except ddjax.UnavailableError as error:
    print("jax_enable_x64" in str(error))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "True",
        "float64",
        "False",
        "True",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method must be one of"),
        ({"alpha": np.ones(6)}, "share one alpha"),
        ({"rate": 1.5}, "at most 1"),
        ({"max_gain": 0.0}, "above 0"),
        ({"coupling_noise": np.ones(5)}, "does not broadcast"),
        ({"gain": np.ones((6, 2, 1))}, "gain has shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        design(grid()[1], NOISE, **options)
