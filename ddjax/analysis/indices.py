"""A unit's L2 gain and passivity indices, certified for every system that fits its data.

Each is the best supply rate along a line for which Theorem 1 holds, with the gain fixed. A first
solve finds the largest margin, which tells whether any supply rate on the line will do. A second
moves along the line, and keeps just enough margin to pass the check outside the solver.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ddjax.errors import InputError, require_choice
from ddjax.evidence.consistent import Ellipsoid
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import groups
from ddjax.noise_bound import Noise
from ddjax.numerics import linalg
from ddjax.numerics.arrays import AnyArray, as_floats, product, safe_sqrt
from ddjax.numerics.precision import in_float64
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder, Posed
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.program import Solution
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.certify import verdict
from ddjax.synthesis.groups import spread, unit_views
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.lmi import Interconnection, Supply, Targets, UnitLMI
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.scaling import Scales
from ddjax.synthesis.solve import assess
from ddjax.synthesis.status import Status

# The scales follow an impulse for 2 to the power of this many steps.
_DOUBLINGS = 12


class Family(NamedTuple):
    """Multiples of I for F, G and H. Either F or H is to be made as large as possible."""

    F: Any
    G: Any
    H: Any
    moves_F: Any


class _Program(NamedTuple):
    """The index is `scale` times the variable `step`."""

    posed: Posed
    step: Affine
    scale: Float[Array, ""]


def best_supply(
    assessment: Assessment, problem: Problem, family: Family, solver: Solver
) -> tuple[Float[Array, " units"], Int[Array, " units"]]:
    """The largest F or H of each unit of a batch, and its status."""
    unit = jax.vmap(_pose)(assessment, problem, family)
    widest = solver.solve(unit.posed.program, unit.posed.start)
    value, best = solver.minimise(*jax.vmap(Posed.towards_goal)(unit.posed, widest.x[:, 0]))
    return jax.vmap(_conclude)(assessment, family, unit, widest, value, best)


def _pose(assessment: Assessment, problem: Problem, family: Family) -> _Program:
    problem, family = problem.sanitized()[0], jax.tree.map(_finite, family)
    gain = problem.targets.gain
    assert gain is not None
    n, p = gain.shape[1], len(assessment.coupling.bound)
    scales = _scales(*jax.lax.stop_gradient((assessment.local.ellipsoid, gain)))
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
    link = Interconnection(supply, supply, common, Affine.constant(0.0), (0.0, 0.0))
    lmi = problem.time.dissipation(build, assessment, scales, (P, L, multiplier), supply, Targets())
    problem.noise_model.add_multipliers(UnitLMI(build, P, L, lmi, scales, link), assessment)
    build.with_margin(lmi.block)
    build.goal = -step
    return _Program(build.finish(), step, jnp.where(family.moves_F > 0, 1 / k, k) / common)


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
    assessment: Assessment,
    family: Family,
    unit: _Program,
    widest: Solution,
    value: Float[Array, ""],
    best: Solution,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The index is that of the point which passes the check, with the optimum's derivative."""
    (program, _, margin, *_), x = jax.lax.stop_gradient((unit.posed, best.x))
    passes = (best.error < ACCEPTABLE) & program.holds_strictly(margin.replace(x, 0.0))
    conditions = [
        (jnp.isfinite(jnp.array(family)).all(), Status.INVALID_DATA),
        *assessment.conditions,
    ]
    status = verdict(conditions, passes, margin.at(widest.x)[0, 0], widest.error)
    step = unit.step.at(x)[0, 0] + (jax.lax.stop_gradient(value) - value)
    return jnp.where(passes, step * unit.scale, 0.0), status


class Index(NamedTuple):
    """A certified value for each unit, or else the infinity that says nothing.

    Attributes:
        value: the L2 gain or the passivity index.
        status: a `Status` for each unit.
    """

    value: Float[AnyArray, "*batch units"]
    status: Int[AnyArray, "*batch units"]


@in_float64
def l2_gain(
    recording: Recording,
    noise: ArrayLike | Noise,
    *,
    gain: ArrayLike | Mapping[str, ArrayLike] | None = None,
    noise_model: str = "energy",
    operating_point: str = "zero",
    solver: str | SolverOptions = "auto",
) -> Index:
    """The least γ with Σ|y|² ≤ γ² Σ|v|² from rest, for every system that fits a unit's data.

    The unit is taken alone, with u = 0, or with u = K x if a `gain` is given. It is infeasible if
    some consistent system is unstable.

    Args:
        recording, noise, noise_model, operating_point, solver: as in `design`.
        gain: the gains under which the unit is taken.

    Returns:
        An `Index`, whose value is +inf for a unit without a certificate.

    Raises:
        InputError: if an argument is malformed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> gain = ddjax.design(recording, 1e-4).gain
        >>> bool((ddjax.l2_gain(recording, 1e-4, gain=gain).value < 1).all())
        True
    """
    family = Family(F=0.0, G=0.0, H=1.0, moves_F=True)
    F, status = _best(recording, noise, family, gain, noise_model, operating_point, solver)
    return Index(jnp.where(status == Status.CERTIFIED.value, safe_sqrt(-F), jnp.inf), status)


@in_float64
def passivity_index(
    recording: Recording,
    noise: ArrayLike | Noise,
    kind: str = "input",
    *,
    other: ArrayLike = 0.0,
    gain: ArrayLike | Mapping[str, ArrayLike] | None = None,
    noise_model: str = "energy",
    operating_point: str = "zero",
    solver: str | SolverOptions = "auto",
) -> Index:
    """The largest ν ("input") or ρ ("output") for which the supply rate is v'y − ν|v|² − ρ|y|².

    The remaining index is held at `other`, and ν ρ < 1/4. A sampled unit without feedthrough from v
    to y has ν < 0, so its output index needs a negative `other`.

    Args:
        recording, noise, gain, noise_model, operating_point, solver: as in `l2_gain`.
        kind: "input" or "output".
        other: the value of the index that is not sought.

    Returns:
        An `Index`, whose value is −inf for a unit without a certificate.

    Raises:
        InputError: if an argument is malformed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> gain = ddjax.design(recording, 1e-4).gain
        >>> bool((ddjax.passivity_index(recording, 1e-4, gain=gain).value < 0).all())
        True
    """
    require_choice("kind", kind, ("input", "output"))
    other, is_input = as_floats(other), kind == "input"
    # The inverse of this supply rate is [[ρ, 1/2], [1/2, ν]] / (1/4 − ν ρ).
    family = Family(0.0 if is_input else other, 0.5, other if is_input else 0.0, is_input)
    index, status = _best(recording, noise, family, gain, noise_model, operating_point, solver)
    wrong_inertia = (status == Status.CERTIFIED.value) & ~(index * other < 0.25)
    status = jnp.where(wrong_inertia, jnp.int32(Status.INFEASIBLE.value), status)
    return Index(jnp.where(status == Status.CERTIFIED.value, index, -jnp.inf), status)


def _best(
    recording: Recording,
    noise: Any,
    family: Family,
    gain: Any,
    noise_model: str,
    operating_point: str,
    solver: str | SolverOptions,
) -> tuple[Array, Array]:
    """The coupling plays no part. Without a gain, K is zero."""
    if isinstance(noise, str):
        raise InputError(f"a gain or an index needs a bound on the noise; got {noise!r}")
    words = {"method": "general", "noise_model": noise_model, "operating_point": operating_point}
    if gain is None and isinstance(recording, Recording):
        gain = np.zeros((recording.padded.m, recording.padded.n))
    problem = specify(recording, noise, coupling_noise=0.0, gain=gain, **words)
    return _units(recording, problem, Family(*map(as_floats, family)), choose_solver(solver))


@functools.partial(jax.jit, static_argnums=3)
def _units(
    recording: Recording, problem: Problem, family: Family, solver: Solver
) -> tuple[Array, Array]:
    shape = (*recording.batch_shape, recording.units)
    values, statuses = jnp.zeros(shape), jnp.zeros(shape, jnp.int32)
    for group in groups(recording):
        data, by_unit = unit_views(recording, problem, group)
        assessment = assess(data, by_unit, group.sizes, solver, alone=True)
        each = functools.partial(spread, "other", recording=recording, group=group)
        value, status = best_supply(assessment, by_unit, jax.tree.map(each, family), solver)
        members = np.array(group.members or range(recording.units))
        values = values.at[..., members].set(value.reshape(*shape[:-1], -1))
        statuses = statuses.at[..., members].set(status.reshape(*shape[:-1], -1))
    return values, statuses
