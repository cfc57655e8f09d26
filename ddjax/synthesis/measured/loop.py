"""A unit's predictor and its law's states as one system, with the cost that its gain minimises.

The state ξ is (x, z, pending, f), which the law sees, and then the filters of the neighbours'
outputs w, which it does not. Everything is in physical units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.evidence.predictor import Predictor
from ddjax.laws.filters import filtered
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.problem import Problem

# The default cost, with each signal over its deviation in the log, is x² + 10 u² + (z / pace)².
INPUT_WEIGHT = 10.0
# A user's weights get this share of the default ones, so that none is singular.
_LEAST_WEIGHT = 1e-6
# Every state gets this share of the noise. Without it, those that only rounding excites would
# leave their gains undecided.
_LEAST_NOISE = 1e-4
# Sums over time reach this many doublings of one step.
DOUBLINGS = 18


class Loop(NamedTuple):
    """Each map acts on (ξ, w, c), with c the command.

    Attributes:
        following, whitened, output: ξ⁺ under Θ̂, W r, and y.
        state_weight, input_weight, noise: the cost, and the covariance of what drives ξ in it.
        pull: the variance of each slot's w beside that noise. On a cycle it is a first guess.
        cyclic, acyclic: the kind of each slot's edge. An empty slot has neither.
        live: which states are not the memory of a channel that is absent.
        rate: the bound on the spectral radius.
        cost_scale: takes a cost to that under the fitted noise, with weights of about 1 on signals
            over their deviations.
    """

    following: Float[AnyArray, "N N+channels+m"]
    whitened: Float[AnyArray, "regressors N+channels+m"]
    output: Float[AnyArray, "p N+channels+m"]
    state_weight: Float[AnyArray, "N N"]
    input_weight: Float[AnyArray, "m m"]
    noise: Float[AnyArray, "N N"]
    pull: Float[AnyArray, " slots"]
    cyclic: Bool[AnyArray, " slots"]
    acyclic: Bool[AnyArray, " slots"]
    live: Bool[AnyArray, " N"]
    rate: Float[AnyArray, ""]
    cost_scale: Float[AnyArray, ""]

    def parts(self, rows: Float[AnyArray, "rows _"]) -> list[Float[AnyArray, "rows _"]]:
        """The columns for ξ, for w and for c."""
        return xp.split(rows, [len(self.following), rows.shape[1] - len(self.input_weight)], axis=1)

    def by_channel(self, of_slots: AnyArray) -> AnyArray:
        channels = self.following.shape[1] - len(self.following) - len(self.input_weight)
        return of_slots[np.arange(channels) // (channels // len(self.pull))]

    def cost(self, gain: Float[AnyArray, "m N"], P: Float[AnyArray, "N N"]) -> Float[AnyArray, ""]:
        return (P * (self.state_weight + gain.T @ self.input_weight @ gain)).sum()


def state_widths(predictor: Predictor, problem: Problem) -> list[int]:
    """Of x, z, pending, f, and the filters of w."""
    (p, n), m, stages = predictor.outputs.shape[-2:], predictor.inputs, predictor.stages
    integral, pending = problem.form.law_states
    return [n, p * integral, m * pending, stages * (n + m), stages * predictor.present.shape[-1]]


def rate_of(problem: Problem) -> Float[AnyArray, ""]:
    targets = problem.targets
    if targets.decay is None:
        return xp.asarray(targets.rate)
    return xp.minimum(targets.rate, xp.exp(-targets.decay * problem.form.step) * (1 - 1e-12))


def loop_of(predictor: Predictor, problem: Problem) -> Loop:
    widths, stages, step = state_widths(predictor, problem), predictor.stages, problem.form.step
    n, m, channels, N = widths[0], predictor.inputs, len(predictor.present), sum(widths)
    columns = np.split(np.eye(N + channels + m), np.cumsum([*widths, channels]))
    x, z, pending, f, g, w, c = columns
    queue, y = np.concatenate([pending, c]), predictor.outputs @ x
    seen, heard = np.concatenate([x, queue[:m]]), w * predictor.present[:, None]
    f, g = f.reshape(stages, n + m, len(x.T)), g.reshape(stages, channels, len(x.T))
    r = np.concatenate([seen, w, *np.concatenate([f, g], axis=1)])

    law = [z - step * y[: len(z)], queue[m:], *filtered(predictor.pole, list(f), seen)]
    unseen = filtered(predictor.pole, list(g), heard)
    following = xp.concatenate([predictor.centre @ r, *law, *unseen])

    of_x, of_u, of_w = xp.split(predictor.deviation**2, [n, n + m])
    of_y = xp.where(predictor.outputs.any(axis=1), predictor.outputs @ of_x, 1.0)
    of_z = (of_y * (step * predictor.pace) ** 2)[: len(z)]
    by_stage = stages * [of_x, of_u] + stages * [of_w]
    variances = xp.concatenate([of_x, of_z, *problem.form.delay * [of_u], *by_stage])
    x, z = x[:, :N], z[:, :N]
    Q, R = xp.diag((x.sum(axis=0) + z.sum(axis=0)) / variances), xp.diag(INPUT_WEIGHT / of_u)
    if (cost := problem.cost) is not None:
        least = _LEAST_WEIGHT * (
            xp.diagonal(cost.state_weight) @ of_x + xp.diagonal(cost.input_weight) @ of_u + 1e-200
        )
        integral = 0.0 if cost.integral_weight is None else cost.integral_weight
        Q = Q + (x.T @ cost.state_weight @ x + integral * (z.T @ z)) / least
        R = R + cost.input_weight / least

    # In each step, z gets as much as y's noise gathers over its pace. The whole is scaled so that
    # nothing vanishes with the noise.
    level = (xp.diagonal(predictor.noise) / of_x).mean()
    restless = (_LEAST_NOISE / predictor.pace**2 + z.sum(axis=0)) * variances
    present = predictor.present.reshape(len(predictor.cyclic), -1)
    acyclic = present.any(axis=1) & ~predictor.cyclic
    return Loop(
        following=following,
        whitened=predictor.whitener @ r,
        output=y,
        state_weight=Q,
        input_weight=R,
        noise=x.T @ predictor.noise @ x / level + xp.diag(restless),
        pull=of_w.reshape(present.shape)[:, 0] * xp.where(acyclic, predictor.pace**2, 1.0),
        cyclic=predictor.cyclic,
        acyclic=acyclic,
        live=xp.concatenate([np.ones(N - widths[-1], bool), *stages * [predictor.present]]),
        rate=rate_of(problem),
        cost_scale=level * (1.0 if cost is None else _LEAST_WEIGHT),
    )


def regulator(loop: Loop, seen: int) -> Float[AnyArray, "m N"]:
    """The LQR gain on the first states, for Θ̂ and at the rate. It comes from doubling."""
    A, _, B = (part[:seen] / loop.rate for part in loop.parts(loop.following))
    A, R, Q = A[:, :seen], loop.input_weight, loop.state_weight[:seen, :seen]
    faint = 1e-9 * (loop.state_weight * loop.noise).sum() / xp.diagonal(loop.noise)[:seen]

    def double(state: tuple, _: None) -> tuple[tuple, None]:
        power, G, H = state
        L = linalg.root(H)
        left = linalg.inverse_root(np.eye(seen) + L.T @ G @ L) @ L.T
        ahead, gathered = left @ power, power @ G @ left.T
        G = linalg.symmetric_part(G + power @ G @ power.T - gathered @ gathered.T)
        return (power @ power - gathered @ ahead, G, H + ahead.T @ ahead), None

    start = (A, B @ linalg.inverse(R) @ B.T, Q + xp.diag(faint * _LEAST_NOISE))
    X = xp.scan(double, start, length=DOUBLINGS)[0][2]
    gain = -linalg.inverse(R + B.T @ X @ B) @ B.T @ X @ A
    return xp.pad(gain, ((0, 0), (0, len(loop.following) - seen)))


def covariance(A: Float[AnyArray, "N N"], noise: Float[AnyArray, "N N"]) -> Float[AnyArray, "N N"]:
    """Of a stable system that this noise drives."""

    def double(state: tuple, _: None) -> tuple[tuple, None]:
        power, P = state
        return (power @ power, P + power @ P @ power.T), None

    return linalg.symmetric_part(xp.scan(double, (A, noise), length=DOUBLINGS)[0][1])
