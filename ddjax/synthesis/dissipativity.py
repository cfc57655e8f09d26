"""Theorem 1: a gain that makes every consistent system dissipative. All in scaled coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.per_sample import SampleSet
from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Frame, Inequality, Model
from ddjax.synthesis.builder import Builder
from ddjax.synthesis.scaling import ScaledSet, Scales


class Supply(NamedTuple):
    """The supply rate is the quadratic form [[H, G'], [G, F]]⁻¹ in (v, y)."""

    F: Affine
    G: Affine
    H: Affine


class Dissipation(NamedTuple):
    """The block M̂ − a N̂, with what further multipliers need."""

    block: Inequality
    response: Frame
    regressor: Frame
    multiplier: Affine
    balance: Float[Array, ""]


def dissipation(
    model: Model,
    systems: ScaledSet,
    P: Affine,
    L: Affine,
    supply: Supply,
    multiplier: Affine,
    rate: Float[Array, ""] | float,
) -> Dissipation:
    """The paper's M̂ − a N̂ after the congruence that turns J into diag(Δ, −I).

    The same congruence clears −P and −L from the diagonal of M̂ against its last block. Dividing
    the columns of x and u by the rate bounds the network's spectral radius by it.
    """
    (m, n), p = L.shape, supply.F.shape[0]
    block = model.inequality()
    response, regressor, last = block.rows(n + p), block.rows(len(systems.whitener)), block.rows(n)
    x_next, y = response[:n], response[n:]
    columns = jnp.concatenate([systems.centre, systems.whitener])
    feedback, v = (
        block.directions(columns[:, : n + m] / rate),
        block.directions(columns[:, n + m :]),
    )
    x, u = feedback[:n], feedback[n:]

    block.add(x_next, P)
    block.add(y, -supply.F)
    block.add_pair(y, supply.G, v)
    block.add(v, -supply.H)
    block.add_pair(x, P, last)
    block.add_pair(u, L, last)
    block.add(last, P)

    block.add(response, -multiplier.times(systems.spread))
    block.add(regressor, multiplier.times_identity(len(regressor)))
    return Dissipation(block, response, regressor, multiplier, systems.balance)


def add_samples(
    build: Builder, lmi: Dissipation, local: ConsistentSet, samples: SampleSet, scales: Scales
) -> Affine:
    """Subtract Σ a_t J_t, with J_t = diag(bound, 0) − ω_t ω_t', and return the multipliers a_t.

    The constant parts share one variable, at least the mean of the a_t, so each a_t has rank one.
    """
    block, kept = lmi.block, len(samples.kept)
    mean = build.variable(build.model.scalar(), 1.5)
    multipliers = build.variable(build.model.matrix(kept, 1), 1.0)
    for column in (lmi.multiplier, multipliers, mean - multipliers.sum() * (1 / kept)):
        build.positive(column)
    build.bounded(mean)

    to_rows = scales.to_rows(len(lmi.response) - len(scales.state)) / jnp.sqrt(lmi.balance)
    omega = jnp.concatenate([to_rows[:, None] * samples.residuals, -samples.whitened])
    bound = to_rows[:, None] * jnp.where(local.usable, local.widened(3), 0.0) * to_rows
    block.add(block.directions(omega * (1 - local.share)), multipliers.diagonal_matrix())
    block.add(lmi.response, -mean.times(kept * bound))
    block.add(lmi.regressor, -(mean * (kept * local.leak)).times_identity(len(lmi.regressor)))
    return multipliers


def gain_limit(
    model: Model,
    P: Affine,
    L: Affine,
    floor: Affine,
    state: Float[Array, " n"],
    inputs: Float[Array, " m"],
    limit: Float[Array, ""],
) -> tuple[Affine, Inequality]:
    """P ≥ λI and K P K' ≤ κ²λI in physical units give |K| ≤ κ. Return P − λI and the block."""
    m, n = L.shape
    weights = state**-2 / (state**-2).sum()
    reach = inputs * jnp.sqrt((state**-2).sum()) / limit
    block = model.inequality()
    top, bottom = block.rows(m), block.rows(n)
    block.add(top, floor.times_identity(m))
    block.add_pair(top, L * jnp.broadcast_to(reach[:, None], (m, n)), bottom)
    block.add(bottom, P)
    return P - floor.times_diagonal(weights), block
