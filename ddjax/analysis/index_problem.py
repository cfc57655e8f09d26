"""The best supply rate along a line for which Theorem 1 holds, with the gain fixed.

A first solve finds the largest margin, which tells whether any supply rate on the line will do.
A second moves along the line, and keeps just enough margin to pass the check outside the solver.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddjax import linalg
from ddjax.arrays import product
from ddjax.evidence.consistent import Ellipsoid
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder, Posed
from ddjax.sdp.program import Solution
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Interconnection, Supply, Targets, UnitLMI
from ddjax.synthesis.scaling import Scales
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status
from ddjax.synthesis.variants import variants
from ddjax.synthesis.verdict import verdict

# The scales follow an impulse for 2 to the power of this many steps.
_DOUBLINGS = 12


class Family(NamedTuple):
    """Multiples of I for F, G and H. Either F or H is to be made as large as possible."""

    F: Any
    G: Any
    H: Any
    moves_F: Any


class _Problem(NamedTuple):
    """The index is `unit` times the variable `step`."""

    posed: Posed
    step: Affine
    unit: Float[Array, ""]


def best_supply(
    found: Assessment, specification: Specification, family: Family, solver: Solver
) -> tuple[Float[Array, " units"], Int[Array, " units"]]:
    """The largest F or H of each unit of a batch, and its status."""
    problem = jax.vmap(_pose)(found, specification, family)
    widest = solver.solve(problem.posed.program, problem.posed.start)
    value, best = solver.minimise(*jax.vmap(Posed.towards_goal)(problem.posed, widest.x[:, 0]))
    return jax.vmap(_conclude)(found, family, problem, widest, value, best)


def _pose(found: Assessment, specification: Specification, family: Family) -> _Problem:
    specification, family = specification.sanitized()[0], jax.tree.map(_finite, family)
    gain = specification.gain
    n, p = gain.shape[1], len(found.coupling.bound)
    scales = _scales(*jax.lax.stop_gradient((found.local.ellipsoid, gain)))
    # Without G the supply rate is homogeneous, and H sets its scale.
    k = scales.coupling
    common = jnp.where(family.G == 0, k, 1.0)

    build = Builder()
    multiplier = build.variable(build.model.scalar(), 1.0)
    P = build.variable(build.model.symmetric(n), 0.5 * np.eye(n))
    step = build.variable(build.model.scalar(), -1.0)
    build.bounded(P.trace() * (1 / n) + multiplier - step)
    L = P.premultiplied(gain * scales.state / scales.input[:, None])
    F = step * family.moves_F + common * family.F * k
    H = step * (1 - family.moves_F) + common * family.H / k
    supply = Supply(*(Affine.constant(part).times_identity(p) for part in (F, family.G, H)))
    chosen = variants(specification)
    link = Interconnection(supply, supply, common, Affine.constant(0.0), (0.0, 0.0))
    lmi = chosen.loop.dissipation(build, found, scales, (P, L, multiplier), supply, Targets())
    chosen.noise_model.add_multipliers(UnitLMI(build, P, L, lmi, scales, link), found)
    build.with_margin(lmi.block)
    build.goal = -step
    return _Problem(build.finish(), step, jnp.where(family.moves_F > 0, 1 / k, k) / common)


def _finite(value: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(jnp.isfinite(value), value, 1.0)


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
    return Scales(
        jnp.sqrt(jnp.diagonal(X)), jnp.maximum(inputs, 1e-100), output, 1 / output, jnp.zeros(0)
    )


def _gramian(A: Float[Array, "n n"], source: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Σ Aᵏ source A'ᵏ. An A that grows is slowed until it decays as fast as it grew."""

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, X = state
        return (product(power, power), X + product(product(power, X), power.T)), None

    decaying = A / jnp.maximum(linalg.spectral_radius(A), 1.0) ** 2
    return jax.lax.scan(double, (decaying, source), length=_DOUBLINGS)[0][1]


def _conclude(
    found: Assessment,
    family: Family,
    problem: _Problem,
    widest: Solution,
    value: Float[Array, ""],
    best: Solution,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The index is that of the point which passes the check, with the optimum's derivative."""
    (program, _, margin, *_), x = jax.lax.stop_gradient((problem.posed, best.x))
    passes = (best.error < ACCEPTABLE) & program.holds_strictly(margin.replace(x, 0.0))
    conditions = [(jnp.isfinite(jnp.array(family)).all(), Status.INVALID_DATA), *found.conditions]
    status = verdict(conditions, passes, margin.at(widest.x)[0, 0], widest.error)
    step = problem.step.at(x)[0, 0] + (jax.lax.stop_gradient(value) - value)
    return jnp.where(passes, step * problem.unit, 0.0), status
