"""The systems that keep every single noise sample within its bound.

This set is an intersection of one cylinder for each sample. It is shown to be non-empty by a
member, the minimax fit, which is checked against all samples outside the solver.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import ConsistentSet, shape_whitener
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import product, select
from ddjax.sdp.implicit import NativeSolver
from ddjax.sdp.model import Model
from ddjax.sdp.program import Program, Start
from ddjax.sdp.solver import Solver

# A longer recording has multipliers for this many of its samples, and one for all of them together.
KEPT = 64
ROUNDS = 12
# A quick fit takes so many steps towards this share of the bound's radius, with this momentum.
_STEPS, _AIM, _MOMENTUM = 6, 0.98, 0.3


class SampleSet(NamedTuple):
    """The samples that have a multiplier, in the coordinates of the energy set, and a member.

    Sample t confines Θ = centre + D·whitener by e e' ≤ bound, with e = residual_t − D·whitened_t.
    Its `promise` ranks it by what its multiplier is likely to gain.
    """

    kept: Int[Array, " kept"]
    residuals: Float[Array, "q kept"]
    whitened: Float[Array, "r kept"]
    promise: Float[Array, " kept"]
    witness: Float[Array, "q r"]
    smallest: Float[Array, ""]
    nonempty: Bool[Array, ""]


class _Scaled(NamedTuple):
    """All samples, with the residual in units of the bound and regressors of unit variance."""

    residuals: Float[Array, "q samples"]
    regressors: Float[Array, "r samples"]

    def misfit(self, correction: Float[Array, "q r"]) -> Float[Array, " samples"]:
        return ((self.residuals - correction @ self.regressors) ** 2).sum(axis=0)


class _Search(NamedTuple):
    kept: Int[Array, "*units kept"]
    best: Float[Array, "*units q r"]
    worst_misfit: Float[Array, "*units"]


def sample_sets(
    data: Samples, energy: ConsistentSet, noise: Noise, solver: Solver, roughness: float = 0.0
) -> SampleSet:
    """For a batch of units. Long recordings are fitted by exchange, a few samples at a time.

    A `roughness` ends the fit once it is within the bound and its error is that share of the room.
    The native solver then leaves out the units for which a quick fit is within the bound.
    """
    (_, q, r), length = energy.estimate.shape, data.rows.shape[-1]
    kept = min(length, max(KEPT, 2 * q * r))
    shares = np.full(len(energy.estimate), roughness)
    scaled, search = _begin(*xp.stop_gradient((data, energy)), kept)

    solve = solver.solve
    if roughness and kept == length and isinstance(solver, NativeSolver):
        search = _quick_fit(scaled, search)
        goal = xp.where(search.worst_misfit < 1 - 1e-4, xp.inf, -xp.inf)
        solve = functools.partial(solver.solve_until, goal=goal)

    def exchange(search: _Search) -> _Search:
        solution = solve(*_minimax_program(scaled, search.kept, shares))
        return _exchange(scaled, search, solution.x[:, :kept], solution.duals[0][:, :q, q:])

    if kept == length:
        search = exchange(search)
    else:
        search = xp.scan(lambda last, _: (exchange(last), None), search, length=ROUNDS)[0]
    return _conclude(data, energy, noise, scaled, search)


def _columns(array: Float[Array, "rows samples"], index: Int[Array, " kept"]) -> Array:
    return array if len(index) == array.shape[1] else array[:, index]


def _highest(score: Float[Array, " samples"], kept: int) -> Int[Array, " kept"]:
    if kept == len(score):
        return xp.arange(kept, dtype=xp.int32)
    return xp.highest(score, kept)


@functools.partial(xp.jit, static_argnums=2)
def _begin(data: Samples, energy: ConsistentSet, kept: int) -> tuple[_Scaled, _Search]:
    def unit(data: Samples, energy: ConsistentSet) -> tuple[_Scaled, _Search]:
        scaled = _Scaled(
            linalg.inverse_root(energy.widened(1)) @ (data.Z - energy.estimate @ data.R),
            xp.sqrt(1.0 * energy.samples) * energy.whitener @ data.R,
        )
        misfit = (scaled.residuals**2).sum(axis=0)
        return scaled, _Search(_highest(misfit, kept), xp.zeros_like(energy.estimate), misfit.max())

    return xp.vmap(unit)(data, energy)


@xp.jit
@xp.vmap
def _quick_fit(scaled: _Scaled, search: _Search) -> _Search:
    """Descend on the squares of what the residuals have beyond a ball, by Polyak's step."""

    def descend(state: tuple[Array, Array, _Search], _: None) -> tuple[Any, None]:
        correction, velocity, search = state
        errors = scaled.residuals - product(correction, scaled.regressors)
        misfit: Any = sum(row * row for row in errors)
        beyond = xp.maximum(1 - _AIM / xp.sqrt(misfit), 0.0)
        slope = (errors * beyond) @ scaled.regressors.T
        step = (beyond**2 @ misfit) / ((slope**2).sum() + 1e-300)
        velocity = _MOMENTUM * velocity + step * slope
        return (correction + velocity, velocity, _better(search, correction, misfit)), None

    return xp.scan(descend, (search.best, 0 * search.best, search), length=_STEPS + 1)[0][2]


def _better(search: _Search, correction: Array, misfit: Float[Array, " samples"]) -> _Search:
    tried = _Search(search.kept, correction, misfit.max())
    return _Search(search.kept, *select(tried.worst_misfit < search[2], tried[1:], search[1:]))


@xp.jit
@xp.vmap
def _minimax_program(
    scaled: _Scaled, index: Int[Array, " kept"], roughness: Array
) -> tuple[Program, Start]:
    """The dual of the minimax fit: weights on the samples that make the best fit as bad as can be.

    Its own dual matrix is [[I, D], [D', ·]], where D is the correction to the least-squares fit.
    """
    (q, length), r, kept = scaled.residuals.shape, len(scaled.regressors), len(index)
    size = xp.sqrt((scaled.residuals**2).sum(axis=0).max()) + 1e-100
    residuals = scaled.residuals / size
    model = Model()
    weights, uniform, Y = model.matrix(kept, 1), model.scalar(), model.symmetric(q)
    block = model.inequality()
    response, regressor = block.rows(q), block.rows(r)
    chosen = [_columns(residuals, index), -_columns(scaled.regressors, index)]
    block.add(block.directions(xp.concatenate(chosen)), weights.diagonal_matrix())
    block.add(response, uniform.times(residuals @ residuals.T / length) - Y)
    block.add(regressor, uniform.times_identity(r))
    model.nonnegative(weights)
    model.nonnegative(uniform)
    model.nonnegative(1.0 - weights.sum() - uniform)
    program = model.minimise(-Y.trace())
    x = xp.full(model.variables, 1 / (kept + 2))
    enough = roughness * (kept == length) * xp.stack([xp.minimum(size**-2, 2.0), 1.0])
    return program, Start(
        Y.replace(x, -np.eye(q) / q), xp.zeros(()), xp.array(1 / (kept + 2)), enough
    )


@xp.jit
@xp.vmap
def _exchange(
    scaled: _Scaled, search: _Search, weights: Float[Array, " kept"], dual: Float[Array, "q r"]
) -> _Search:
    """Keep the better fit, and the samples that carry weight. Add those that are fitted worst."""
    kept = len(search.kept)
    correction = dual * xp.sqrt((scaled.residuals**2).sum(axis=0).max())
    misfit = scaled.misfit(correction)
    search = _better(search, correction, misfit)
    if kept == len(misfit):
        return search
    support = search.kept[_highest(weights, kept // 2)]
    return search._replace(kept=_highest(xp.assign(misfit, support, xp.inf), kept))


@xp.jit
@xp.vmap
def _conclude(
    data: Samples, energy: ConsistentSet, noise: Noise, scaled: _Scaled, search: _Search
) -> SampleSet:
    bound = xp.stop_gradient(energy.widened(1))
    to_bound = linalg.inverse_root(bound)
    correction = bound @ to_bound.T @ search.best @ energy.whitener
    witness = xp.stop_gradient(energy.estimate + xp.sqrt(1.0 * energy.samples) * correction)
    errors = xp.stop_gradient(data.Z - witness @ data.R)
    nonempty = (((to_bound @ errors) ** 2).sum(axis=0) <= 1).all()

    noisy, to_level = shape_whitener(xp.eye(len(bound)) if noise.shape is None else noise.shape)
    fits = (noisy | (errors**2 <= energy.slack[:, None]).all(axis=1)).all()
    smallest = xp.where(fits, ((to_level @ errors) ** 2).sum(axis=0).max(), xp.inf)

    # A multiplier buys the sample's leverage, at the price of the trace of bound − e e'.
    room = noisy.sum() - scaled.misfit(search.best)
    leverage = (scaled.regressors**2).sum(axis=0)
    promise = -room / (leverage + 1e-100)
    index = _highest(promise, len(search.kept))
    R, Z = _columns(data.R, index), _columns(data.Z, index)
    columns = (Z - energy.ellipsoid.centre @ R, energy.ellipsoid.whitener @ R)
    residuals, whitened = select(energy.usable, columns, jax.tree.map(xp.zeros_like, columns))
    promise = _columns(promise[None], index)[0]
    return SampleSet(index, residuals, whitened, promise, witness, smallest, nonempty)
