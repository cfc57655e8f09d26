"""Where each unit stops being certified as the difficulty s grows: a safeguarded secant method.

A unit's margin does not depend on the difficulty for other units, so one design probes all of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from ddjax.numerics import xp
from ddjax.numerics.arrays import select
from ddjax.numerics.precision import is_traced

# The boundary is drawn at this margin instead of zero, so that every solver certifies it afresh.
RESERVE = 1e-6
TOLERANCE = 1e-6
MOST_PROBES = 60
# A certified interval above the refused difficulties is overlooked if it is narrower than this.
_NARROW = 1e-2


class Probe(NamedTuple):
    """What a design at one difficulty for each unit shows.

    Attributes:
        too_low: the unit's data were refused, and may pass at a higher difficulty.
        floor: the data refuse every difficulty beneath this one. It is inf if they refuse all.
    """

    margin: Float[Array, "*units"]
    certified: Bool[Array, "*units"]
    too_low: Bool[Array, "*units"]
    floor: Float[Array, "*units"]


class Boundary(NamedTuple):
    """The highest certified difficulty where one was `found`, and elsewhere the last one tried.

    `slope` estimates d margin / d difficulty. It is NaN unless the margin decides the boundary.
    """

    difficulty: Float[Array, "*units"]
    found: Bool[Array, "*units"]
    slope: Float[Array, "*units"]


class _Bracket(NamedTuple):
    """`low` and `high` bracket the boundary. Each is infinite until a probe lands on its side."""

    best: Boundary
    done: Bool[Array, "*units"]
    low: Float[Array, "*units"]
    high: Float[Array, "*units"]
    low_certified: Bool[Array, "*units"]
    last: Float[Array, "*units"]
    last_excess: Float[Array, "*units"]
    move_before: Float[Array, "*units"]
    stride: Float[Array, "*units"]


def find_boundary(
    probe: Callable[[Array], Probe],
    start: Float[Array, "*units"],
    span: tuple[Any, Any],
    *,
    stride: float = 1.0,
    tolerance: float = TOLERANCE,
    compiled: bool = False,
) -> Boundary:
    """Search within `span`. There is no derivative: see `follow`.

    What is found is certified, unless the `tolerance` is a coarser one, which only estimates it.
    The loop runs in Python unless it must be `compiled`, so it shares the compilation of a design.
    """
    nothing, far, first = (xp.full(start.shape, x, float) for x in (xp.nan, xp.inf, stride))
    never = xp.zeros(start.shape, bool)
    begin = Boundary(xp.clip(start, *span), never, nothing)
    state = (_Bracket(begin, never, -far, far, never, nothing, nothing, far, first), xp.int32(0))

    def unfinished(state: tuple[_Bracket, Int[Array, ""]]) -> Bool[Array, ""]:
        return ~state[0].done.all() & (state[1] < MOST_PROBES)

    def step(state: tuple[_Bracket, Int[Array, ""]]) -> tuple[_Bracket, Int[Array, ""]]:
        search, count = state
        return _advance(search, probe(search.best.difficulty), span, tolerance, count), count + 1

    if compiled or is_traced(state):
        state = jax.lax.while_loop(unfinished, step, state)
    else:
        while unfinished(state):
            state = step(state)
    # The answer is a secant's estimate. Where it is not certified, the last probe was.
    best, last = state[0].best, state[0].last
    if tolerance > TOLERANCE:
        return best
    confirmed = probe(best.difficulty).certified | ~best.found
    return best._replace(difficulty=xp.where(confirmed, best.difficulty, last))


@xp.jit
def _advance(
    search: _Bracket, probe: Probe, span: tuple[Any, Any], tolerance: float, count: Int[Array, ""]
) -> _Bracket:
    s, bottom, top = search.best.difficulty, xp.maximum(span[0], probe.floor), span[1]
    credible = xp.isfinite(probe.margin) & (probe.certified | (probe.margin < RESERVE / 2))
    excess = xp.where(credible, probe.margin - RESERVE, xp.nan)
    below = probe.too_low | (excess >= 0) | (probe.certified & (s <= bottom))
    low, high = xp.where(below, s, search.low), xp.where(below, search.high, s)
    low_certified = xp.where(below, probe.certified, search.low_certified)

    move = xp.abs(s - search.last)
    slope = (excess - search.last_excess) / (s - search.last)
    secant = xp.where(slope < 0, -excess / slope, xp.nan)
    converged = (xp.abs(secant) < tolerance) & (move**2 < 100 * tolerance)
    converged &= probe.certified | (tolerance > TOLERANCE)
    closed = high - xp.maximum(low, bottom) <= xp.where(low_certified, tolerance, _NARROW)
    done = converged | closed | (low >= top) | (bottom > top) | (count + 1 >= MOST_PROBES)

    # Within a bracket a secant step must halve the step before last, as in Brent's method.
    step = xp.where(below, 1.0, -1.0) * xp.maximum(xp.abs(secant), tolerance)
    useful = (low < s + step) & (s + step < high) & (xp.abs(step) < search.move_before / 2)
    inside = xp.where(useful, s + step, (xp.maximum(low, bottom) + high) / 2)
    outside = s + xp.where(below, 1.0, -1.0) * xp.fmin(xp.abs(step), search.stride)
    following = xp.clip(xp.where(xp.isfinite(high - low), inside, outside), bottom, top)

    answer = xp.where(converged, xp.clip(s + secant, *span), xp.where(low_certified, low, s))
    decided = converged | (closed & low_certified & (secant**2 < tolerance))
    best = Boundary(
        xp.where(done, answer, following),
        converged | low_certified,
        xp.where(decided, slope, xp.nan),
    )
    move = xp.where(xp.isnan(move), xp.inf, move)
    last = xp.where(done & ~converged, answer, s)
    advanced = _Bracket(best, done, low, high, low_certified, last, excess, move, 2 * search.stride)
    return select(search.done, search, advanced)


@jax.custom_jvp
def follow(boundary: Boundary, margin: Float[Array, "*units"]) -> Float[Array, "*units"]:
    """The boundary's difficulty, with the derivative that keeps `margin`, taken there, constant."""
    return boundary.difficulty


@follow.defjvp
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = primals[0].slope
    return follow(*primals), tangents[1] * xp.where(slope < 0, -1 / slope, 0.0)
