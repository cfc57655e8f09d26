"""One unit's design problem: maximise t such that every LMI block is at least t·I.

This always has a solution, and the unit is feasible exactly if t > 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.sizes import Sizes
from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Inequality, Model
from ddjax.sdp.program import Program, Start
from ddjax.synthesis import stability
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.dissipativity import (
    Dissipation,
    Supply,
    add_sample_multipliers,
    dissipation,
    gain_limit,
)
from ddjax.synthesis.result import Status
from ddjax.synthesis.scaling import ScaledSet, Scales, scale_set, unit_scales
from ddjax.synthesis.specification import Specification

# The scaled variables are kept below this size. Noise-free data, a state that the port does not see
# and a unit without neighbours would each leave them unbounded.
SIZE_LIMIT = 1e4
# Sign constraints take only this share of the margin, so that they do not decide it.
SIGN_SHARE = 0.01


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


class _Builder:
    """A model that remembers a first guess for each variable and gives each constraint the margin."""

    def __init__(self) -> None:
        self.model = Model()
        self.margin = self.model.scalar()
        self._guess = [0.0]
        self._size = Affine.constant(0.0)

    def variable(self, variable: Affine, guess: Float[np.ndarray, "..."] | float) -> Affine:
        first = np.unique(variable.variables, return_index=True)[1]
        self._guess += np.broadcast_to(guess, variable.shape).ravel()[first].tolist()
        return variable

    def bounded(self, size: Affine) -> None:
        self._size += size

    def with_margin(self, block: Inequality, rows: Float[Array, " size"] | None = None) -> None:
        weights = np.ones(block.size) if rows is None else rows
        block.add(np.arange(block.size), -self.margin.times_diagonal(weights))

    def definite(self, X: Affine) -> None:
        self.model.semidefinite(X - self.margin.times_identity(X.shape[0]))

    def positive(self, column: Affine) -> None:
        self.model.nonnegative(column - self.margin.times(np.full(column.shape, SIGN_SHARE)))

    def finish(self) -> tuple[Program, Start]:
        self.definite(1.0 - self._size * (1 / SIZE_LIMIT))
        program = self.model.minimise(-self.margin)
        # A margin low enough makes any guess feasible.
        guess = jnp.array(self._guess)
        depth = jax.lax.stop_gradient(program).depth(guess)
        start = Start(
            self.margin.replace(guess, -depth), jnp.zeros(()), 4 * depth / program.layout.order
        )
        return program, start


def pose(found: Assessment, specification: Specification, sizes: Sizes) -> UnitProblem:
    n, m, p = sizes
    specification, _ = specification.made_harmless()
    build = _Builder()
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
        build.positive(multiplier)
        sample_multipliers = _per_sample(build, lmi, found, scales, systems)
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
    build: _Builder, found: Assessment, scales: Scales, p: int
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


def _per_sample(
    build: _Builder, lmi: Dissipation, found: Assessment, scales: Scales, systems: ScaledSet
) -> Affine:
    assert found.samples is not None
    local, samples, kept = found.local, found.samples, len(found.samples.index)
    to_rows = scales.to_rows(len(lmi.response) - len(scales.state)) / jnp.sqrt(systems.balance)
    columns = jnp.concatenate([to_rows[:, None] * samples.residuals, -samples.whitened])
    bound = to_rows[:, None] * jnp.where(local.usable, local.widened(3), 0.0) * to_rows
    mean = build.variable(build.model.scalar(), 1.5)
    multipliers = build.variable(build.model.matrix(kept, 1), 1.0)
    build.positive(multipliers)
    build.positive(mean - multipliers.sum() * (1 / kept))
    build.bounded(mean)
    add_sample_multipliers(
        lmi, multipliers, mean * kept, columns * (1 - local.share), bound, local.leak
    )
    return multipliers
