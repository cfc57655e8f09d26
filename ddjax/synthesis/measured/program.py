"""One convex step towards a gain that holds for a whole set of predictors, with small gain.

With M = (ξ⁺, W r, y) as a map of ξ under the gain, and b_j the same as a map of slot j's w,

    diag(P − λ S, λ I, s I) − M P M' / rate² − Σ h_j b_j b_j' ≥ t·noise,    Σ s / h_j ≤ 1.

The step maximises t while the cost of P is at most 1, which minimises the cost under that noise.
It is posed where the last P is I, for a change δK of the last gain, with L = δK P_oo on the states
o that the law sees. What is left is the product of δK with the block P_wo of the others. It is
bounded by the squares of both, so the step is exact where either of them stays.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray, select
from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Model
from ddjax.sdp.program import Program, Start
from ddjax.synthesis.measured.loop import Loop, covariance, regulator

# A step shrinks P by at most this factor, and pays this much for the mean of its diagonal.
_LEAST, _PROXIMITY = 0.01, 0.01
# Beside the noise of unit trace, each direction gets this much. That makes the inequality strict.
_EVERYWHERE = 1e-3
# Where an edge lies on no cycle, s counts in the cost with this share of the weight of y.
_PASSED_ON = 0.1


class Iterate(NamedTuple):
    """A gain, and the variables of the inequality in physical units, with P = root root'."""

    gain: Float[AnyArray, "m N"]
    root: Float[AnyArray, "N N"]
    inverse_root: Float[AnyArray, "N N"]
    multiplier: Float[AnyArray, ""]
    s: Float[AnyArray, ""]
    h: Float[AnyArray, " slots"]


class Step(NamedTuple):
    """A program, its variables, and the factors that take them back to physical units.

    Attributes:
        unit_cost: the cost under the loop's noise where t is 1.
    """

    program: Program
    start: Start
    P: Affine
    L: Affine
    multiplier: Affine
    s: Affine
    h: Affine
    to_input: Float[AnyArray, "m m"]
    balance: Float[AnyArray, ""]
    output: Float[AnyArray, ""]
    unit_cost: Float[AnyArray, ""]


def first_iterate(loop: Loop, seen: int, given: Float[AnyArray, "m N"] | None) -> Iterate:
    """The given gain or else the LQR's, with its covariance. That is NaN if it misses the rate."""
    gain = regulator(loop, seen) if given is None else given
    A, pulled, B = loop.parts(loop.following)
    noise = loop.noise + (pulled * loop.by_channel(loop.pull)) @ pulled.T
    P = covariance((A + B @ gain) / loop.rate, noise)
    P = P + 1e-12 * xp.diag(xp.diagonal(P))
    one = xp.ones(())
    return Iterate(gain, linalg.root(P), linalg.inverse_root(P), one, one, loop.pull)


def is_finite(last: Iterate) -> AnyArray:
    return xp.stack([xp.isfinite(part).all() for part in last]).all()


def pose(
    loop: Loop,
    last: Iterate,
    spread: Float[AnyArray, "n n"],
    caution: Float[AnyArray, ""],
    free: int,
) -> Step:
    """The gain may change on the first `free` states. More `caution` lets P move, and less δK."""
    (m, N), T, slots = last.gain.shape, last.root, len(loop.pull)
    uncertain = last.inverse_root[:, : len(spread)] @ linalg.root(spread)
    gain = _as_seen(last, free) if free else last.gain @ T
    balance = (_energy(uncertain) / _energy(loop.whitened[:, :N] @ T)) ** 0.25
    y = loop.output[:, :N] @ T
    output = xp.where((y != 0).any(), _energy(y), 1.0)
    rows = [last.inverse_root @ loop.following, balance * loop.whitened, loop.output / output**0.5]
    A, pulled, B = loop.parts(xp.concatenate(rows))
    weight = T.T @ loop.state_weight @ T + gain.T @ loop.input_weight @ gain
    passed_on = _PASSED_ON * loop.acyclic.any() * output * _weight_of_output(loop)
    cost = xp.trace(weight) + passed_on
    to_input = linalg.inverse_root(loop.input_weight).T * cost**0.5
    noise = last.inverse_root @ loop.noise @ last.inverse_root.T
    level = xp.trace(noise)

    model = Model()
    t, multiplier, s, h = model.scalar(), model.scalar(), model.scalar(), model.matrix(slots, 1)
    P, L = model.symmetric(N), model.matrix(m, free)
    block = model.inequality()
    following, whitened, outputs = block.rows(N), block.rows(len(loop.whitened)), block.rows(len(y))
    closed, pulled = (A @ T + B @ gain) / loop.rate, pulled * loop.by_channel(last.h) ** 0.5
    M, b = block.directions(closed), block.directions(pulled)
    block.add(following, P)
    block.add(block.directions(uncertain / balance), -multiplier.times_identity(len(spread)))
    block.add(whitened, multiplier.times_identity(len(whitened)))
    block.add(outputs, s.times_identity(len(y)))
    block.add(M, -P)
    for channel in b.reshape(slots, -1).T:
        block.add(channel, -h.diagonal_matrix())
    driving = linalg.root(noise / level + _EVERYWHERE * np.eye(N))
    block.add(block.directions(driving), -t.times_identity(N))
    spent = (P * (weight / cost)).sum() + s * (passed_on / cost)

    if free:
        effort, P_oo = model.symmetric(m), _corner(P, free, free)  # at least δK P_oo δK'
        bound = model.inequality()
        top, bottom = bound.rows(m), bound.rows(free)
        bound.add(top, effort)
        bound.add_pair(top, L, bottom)
        bound.add(bottom, P_oo)
        command = block.directions(B @ to_input / loop.rate)
        block.add_pair(command, -L, M[:free])
        block.add(command, effort * -(1 + caution * (free < N)))
        slope = 2 * to_input.T @ loop.input_weight @ gain[:, :free] / cost
        spent += effort.trace() + (L * slope).sum()
        if free < N:
            seen, P_o = block.rows(free), _corner(P, N, free)
            block.add(seen, P_oo)
            block.add_pair(M, P_o.where(P_o.rows >= free) * xp.rsqrt(caution), seen)

    small_gain, cyclic = model.inequality(), loop.cyclic * xp.sqrt(output / last.h)
    small_gain.add(small_gain.rows(slots), h.diagonal_matrix())
    small_gain.add(small_gain.directions(cyclic[:, None]), -s)
    model.nonnegative(h - t.times((loop.acyclic * loop.pull / (level * last.h))[:, None]))
    model.semidefinite(P - _LEAST * np.eye(N))
    size = P.trace() * (1 / N) + (multiplier + s + h.sum()) * 0.01
    model.nonnegative(1.0 - spent - size * _PROXIMITY)

    x = np.zeros(model.variables)
    x[1 : 3 + slots], x[P.variables[P.rows == P.columns]] = 1.0, 0.5
    shift: AnyArray = 2 * (1 + sum(map(_energy, (closed, pulled, uncertain / balance, cyclic))))
    start = xp.stop_gradient(Start(xp.asarray(x), shift, shift))
    variables = (P, L, multiplier, s, h)
    return Step(model.minimise(-t), start, *variables, to_input, balance, output, cost * level)


def advance(loop: Loop, last: Iterate, step: Step, x: Float[AnyArray, " variables"]) -> Iterate:
    """The iterate at a point of the program, or the last one if that point is of no use."""
    (N, free), gain = (len(last.root), step.L.shape[1]), last.gain
    P = step.P.at(x) * ((loop.live[:, None] & loop.live) | np.eye(N, dtype=bool))
    numbers = xp.concatenate([part.at(x)[:, 0] for part in (step.multiplier, step.s, step.h)])
    usable = linalg.is_positive_definite(P) & (numbers > 0).all() & xp.isfinite(x).all()
    P, numbers = select(usable, (P, numbers), (xp.eye(N), xp.ones(len(numbers))))
    if free:
        change = step.to_input @ step.L.at(x) @ linalg.inverse(P[:free, :free])
        gain = (_as_seen(last, free)[:, :free] + change) @ last.inverse_root[:free]
    following = Iterate(
        gain=gain,
        root=last.root @ linalg.root(P),
        inverse_root=linalg.inverse_root(P) @ last.inverse_root,
        multiplier=numbers[0] / step.balance**2,
        s=numbers[1] * step.output,
        h=last.h * xp.where(loop.cyclic | loop.acyclic, numbers[2:], 1.0),
    )
    return select(usable, following, last)


def _as_seen(last: Iterate, free: int) -> Float[AnyArray, "m N"]:
    """The gain where P is I. For the states that it must not see it takes their best estimate."""
    return last.gain @ last.root * (np.arange(len(last.root)) < free)


def _weight_of_output(loop: Loop) -> Float[AnyArray, ""]:
    C = loop.parts(loop.output)[0]
    return xp.trace(C @ loop.state_weight @ C.T) / len(C)


def _energy(matrix: AnyArray) -> Float[AnyArray, ""]:
    return (matrix**2).sum()


def _corner(X: Affine, rows: int, columns: int) -> Affine:
    X = X.where((X.rows < rows) & (X.columns < columns))
    return Affine((rows, columns), X.rows, X.columns, X.variables, X.weights)
