"""The largest weighted degree that per-sample bounds allow, as a linear program.

    maximise Σ a_j   over a ≥ 0   subject to   |v(t) − Σ a_j (y_j(t) − y_i(t))| ≤ √ε for all t

The bound is computed outside the solver from a dual point, which need not even be feasible. A
second program finds weights that fit every sample, which shows that the constraints can be met.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.regression import regress
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.numerics.arrays import select
from ddjax.sdp.affine import Affine
from ddjax.sdp.implicit import NativeSolver
from ddjax.sdp.model import Model
from ddjax.sdp.program import Program, Solution, Start
from ddjax.sdp.solver import Solver


class SampleDegree(NamedTuple):
    """`witness` holds the weights and then any offset. The duals are λ and μ of docs/method.md."""

    bound: Float[Array, ""]
    sample_dual: Float[Array, " samples"]
    sign_dual: Float[Array, " slots"]
    witness: Float[Array, " r"]
    smallest: Float[Array, ""]
    nonempty: Bool[Array, ""]


class _Frame(NamedTuple):
    """Coordinates δ, with weights = estimate + unit·axes δ, that give the samples variance 1."""

    differences: Float[Array, "r samples"]
    residual: Float[Array, " samples"]
    estimate: Float[Array, " r"]
    axes: Float[Array, "r r"]
    radius: Float[Array, ""]
    occupied: Bool[Array, " slots"]

    def constraints(self, model: Model, unit: Array) -> tuple[Affine, Affine, Array]:
        """Require weights ≥ 0. Return δ, each sample's misfit in `unit`s, and the rows' scales."""
        slots = len(self.occupied)
        delta = model.matrix(len(self.estimate), 1)
        estimate = xp.where(self.occupied, self.estimate[:slots], 1.0)
        slopes = unit * self.axes[:slots]
        scales = xp.stop_gradient(xp.rsqrt(estimate**2 + (slopes**2).sum(axis=1)))
        weights = delta.premultiplied(slopes * scales[:, None]) + (estimate * scales)[:, None]
        model.nonnegative(weights)
        fitted = delta.premultiplied(self.differences.T @ self.axes)
        return delta, self.residual[:, None] / unit - fitted, scales

    def spread(self) -> Float[Array, ""]:
        return xp.abs(self.residual).max() + 1e-3 * self.radius


def sample_degrees(
    data: Samples,
    present: Bool[Array, "units outputs"],
    energy: ConsistentSet,
    noise: Noise,
    solver: Solver,
    roughness: float = 0.0,
) -> SampleDegree:
    """For a batch of units with one port channel. `roughness` is that of `sample_sets`.

    With it, the native solver takes the first feasible point on the way to the bound as the weights
    that fit, and needs the second program only where they do not.
    """
    frame = _frames(data, present[:, 1:], energy, solver.name == "native")
    shares = np.full(len(present), roughness)
    fitting: tuple[Program, Start] = _witness_program(xp.stop_gradient(frame), shares)
    program, start, scales = _degree_program(frame)
    if roughness and isinstance(solver, NativeSolver):
        first = solver.solve_until(program, start, xp.full(len(present), xp.finfo(float).max))
        fits = xp.vmap(_witness)(frame, energy, frame.radius[:, None] * first.x)[2]
        last = solver.solve_until(program, start, xp.full(len(present), -xp.inf), first)
        solution = select(last.error < first.error, last, first)
        value = (program.objective * solution.x).sum(axis=1)
        fit = solver.solve_until(*fitting, goal=xp.where(fits, xp.inf, -xp.inf))
        delta = select(fits, frame.radius[:, None] * first.x, _in_units(frame, fit))
    else:
        value, solution = solver.minimise(program, start)
        delta = _in_units(frame, solver.solve(*fitting))
    return _conclude(frame, energy, noise, delta, value, solution, scales)


@functools.partial(xp.jit, static_argnums=3)
def _frames(data: Samples, occupied: Array, energy: ConsistentSet, native: bool) -> _Frame:
    def unit(data: Samples, occupied: Array, energy: ConsistentSet) -> _Frame:
        slots = len(occupied)
        differences = (data.R[1 : slots + 1] - data.R[0]) * occupied[:, None]
        differences = xp.concatenate([differences, data.R[slots + 1 :]]) * energy.excited
        fit = regress(Samples(xp.concatenate([differences, data.Z]), len(differences)), native)
        axes = xp.sqrt(1.0 * energy.samples) * fit.whitener.T
        residual = data.Z[0] - fit.estimate[0] @ differences
        radius = xp.sqrt(energy.widened(3)[0, 0])
        return _Frame(differences, residual, fit.estimate[0], axes, radius, occupied)

    return xp.vmap(unit)(data, occupied, energy)


@xp.jit
@xp.vmap
def _witness_program(frame: _Frame, roughness: Array) -> tuple[Program, Start]:
    model = Model()
    _, misfit, _ = frame.constraints(model, frame.spread())
    worst = model.scalar()
    everywhere = worst.times(np.ones((len(frame.residual), 1)))
    model.nonnegative(everywhere - misfit)
    model.nonnegative(everywhere + misfit)
    enough = roughness * xp.stack([xp.minimum(frame.radius / frame.spread(), 2.0), -1.0])
    return model.minimise(worst), _start(frame, model, xp.array(1.0))._replace(early_stop=enough)


@xp.jit
@xp.vmap
def _degree_program(frame: _Frame) -> tuple[Program, Start, Array]:
    model = Model()
    delta, misfit, scales = frame.constraints(model, frame.radius)
    ones = np.ones((len(frame.residual), 1))
    model.nonnegative(ones - misfit)
    model.nonnegative(ones + misfit)
    slope, length = _degree_slope(frame)
    program = model.minimise(-delta.premultiplied(slope[None] / length))
    return program, _start(frame, model, frame.spread() / frame.radius), scales


def _witness(frame: _Frame, energy: ConsistentSet, delta: Array) -> tuple[Array, Array, Array]:
    """The weights at δ in a unit of 1, their largest squared misfit, and whether that will do."""
    witness, slots = frame.estimate + frame.axes @ delta, len(frame.occupied)
    witness = xp.concatenate([xp.maximum(witness[:slots], 0.0), witness[slots:]])
    worst = ((frame.residual - (witness - frame.estimate) @ frame.differences) ** 2).max()
    return witness, worst, worst <= energy.widened(1)[0, 0]


@xp.jit
@xp.vmap
def _in_units(frame: _Frame, fit: Solution) -> Float[Array, " r"]:
    return xp.stop_gradient(frame.spread() * fit.x[:-1])


def _degree_slope(frame: _Frame) -> tuple[Array, Array]:
    slope = frame.axes[: len(frame.occupied)].sum(axis=0)
    return slope, xp.stop_gradient(xp.sqrt(slope @ slope) + 1e-100)


def _start(frame: _Frame, model: Model, misfit: Array) -> Start:
    shift = xp.stop_gradient(xp.maximum(misfit, 1.0)) + 0.5
    return Start(xp.zeros(model.variables), shift, shift / len(frame.residual))


@xp.jit
@xp.vmap
def _conclude(
    frame: _Frame,
    energy: ConsistentSet,
    noise: Noise,
    delta: Float[Array, " r"],
    value: Float[Array, ""],
    solution: Solution,
    scales: Float[Array, " slots"],
) -> SampleDegree:
    slots = len(frame.occupied)
    _, length = _degree_slope(frame)
    optimum = frame.estimate[:slots].sum() - frame.radius * length * value
    frame, energy, noise = xp.stop_gradient((frame, energy, noise))

    duals = xp.nan_to_num(xp.stop_gradient(solution.scalar_duals), posinf=0.0, neginf=0.0)
    below, above = duals[slots:].reshape(2, -1)
    lam = length * (above - below)
    mu = xp.maximum(duals[:slots], 0.0) * scales * frame.radius * length * frame.occupied
    # Σ a ≤ (1 + μ)'a. What λ leaves of that direction is bounded over the energy set, |δ| ≤ 1.
    direction = xp.pad((1 + mu) * frame.occupied, (0, len(frame.estimate) - slots))
    left_over = (direction - frame.differences @ lam) @ frame.axes
    centre = direction @ frame.estimate + lam @ frame.residual
    spread = frame.radius * (xp.abs(lam).sum() + xp.sqrt(left_over @ left_over))
    safe = centre + spread + 4 * energy.share * (direction @ xp.abs(frame.estimate) + spread)

    witness, worst, nonempty = _witness(frame, energy, delta)
    smallest = worst / (1.0 if noise.shape is None else noise.shape[0, 0])
    bound = safe + xp.nan_to_num(optimum - xp.stop_gradient(optimum))
    return SampleDegree(bound, lam, mu, witness, smallest, nonempty)
