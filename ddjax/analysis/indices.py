"""A unit's L2 gain and passivity indices, certified for every system that fits its data."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ddjax.analysis.index_problem import Family, best_supply
from ddjax.arrays import AnyArray, as_floats, safe_sqrt
from ddjax.errors import require_choice
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import groups
from ddjax.precision import in_float64
from ddjax.sdp.solver import Solver
from ddjax.sdp.solvers import SolverOptions, choose_solver
from ddjax.synthesis.assess import assess
from ddjax.synthesis.groups import spread, unit_views
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.specify import specify
from ddjax.synthesis.status import Status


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
    words = {"method": "general", "noise_model": noise_model, "operating_point": operating_point}
    if gain is None and isinstance(recording, Recording):
        gain = np.zeros((recording.padded.m, recording.padded.n))
    stated = specify(recording, noise, coupling_noise=0.0, gain=gain, **words)
    return _units(recording, stated, Family(*map(as_floats, family)), choose_solver(solver))


@functools.partial(jax.jit, static_argnums=3)
def _units(
    recording: Recording, specification: Specification, family: Family, solver: Solver
) -> tuple[Array, Array]:
    shape = (*recording.batch_shape, recording.units)
    values, statuses = jnp.zeros(shape), jnp.zeros(shape, jnp.int32)
    for group in groups(recording):
        data, own = unit_views(recording, specification, group)
        found = assess(data, own, group.sizes, solver, alone=True)
        each = functools.partial(spread, "other", recording=recording, group=group)
        value, status = best_supply(found, own, jax.tree.map(each, family), solver)
        members = np.array(group.members or range(recording.units))
        values = values.at[..., members].set(value.reshape(*shape[:-1], -1))
        statuses = statuses.at[..., members].set(status.reshape(*shape[:-1], -1))
    return values, statuses
