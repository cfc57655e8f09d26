import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from ddjax.analysis.limits import (
    design_at_limits,
    fastest_rate,
    gentlest_gain,
    largest_noise,
    noise_tradeoff,
)
from ddjax.errors import InputError
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.experiment import record
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.status import Status
from tests.io.samples import NOISE, grid
from tests.support import assert_proved

EACH = np.ones(6)


def statuses(noise, coupling_noise=None, **options):
    recording = grid()[1]
    specification = specify(recording, noise, coupling_noise=coupling_noise, **options)
    return set(synthesize(recording, specification, smooth=False).status.tolist())


def weakened(share, noise):
    """A recording of the grid with only this share of the first unit's actuator."""
    network, like = grid()
    weak = eqx.tree_at(lambda n: n.units.B1, network, network.units.B1.at[0].multiply(share))
    run = record(jax.random.key(1), weak, noise=noise)
    return dataclasses.replace(like, x=run.x, u=run.u, v=run.v, y=run.y)


@pytest.mark.parametrize("raised", ["both", "local", "coupling"])
def test_the_largest_bound_is_certified_and_a_little_more_is_not(raised):
    limit = largest_noise(grid()[1], NOISE, coupling_noise=3 * NOISE, raised=raised)

    def at(level):
        local = NOISE * EACH if raised == "coupling" else level
        coupling = {"both": 3 * level, "local": 3 * NOISE * EACH, "coupling": level}[raised]
        return statuses(local, coupling)

    assert at(limit.units) == {Status.CERTIFIED}
    assert at(1.01 * limit.units) == {Status.INFEASIBLE}
    assert float(limit.network) == pytest.approx(float(limit.units.min()))


@pytest.mark.parametrize("guess", [0.0, 1e-12, 1e3])
def test_the_first_guess_does_not_matter(guess):
    expected = largest_noise(grid()[1], NOISE).units
    np.testing.assert_allclose(largest_noise(grid()[1], guess).units, expected, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_largest_bound_follows_the_physical_units(scale):
    recording = grid()[1]
    scaled = eqx.tree_at(lambda r: (r.x, r.u, r.v, r.y), recording, replace_fn=lambda s: scale * s)
    expected = scale**2 * largest_noise(recording).units
    np.testing.assert_allclose(largest_noise(scaled).units, expected, rtol=1e-5)


def test_an_unstable_unit_without_an_actuator_has_no_limit():
    assert not largest_noise(weakened(0.0, NOISE)).units[0] >= NOISE


def test_a_unit_without_a_limit_spoils_no_other():
    recording = grid()[1]
    still = eqx.tree_at(lambda r: r.u, recording, recording.u * (np.arange(6) > 0)[:, None])
    limit = largest_noise(still)
    assert np.isnan([limit.network, limit.units[0]]).all()
    np.testing.assert_allclose(limit.units[1:], largest_noise(recording).units[1:], rtol=1e-5)


def test_no_bound_serves_a_network_whose_units_need_different_ones():
    limit = largest_noise(weakened(0.03, np.r_[1e-10, [NOISE] * 5]))
    assert np.isfinite(limit.units).all()
    assert np.isnan(limit.network)


def test_the_derivatives_match_central_differences():
    recording = grid()[1]
    direction = np.random.default_rng(0).normal(size=recording.x.shape)

    def bound(alpha, step):
        moved = eqx.tree_at(lambda r: r.x, recording, recording.x + step * direction)
        return largest_noise(moved, NOISE, alpha=alpha).network

    by_alpha, by_data = jax.grad(bound, (0, 1))(0.5, 0.0)
    np.testing.assert_allclose(by_alpha, (bound(0.503, 0.0) - bound(0.497, 0.0)) / 6e-3, rtol=1e-4)
    np.testing.assert_allclose(by_data, (bound(0.5, 1e-5) - bound(0.5, -1e-5)) / 2e-5, rtol=1e-4)


def test_the_fastest_rate_and_the_gentlest_gain_are_sharp():
    recording = grid()[1]
    rates = fastest_rate(recording, NOISE)
    assert statuses(NOISE, rate=rates.units) == {Status.CERTIFIED}
    assert statuses(NOISE, rate=0.99 * rates.units) == {Status.INFEASIBLE}
    gains = gentlest_gain(recording, NOISE, rate=0.9)
    assert statuses(NOISE, rate=0.9, max_gain=gains.units) == {Status.CERTIFIED}
    assert statuses(NOISE, rate=0.9, max_gain=0.99 * gains.units) == {Status.INFEASIBLE}
    assert (rates.network, gains.network) == (rates.units.max(), gains.units.max())


def test_a_design_at_the_limits_keeps_its_promises():
    network, recording = grid()
    design = design_at_limits(recording, NOISE, rate="fastest", max_gain="gentlest")
    asked = design.specification
    assert design.certified
    assert spectral_radius(network, design.gain) < asked.rate
    assert asked.rate < fastest_rate(recording, NOISE).network + 0.01
    assert np.linalg.norm(design.gain, axis=(1, 2)).max() <= asked.max_gain
    assert_proved(design, recording)


@pytest.mark.parametrize(
    ("noise", "status"), [(1e-9, Status.NOISE_BOUND_CONTRADICTED), (1.0, Status.INFEASIBLE)]
)
def test_a_design_without_limits_says_why(noise, status):
    design = design_at_limits(grid()[1], noise, rate="fastest", max_gain="gentlest")
    assert (design.status == status).all()


def test_the_tradeoff_runs_along_the_edge_of_what_is_certified():
    curve = noise_tradeoff(grid()[1], NOISE, points=4)
    assert (np.diff(curve.noise) < 0).all()
    assert (np.diff(curve.coupling_noise) > 0).all()
    assert (curve.coupling_noise[0], curve.noise[-1]) == pytest.approx((NOISE, NOISE), rel=0.05)
    for local, coupling in zip(*curve, strict=True):
        assert statuses(local * EACH, coupling * EACH) == {Status.CERTIFIED}
        assert Status.INFEASIBLE in statuses(1.02 * local * EACH, 1.02 * coupling * EACH)


def test_bad_arguments_are_named():
    recording = grid()[1]
    with pytest.raises(InputError, match="'fastest'"):
        design_at_limits(recording, NOISE, rate="quick")
    with pytest.raises(InputError, match="raised must be"):
        largest_noise(recording, raised="all")
    with pytest.raises(InputError, match="does not broadcast"):
        largest_noise(recording, [NOISE] * 5)
    known = dataclasses.replace(recording, weights=np.ones(recording.topology.neighbours.shape))
    with pytest.raises(InputError, match="coupling is known"):
        largest_noise(known, raised="coupling")
