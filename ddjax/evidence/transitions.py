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
        quadrature, disturbances: the estimated error of each entry, and how many of the rows that
            have one are measured disturbances.
        differenced, averaged, held: which rows have the change of a sensor's error over the step,
            h times its mean at both ends, and h times its value at the start.
    """

    rows: Float[Array, "rows samples"]
    regressors: int
    steps: Float[Array, " samples"]
    quadrature: Float[Array, "rows samples"] | None
    differenced: Float[np.ndarray, "rows sensors"]
    averaged: Float[np.ndarray, "rows sensors"]
    held: Float[np.ndarray, "rows sensors"]
    disturbances: int = 0

    def trimmed(self, block: Block) -> "Transitions":
        sampled = (self.rows, self.steps, self.quadrature)
        rows, steps, quadrature = jax.tree.map(block.trimmed, sampled)
        return self._replace(rows=rows, steps=steps, quadrature=quadrature)

    def quadrature_bound(
        self, errors: Float[Array, "rows columns"], states: Float[Array, "p n"]
    ) -> Float[Array, "rows rows"]:
        """A Φ for these errors of the trapezoid rule, however they are correlated.

        An output that is a state has the error of that state.
        """
        (p, n), x = states.shape, self.averaged.T[: states.shape[1]]
        independent = xp.pad(1 - states.sum(axis=1), (len(errors) - p, 0), constant_values=1.0)
        tied = xp.diag(independent) + xp.pad(states @ x, ((len(errors) - p, 0), (0, 0)))
        count = n + 2 * p + self.disturbances - states.sum()
        energy = count * QUADRATURE_SAFETY**2 * (errors**2).sum(axis=1)
        return (tied * energy) @ tied.T


def local_transitions(
    data: UnitData, mean: Float[Array, " signals"], block: Block = WHOLE, *, causal: bool = False
) -> Transitions:
    """The sensors are those of (x, u, v, y).

    In continuous time, products of the states are fitted too, and take up the curvature of loads.
    The steps of u take up what the trapezoid rule misses at its kinks, and a u that is not quite
    held. A `causal` fit has neither, since they depend on what happens later.
    """
    (n, m, p), r = data.sizes, sum(data.sizes)
    local = data.local.cut(block)
    R, Z = local.R, local.Z
    x, u, v, y = np.split(np.eye(r + p), [n, n + m, r])

    def by_row(further: int, *blocks: np.ndarray) -> np.ndarray:
        return np.pad(np.concatenate(blocks), ((further, 0), (0, 0)))

    if data.steps is None:
        rows, further = xp.concatenate([R[r:], R[:r], Z]), len(R) - r
        differenced, held = by_row(further + r, x, 0 * y), by_row(further, x, u, v, x, y)
        h = 1.0 * local.complete
        return Transitions(rows, len(R), h, None, differenced, 0 * held, held).trimmed(block)

    h, start, change = _stretches(local, block.cut(data.steps, 0.0), xp.concatenate([R, Z[n:]]))
    middle = start + change / 2
    extra = [middle[r : len(R)]]
    if not causal:
        i, j = np.triu_indices(n)
        first, last = start[:n] - mean[:n, None], start[:n] + change[:n] - mean[:n, None]
        inputs = np.r_[n : n + m, r : r + data.disturbances]
        extra += [(first[i] * first[j] + last[i] * last[j]) / 2, change[inputs]]
    levels = xp.concatenate([*extra, middle[:n], start[n : n + m], middle[n + m : r]])
    rows = xp.concatenate([h * levels, change[:n], h * middle[len(R) :]])
    further, error = len(levels) - r, _trapezoid_error(h, change)
    averaged = by_row(further, x, 0 * u, v, 0 * x, y)
    quadrature, k = averaged @ xp.concatenate([error[:r], error[len(R) :]]), data.disturbances
    return Transitions(
        rows,
        len(levels),
        h,
        xp.assign(quadrature, np.s_[:k], error[r : r + k]),
        by_row(further + r, x, 0 * y),
        averaged,
        by_row(further, 0 * x, u, 0 * v, 0 * x, 0 * y),
        k,
    ).trimmed(block)


def coupling_transitions(data: UnitData, block: Block = WHOLE, *, lagging: bool) -> Transitions:
    """The sensors are those of the outputs and then of v.

    In continuous time the rates of the outputs are fitted too, which takes up the lag of a line to
    first order. With `lagging`, so is the rate of v, which takes up all the lag of one line.
    """
    ports, length = data.coupling.cut(block), data.coupling.length
    R, Z, outputs = ports.R, ports.Z, len(data.present)
    signals, h = xp.concatenate([R[:outputs], Z]), 1.0 * ports.complete
    further = R[outputs:]
    if data.coupling_steps is not None:
        h, _, change = _stretches(ports, block.cut(data.coupling_steps, 0.0), signals)
        # On lines without lag, the rate of v would depend on the others exactly.
        rate = change[outputs:] * (1 + 1e-4 * xp.cos(block.positions(length) * (10 / length)))
        further = xp.concatenate([h * further, change[:outputs], *[rate] * lagging])
    held = np.pad(np.eye(len(signals)), ((len(further), 0), (0, 0)))
    rows = xp.concatenate([further, h * signals])
    equations = Transitions(rows, len(further) + outputs, h, None, 0 * held, 0 * held, held)
    return equations.trimmed(block)


def _stretches(
    data: Samples, steps: Float[Array, " samples"], signals: Float[Array, "signals samples"]
) -> tuple[Array, Array, Array]:
    """The length, first signals and change of each transition whose two ends are complete."""
    usable: Bool[Array, " samples"] = data.complete & _following(data.complete) & (steps > 0)
    change = _following(signals) - signals
    return xp.where(usable, steps, 0.0), signals * usable, change * usable


def _trapezoid_error(h: Float[Array, " samples"], change: Float[Array, "signals samples"]) -> Array:
    """h²/12 times the change of the slope, which at each row is that of the chord around it."""
    around = h + xp.roll(h, 1)
    slope = (change + xp.roll(change, 1, axis=1)) / xp.where(around > 0, around, 1.0)
    return h**2 / 12 * (_following(slope) - slope)


def _following(values: Array) -> Array:
    return xp.concatenate([values[..., 1:], xp.zeros_like(values[..., :1])], axis=-1)
