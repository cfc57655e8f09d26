"""A unit's data as one linear equation for each transition, with what may be wrong in it.

In continuous time the equation is x(t + h) − x(t) = Θ ∫ (x, u, v) dt. The integral of the held u is
exact, and the others come from the trapezoid rule, whose error is estimated.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.blocks import WHOLE, Block
from ddjax.evidence.samples import Samples
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp

# The error of the trapezoid rule is taken to be at most this many times its estimate.
QUADRATURE_SAFETY = 2.0


class Transitions(NamedTuple):
    """The rows are further regressors, then the signals, then the responses.

    A further regressor is fitted and forgotten. It can only widen the set, so it is always safe.

    Attributes:
        steps: the length h of each transition, which is 1 in discrete time and 0 if incomplete.
        quadrature, disturbances: the estimated errors of the integrals of the measured disturbances
            and of x, v and y, and how many disturbances there are. They are the first rows.
        differenced, averaged, held: which rows have the change of a sensor's error over the step,
            h times its mean at both ends, and h times its value at the start.
    """

    rows: Float[Array, "rows samples"]
    regressors: int
    steps: Float[Array, " samples"]
    quadrature: Float[Array, "integrals samples"] | None
    differenced: Float[np.ndarray, "rows sensors"]
    averaged: Float[np.ndarray, "rows sensors"]
    held: Float[np.ndarray, "rows sensors"]
    disturbances: int = 0

    def trimmed(self, block: Block) -> "Transitions":
        sampled = (self.rows, self.steps, self.quadrature)
        rows, steps, quadrature = jax.tree.map(block.trimmed, sampled)
        return self._replace(rows=rows, steps=steps, quadrature=quadrature)

    def quadrature_bound(
        self, energy: Float[Array, " integrals"], states: Float[Array, "p n"]
    ) -> Float[Array, "rows rows"]:
        """A Φ for errors of the trapezoid rule with these energies, however they are correlated.

        An output that is a state has the error of that state.
        """
        (p, n), x = states.shape, self.averaged.T[: states.shape[1]]
        rows, sensors = len(self.averaged), self.averaged[:, self.averaged.any(axis=0)]
        independent = xp.pad(1 - states.sum(axis=1), (rows - p, 0), constant_values=1.0)
        tied = xp.diag(independent) + xp.pad(states @ x, ((rows - p, 0), (0, 0)))
        count = n + 2 * p + self.disturbances - states.sum()
        by_row = np.hstack([np.eye(rows, self.disturbances), sensors]) @ energy
        return (tied * (count * QUADRATURE_SAFETY**2 * by_row)) @ tied.T


def local_transitions(
    data: UnitData, mean: Float[Array, " signals"], block: Block = WHOLE, *, causal: bool = False
) -> Transitions:
    """The sensors are those of (x, u, v, y).

    In continuous time, products of the states are fitted too, and take up the curvature of loads.
    The steps of u take up what the trapezoid rule misses at its kinks, and a u that is not quite
    held. A `causal` fit has neither, since they depend on what happens later.
    """
    (n, m, p), r, k = data.sizes, sum(data.sizes), data.disturbances
    local = data.local.cut(block)
    fitted = local.regressors
    x, u, v, y = np.split(np.eye(r + p), [n, n + m, r])

    def by_row(further: int, *blocks: np.ndarray) -> np.ndarray:
        return np.pad(np.concatenate(blocks), ((further, 0), (0, 0)))

    if data.steps is None:
        rows, further = xp.joined([local.R[r:], local.R[:r], local.Z]), fitted - r
        differenced, held = by_row(further + r, x, 0 * y), by_row(further, x, u, v, x, y)
        h = 1.0 * local.complete
        return Transitions(rows, fitted, h, None, differenced, 0 * held, held).trimmed(block)

    h, start, change = _stretches(local, block.cut(data.steps, 0.0))
    middle = start + change / 2
    extra = [middle[r:fitted]]
    if not causal:
        first, last = start[:n] - mean[:n, None], start[:n] + change[:n] - mean[:n, None]
        extra += [(first[i] * first[i:] + last[i] * last[i:]) / 2 for i in range(n)]
        extra += [change[n : n + m], change[r : r + k]]
    levels = [h * level for level in (*extra, middle[:n], start[n : n + m], middle[n + m : r])]
    further = sum(map(len, extra))
    integrated = [change[r : r + k], change[:n], change[n + m : r], change[-p:]]
    return Transitions(
        xp.joined([*levels, change[:n], h * middle[-p:]]),
        further + r,
        h,
        _trapezoid_error(h, xp.joined(integrated)),
        by_row(further + r, x, 0 * y),
        by_row(further, x, 0 * u, v, 0 * x, y),
        by_row(further, 0 * x, u, 0 * v, 0 * x, 0 * y),
        k,
    ).trimmed(block)


def coupling_transitions(data: UnitData, block: Block = WHOLE, *, lagging: bool) -> Transitions:
    """The sensors are those of the outputs and then of v.

    In continuous time the rates of the outputs are fitted too, which takes up the lag of a line to
    first order. With `lagging`, so is the rate of v, which takes up all the lag of one line.
    """
    ports, length = data.coupling.cut(block), data.coupling.length
    r, outputs = ports.regressors, len(data.present)
    if data.coupling_steps is None:
        h, start, rates = 1.0 * ports.complete, ports.cleaned, []
    else:
        h, start, change = _stretches(ports, block.cut(data.coupling_steps, 0.0))
        # On lines without lag, the rate of v would depend on the others exactly.
        wave = xp.settled(1e-4 * xp.cos(block.positions(length) * (10 / length)))
        rates = [change[:outputs], *[change[r:] * (1 + wave)] * lagging]
    rows = xp.joined([h * start[outputs:r], *rates, h * start[:outputs], h * start[r:]])
    regressors = r + sum(map(len, rates))
    held = np.eye(len(rows))[:, regressors - outputs :]
    equations = Transitions(rows, regressors, h, None, 0 * held, 0 * held, held)
    return equations.trimmed(block)


def _stretches(data: Samples, steps: Float[Array, " samples"]) -> tuple[Array, Array, Array]:
    """The length, first signals and change of each transition whose two ends are complete."""
    usable: Bool[Array, " samples"] = data.complete & _following(data.complete) & (steps > 0)
    h = xp.settled(xp.where(usable, steps, 0.0))
    start = xp.where(h > 0, data.rows, 0.0)
    return h, start, xp.where(h > 0, _following(data.rows), 0.0) - start


def _trapezoid_error(h: Float[Array, " samples"], change: Float[Array, "signals samples"]) -> Array:
    """h²/12 times the change of the slope, which at each row is that of the chord around it."""
    around = h + _preceding(h)
    slope = (change + _preceding(change)) * xp.settled(1 / xp.where(around > 0, around, 1.0))
    slope = xp.settled(slope)
    return h**2 / 12 * (_following(slope) - slope)


def _following(values: Array) -> Array:
    return xp.joined([values, xp.zeros_like(values[..., :1])], axis=-1)[..., 1:]


def _preceding(values: Array) -> Array:
    return xp.joined([xp.zeros_like(values[..., :1]), values], axis=-1)[..., :-1]
