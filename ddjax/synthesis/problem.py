"""One unit's design problem: Theorem 1 with the stability condition of the method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.sizes import Sizes
from ddjax.sdp.affine import Affine
from ddjax.sdp.program import Program, Start
from ddjax.synthesis import stability
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.builder import Builder
from ddjax.synthesis.dissipativity import (
    Supply,
    add_samples,
    dissipation,
    gain_limit,
)
from ddjax.synthesis.result import Status
from ddjax.synthesis.scaling import ScaledSet, Scales, scale_set, unit_scales
from ddjax.synthesis.specification import Specification


class Unknowns(NamedTuple):
    """The scaled variables of a unit's program. Whatever the unit does not use is a constant."""

    P: Affine
    L: Affine
    supply: Supply
    multiplier: Affine
    coupling_multiplier: Affine
    sample_multipliers: Affine | None
    margin: Affine


class UnitProblem(NamedTuple):
    """A program, and what takes its solution back to the paper's LMIs in physical units."""

    program: Program
    start: Start
    unknowns: Unknowns
    scales: Scales
    balance: Float[Array, ""]
    coupling_balance: Float[Array, ""]


def pose(found: Assessment, specification: Specification, sizes: Sizes) -> UnitProblem:
    n, m, p = sizes
    specification, _ = specification.made_harmless()
    build = Builder()
    model = build.model
    usable = found.refusal == Status.CERTIFIED.value
    scales = unit_scales(found.local, sizes, _coupling_gain(found, specification, usable), usable)
    systems = scale_set(found.local.ellipsoid, scales.to_rows(p), scales.from_columns(p))

    multiplier = build.variable(model.scalar(), 1.0)
    P = build.variable(model.symmetric(n), 0.5 * np.eye(n))
    if specification.gain is None:
        L = build.variable(model.matrix(m, n), 0.0)
    else:
        L = P.premultiplied(specification.gain * scales.state / scales.input[:, None])
    build.bounded(P.trace() * (1 / n) + multiplier)

    if specification.method == "diffusive":
        supply = stability.diffusive_supply(specification.alpha)
        coupling_multiplier, coupling_balance = Affine.constant(0.0), jnp.ones(())
    else:
        supply, coupling_multiplier, coupling_balance = _general_supply(build, found, scales, p)

    rate = 1.0 if specification.rate is None else specification.rate
    lmi = dissipation(model, systems, P, L, supply, multiplier, rate)
    sample_multipliers = None
    if found.samples is not None:
        sample_multipliers = add_samples(build, lmi, found.local, found.samples, scales)
    build.with_margin(lmi.block)

    if specification.max_gain is not None:
        floor = build.variable(model.scalar(), 0.25)
        above_floor, block = gain_limit(
            model, P, L, floor, scales.state, scales.input, specification.max_gain
        )
        build.definite(above_floor)
        build.with_margin(block)

    unknowns = Unknowns(
        P, L, supply, multiplier, coupling_multiplier, sample_multipliers, build.margin
    )
    return UnitProblem(*build.finish(), unknowns, scales, systems.balance, coupling_balance)


def _coupling_gain(found: Assessment, specification: Specification, usable: Array) -> Array:
    if specification.method == "diffusive":
        gain = stability.diffusive_gain(found.degree_bound)
    else:
        gain = stability.general_gain(found.coupling.ellipsoid, len(found.present))
    return jnp.where(found.ported & usable, gain, 0.0)


def _general_supply(
    build: Builder, found: Assessment, scales: Scales, p: int
) -> tuple[Supply, Affine, Array]:
    """A free supply rate under the repaired Theorem 2. H > 0 > F gives the inertia condition."""
    model, outputs = build.model, len(found.present)
    F = build.variable(model.symmetric(p), -0.5 * np.eye(p))
    G = build.variable(model.matrix(p, p), 0.5 * np.eye(p))
    H = build.variable(model.symmetric(p), 0.5 * np.eye(p))
    supply = Supply(F, G, H)
    build.definite(H)
    build.definite(-F)
    build.bounded((H - F).trace() * (1 / p))

    to_rows = jnp.full(p, 1 / jnp.where(scales.coupling > 0, scales.coupling, 1.0))
    from_columns = stability.neighbour_scales(found.degree, p, outputs)
    coupling: Array | ScaledSet
    if found.known_coupling:
        coupling = to_rows[:, None] * found.coupling.estimate[:, :outputs] * from_columns
        multiplier, balance = Affine.constant(0.0), jnp.ones(())
    else:
        coupling = scale_set(found.coupling.ellipsoid, to_rows, from_columns)
        multiplier, balance = build.variable(model.scalar(), 1.0), coupling.balance
        build.positive(multiplier)
        build.bounded(multiplier)
    build.with_margin(
        *stability.interconnection(model, supply, coupling, multiplier, found.degree, found.present)
    )
    return supply, multiplier, balance
