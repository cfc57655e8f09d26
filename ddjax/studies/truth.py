"""What the true models of a batch say about its designs."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.units import Group
from ddjax.laws.law import Law
from ddjax.numerics.linalg import general_inverse, is_positive_definite
from ddjax.numerics.precision import in_float64
from ddjax.numerics.stages import stage
from ddjax.plants.audit import Promise, Verdict, audit, is_plain, prove_locally
from ddjax.plants.circuit import Circuit
from ddjax.plants.closed_loop import closed_loop_cost, spectral_radius
from ddjax.plants.dense import Plant
from ddjax.plants.network import Coupling, Network
from ddjax.plants.performance import lqr_cost, mean_cost
from ddjax.synthesis.assessment import Assessment

COST_STEPS = 50


@in_float64
@stage
def audits(plants: Plant, promises: Promise) -> Int[Array, " networks"]:
    """A promise that can be proved unit by unit is tried only so, and else left UNDECIDED."""
    if not is_plain(plants, promises):
        return jax.vmap(audit)(plants, promises)
    proved = jax.vmap(prove_locally)(plants, promises)
    return jnp.where(proved, jnp.int8(Verdict.SOUND), jnp.int8(Verdict.UNDECIDED))


@stage
def costs(networks: Network, laws: Law, initial: Array) -> Float[Array, " networks"]:
    return jax.vmap(functools.partial(closed_loop_cost, steps=COST_STEPS))(networks, laws, initial)


@stage
def radii(plants: Plant, laws: Law) -> Float[Array, " networks"]:
    """One at a time, so that memory holds one dense matrix and a network without gains is free."""

    def radius(pair: tuple[Plant, Law]) -> Array:
        complete = jnp.isfinite(pair[1].gain).all()
        return jax.lax.cond(complete, lambda: spectral_radius(*pair), lambda: jnp.nan)

    return jax.lax.map(radius, (plants, laws))


@stage
def cost_ratios(plants: Plant, promises: Promise) -> tuple[Float[Array, " networks"], ...]:
    """The true cost and its bound, over the LQR's, without any extra load.

    They are NaN without gains, and infinite where the LQR has no cost to compare with.
    """

    def ratios(plant: Plant, promise: Promise) -> Array:
        weights = promise.state_weight, promise.input_weight
        both = jnp.stack([mean_cost(plant, promise.law, *weights), promise.cost_bound])
        both /= lqr_cost(plant, *weights)
        return jnp.where(jnp.isnan(both), jnp.inf, both)

    def if_certified(pair: tuple[Plant, Promise]) -> Array:
        complete = jnp.isfinite(pair[1].gain).all()
        return jax.lax.cond(complete, lambda: ratios(*pair), lambda: jnp.full(2, jnp.nan))

    return tuple(jax.lax.map(if_certified, (plants, promises)).T)


@functools.partial(stage, dynamic=2)
def coverage(
    plants: Plant, assessments: Sequence[Assessment], groups: tuple[Group, ...]
) -> tuple[Bool[Array, " networks"], Float[Array, " networks"]]:
    """Whether the truth lies outside some unit's set, and the largest radius of an entry in any.

    An empty set excludes the truth, and so does a log that contradicts the true weights. Data with
    too little excitation give no set, and exclude nothing. In both cases the radius is infinite.
    """
    systems, couplings = jax.vmap(_true_rows)(plants)
    outside, radius = [], []
    for assessment, group in zip(assessments, groups, strict=True):
        sizes, padded = group.sizes, group.padded
        system, coupling = (
            group.take(rows, 1).reshape(-1, *rows.shape[2:]) for rows in (systems, couplings)
        )
        missed = jax.vmap(_excludes)(
            assessment.local, system[:, sizes.rows(padded)][..., sizes.columns(padded)]
        )
        if assessment.known_coupling:
            missed |= ~assessment.well_formed
        else:
            rows = jnp.concatenate([coupling[..., : sizes.p], coupling[..., padded.p :]], axis=-1)
            missed |= jax.vmap(_excludes)(assessment.coupling, rows[:, : sizes.p])
        outside.append((missed & assessment.valid).reshape(len(systems), -1))
        radius.append(jax.vmap(_radius)(assessment.local).reshape(len(systems), -1))
    return jnp.hstack(outside).any(axis=1), jnp.hstack(radius).max(axis=1)


def _true_rows(plant: Plant) -> tuple[Float[Array, "units q r"], Float[Array, "units p outputs"]]:
    """Each unit's system, and its rows of M for its own output and then for each slot."""
    if isinstance(plant, Circuit):
        coupling = Coupling.diffusive(plant.topology, plant.weights())
    else:
        coupling = plant.coupling
    units = plant.units
    _, m, p = units.padded
    D1, D2 = (
        jnp.zeros((units.count, p, k)) if D is None else D
        for D, k in ((units.D1, m), (units.D2, p))
    )
    blocks = jnp.concatenate([coupling.own[:, None], coupling.occupied_blocks], axis=1)
    system = jnp.block([[units.A, units.B1, units.B2], [units.C, D1, D2]])
    return system, blocks.swapaxes(1, 2).reshape(units.count, p, -1)


def _radius(consistent: ConsistentSet) -> Float[Array, ""]:
    return jnp.where(consistent.usable, consistent.ellipsoid.radius().max(), jnp.inf)


def _excludes(consistent: ConsistentSet, truth: Float[Array, "q r"]) -> Bool[Array, ""]:
    """A regressor that is zero throughout has no whitener, and its column is free."""
    centre, spread, whitener = consistent.ellipsoid
    absent = jnp.diagonal(whitener) == 0
    offset = ((truth - centre) * ~absent) @ general_inverse(whitener + jnp.diag(absent))
    return consistent.excited & ~(
        consistent.nonempty & is_positive_definite(spread - offset @ offset.T)
    )
