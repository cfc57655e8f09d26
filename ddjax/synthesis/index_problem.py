"""The best supply rate along a line for which Theorem 1 holds, with the gain fixed.

A first solve finds the largest margin, which tells whether any supply rate on the line will do.
A second moves along the line, and keeps just enough margin to pass the check outside the solver.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.arrays import product, select
from ddjax.evidence.consistent import ConsistentSet, Ellipsoid, consistent_set
from ddjax.evidence.per_sample import SampleSet, sample_sets
from ddjax.evidence.samples import Samples
from ddjax.sdp.affine import Affine
from ddjax.sdp.program import Program, Solution, Start
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.builder import Builder
from ddjax.synthesis.dissipativity import Supply, add_samples, dissipation
from ddjax.synthesis.result import Status, first_unmet
from ddjax.synthesis.scaling import Scales, scale_set
from ddjax.synthesis.specification import Specification

KEPT_MARGIN = 1e-6
# The scales follow an impulse for 2 to the power of this many steps.
_DOUBLINGS = 12


class Family(NamedTuple):
    """Multiples of I for F, G and H. Either F or H is to be made as large as possible."""

    F: Any
    G: Any
    H: Any
    moves_F: Any


class _Evidence(NamedTuple):
    local: ConsistentSet
    samples: SampleSet | None


class _Problem(NamedTuple):
    """The index is `unit` times the variable `step`."""

    program: Program
    start: Start
    margin: Affine
    step: Affine
    unit: Float[Array, ""]


def best_supply(
    data: Samples, specification: Specification, family: Family, solver: Solver
) -> tuple[Float[Array, " units"], Int[Array, " units"]]:
    """The largest F or H of each unit of a batch, and its status."""
    native = solver.name == "native"
    data, specification, family, local, valid = _assess(native, data, specification, family)
    samples, nonempty = None, local.nonempty
    if specification.noise_model == "per-sample":
        samples = sample_sets(data, local, specification.noise, solver)
        nonempty &= samples.nonempty
    arguments = (_Evidence(local, samples), specification.gain, family)
    first = _pose(*arguments, jnp.full(len(valid), jnp.nan))
    widest = solver.solve(first.program, first.start)
    second = _pose(*arguments, _margin_to_keep(first, widest))
    value, best = solver.minimise(second.program, second.start)
    index, outcome = _conclude(first, widest, second, value, best)
    requirements = [
        (valid & local.in_range, Status.INVALID_DATA),
        (local.excited, Status.TOO_LITTLE_EXCITATION),
        (nonempty, Status.NOISE_BOUND_CONTRADICTED),
    ]
    return index, first_unmet(requirements, otherwise=outcome)


@functools.partial(jax.jit, static_argnums=0)
def _assess(native: bool, *units: Any) -> tuple:
    return jax.vmap(functools.partial(_assess_unit, native=native))(*units)


def _assess_unit(
    data: Samples, specification: Specification, family: Family, native: bool
) -> tuple[Samples, Specification, Family, ConsistentSet, Bool[Array, ""]]:
    """An input that the gain does not use need not have been excited."""
    specification, valid = specification.made_harmless()
    finite = jnp.isfinite(jnp.array(family)).all()
    family = select(finite, family, jax.tree.map(jnp.ones_like, family))
    if specification.operating_point == "estimate":
        data = data.with_offset()
    gain = jnp.asarray(specification.gain)
    m, n = gain.shape
    needed = jnp.ones(data.regressors, bool).at[n : n + m].set((gain != 0).any(axis=1))
    per_sample = specification.noise_model == "per-sample"
    local = consistent_set(data, needed, specification.noise, per_sample=per_sample, native=native)
    return data, specification, family, local, valid & finite


@jax.jit
@jax.vmap
def _pose(
    found: _Evidence, gain: Float[Array, "m n"], family: Family, kept_margin: Float[Array, ""]
) -> _Problem:
    """The first program if `kept_margin` is NaN, else the second. Both have one layout."""
    n, is_first = gain.shape[1], jnp.isnan(kept_margin)
    p = len(found.local.bound) - n
    scales = _scales(*jax.lax.stop_gradient((found.local.ellipsoid, gain)))
    systems = scale_set(found.local.ellipsoid, scales.to_rows(p), scales.from_columns(p))
    # Without G the supply rate is homogeneous, and H sets its scale.
    k = scales.coupling
    common = jnp.where(family.G == 0, k, 1.0)

    build = Builder()
    model = build.model
    multiplier = build.variable(model.scalar(), 1.0)
    P = build.variable(model.symmetric(n), 0.5 * np.eye(n))
    step = build.variable(model.scalar(), -1.0)
    build.bounded(P.trace() * (1 / n) + multiplier - step)
    L = P.premultiplied(gain * scales.state / scales.input[:, None])
    F = step * family.moves_F + common * family.F * k
    H = step * (1 - family.moves_F) + common * family.H / k
    supply = Supply(*(Affine.constant(part).times_identity(p) for part in (F, family.G, H)))
    lmi = dissipation(model, systems, P, L, supply, multiplier, 1.0)
    if found.samples is not None:
        add_samples(build, lmi, found.local, found.samples, scales)
    build.with_margin(lmi.block)
    model.nonnegative(build.margin * (1.0 - is_first) - jnp.where(is_first, -1.0, kept_margin))
    program, start = build.finish()

    objective = jnp.where(is_first, program.objective, model.minimise(-step).objective)
    # The second program starts outside its floor on the margin.
    shift = jnp.where(is_first, 0.0, 1 + jnp.abs(kept_margin) - build.margin.at(start.x)[0, 0])
    return _Problem(
        eqx.tree_at(lambda old: old.objective, program, objective),
        start._replace(shift=shift, mu=start.mu + shift),
        build.margin,
        step,
        jnp.where(family.moves_F > 0, 1 / k, k) / common,
    )


def _scales(systems: Ellipsoid, gain: Float[Array, "m n"]) -> Scales:
    """Each signal is measured by its response to a unit impulse at v, given the uncertainty."""
    (m, n), (centre, spread, whitener) = gain.shape, systems
    port = np.s_[n + m : m + len(centre)]
    closed = centre[:, :n] + product(centre[:, n : n + m], gain)
    doubt = jnp.diagonal(spread) * (whitener[:, port] ** 2).sum()
    direct = product(centre[:, port], centre[:, port].T) + jnp.diag(doubt)
    X = _gramian(closed[:n], direct[:n, :n])
    output = jnp.sqrt(jnp.diagonal(product(product(closed, X), closed.T) + direct)[n:].mean())
    inputs = jnp.sqrt(gain**2 @ jnp.diagonal(X))
    return Scales(jnp.sqrt(jnp.diagonal(X)), jnp.maximum(inputs, 1e-100), output, 1 / output)


def _gramian(A: Float[Array, "n n"], source: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Σ Aᵏ source A'ᵏ. An A that grows is slowed until it decays as fast as it grew."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.abs(power).max() + 1e-100
        return product(power / norm, power / norm), jnp.log(norm)

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, X = state
        return (product(power, power), X + product(product(power, X), power.T)), None

    _, logarithms = jax.lax.scan(square, A, length=2 * _DOUBLINGS)
    radius = jnp.exp(logarithms @ 0.5 ** jnp.arange(2 * _DOUBLINGS))
    decaying = A / jnp.maximum(radius, 1.0) ** 2
    return jax.lax.scan(double, (decaying, source), length=_DOUBLINGS)[0][1]


@jax.jit
@jax.vmap
def _margin_to_keep(first: _Problem, widest: Solution) -> Float[Array, ""]:
    """An infeasible unit gets a negative margin, so that its second program has a solution too."""
    margin = jnp.nan_to_num(first.margin.at(widest.x)[0, 0])
    return jnp.where(margin > 0, jnp.minimum(margin / 2, KEPT_MARGIN), margin - 1)


@jax.jit
@jax.vmap
def _conclude(
    first: _Problem, widest: Solution, second: _Problem, value: Float[Array, ""], best: Solution
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The index is that of the point which passes the check, with the optimum's derivative."""
    program, x = jax.lax.stop_gradient((first.program, best.x))
    solved = best.error < ACCEPTABLE
    certified = solved & program.holds_strictly(second.margin.replace(x, 0.0))
    margin = first.margin.at(widest.x)[0, 0]
    infeasible = (widest.error < ACCEPTABLE) & (margin < 10 * KEPT_MARGIN)
    failure = jnp.where(infeasible, Status.INFEASIBLE.value, Status.SOLVER_FAILURE.value)
    status = jnp.where(certified, Status.CERTIFIED.value, failure).astype(jnp.int32)
    step = second.step.at(x)[0, 0] + (jax.lax.stop_gradient(value) - value)
    return jnp.where(certified, step * second.unit, 0.0), status
