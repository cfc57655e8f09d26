"""Weighted sums of transitions, in which the errors of sensors average out.

Any weighted sum of a unit's equations is again such an equation. A window has `span` samples that
it shares with no other, so the errors of different windows are independent. Its weights are a
parabola in time, which leaves the least noise in a difference for the most signal in a sum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.blocks import Block, glimpse, in_blocks
from ddjax.evidence.transitions import Transitions
from ddjax.numerics import kernels, xp
from ddjax.numerics.orders import by_rule_only

# A span is one of the powers of two up to 2**SPANS, and each has its share of the risk.
SPANS = 16
_MOST_TRIED = 7
_WINDOWS_PER_REGRESSOR = 2.5


class Windows(NamedTuple):
    """The sums for one span.

    Attributes:
        quadrature: the energy of the sums of each of the transitions' errors of quadrature.
        count: how many windows hold data.
        moments: a bound on the sums of products of the coefficients that a sample's error has in
            a window, as `differenced`, `averaged` and `held` of the transitions give them.
        noise_gain: a bound on Σ weight²·h, the variance that white noise of unit intensity adds.
        duration: Σ h over the whole log.
    """

    span: Float[Array, ""]
    rows: Float[Array, "rows windows"]
    quadrature: Float[Array, " integrals"] | None
    count: Float[Array, ""]  # type: ignore[assignment]
    moments: Float[Array, "3 3"]
    noise_gain: Float[Array, ""]
    duration: Float[Array, ""]

    def covariance(
        self, equations: Transitions, sensors: Float[Array, "sensors sensors"]
    ) -> Float[Array, "rows rows"]:
        """Bounds that of a window's errors, given that of one sample's."""
        maps = np.stack([equations.differenced, equations.averaged, equations.held])
        mixed = (self.moments @ maps.reshape(3, -1)).reshape(maps.shape)
        return (maps @ sensors @ mixed.mT).sum(axis=0)


def spans_to_try(samples: int, regressors: int, *, continuous: bool) -> list[int]:
    """Widest first. A plant in discrete time may be so fast that only the narrowest will do."""
    fitting = [
        2**k for k in range(1, SPANS + 1) if samples >= _WINDOWS_PER_REGRESSOR * regressors * 2**k
    ]
    tried = fitting[-_MOST_TRIED:] if continuous else fitting[::2][:_MOST_TRIED]
    return tried[::-1] or [2]


def windows(
    glimpsed: Transitions,
    equations: Callable[[Block], Transitions],
    length: int,
    spans: Sequence[int],
    native: bool,
) -> list[Windows]:
    """For each span, from the transitions of a `glimpse` and a function for those of a block."""
    averaged = bool(glimpsed.averaged.any())

    def of_block(block: Block) -> tuple[list[_Each], Array]:
        transitions = glimpsed if block is glimpse(length) else equations(block)
        rows, errors = transitions.rows, transitions.quadrature
        sums = _native_sums if native else _sums
        errors = rows[:0] if errors is None else errors
        each, duration = sums(transitions.steps, rows, errors, tuple(spans))
        return each, duration[None]

    by_span, durations = in_blocks(of_block, length, max(spans))
    return [
        _summary(each, span, length // span, durations.sum(), averaged=averaged)
        for each, span in zip(by_span, spans, strict=True)
    ]


def stacked(spans: Sequence[Windows], *, with_rows: bool) -> Windows:
    """Along a leading axis. Any rows are padded with zeros to those of the narrowest span."""
    most = max(sums.rows.shape[-1] for sums in spans)

    def padded(sums: Windows) -> Windows:
        zeros = ((0, 0), (0, most - sums.rows.shape[-1]))
        return sums._replace(rows=xp.pad(sums.rows, zeros) if with_rows else sums.rows[:, :0])

    return jax.tree.map(lambda *leaves: xp.stack(leaves), *map(padded, spans))


class _Each(NamedTuple):
    """Each window's sums, and the figures of its coefficients that `_summary` names."""

    rows: Float[Array, "rows windows"]
    errors: Float[Array, "integrals windows"]
    figures: Float[Array, "5 windows"]


def _sums(steps: Array, rows: Array, errors: Array, spans: Sequence[int]) -> tuple[Any, Array]:
    """Those of each span, and the duration."""
    return [_each_window(steps, rows, errors, span) for span in spans], steps.sum()


@functools.partial(xp.custom_jvp, nondiff_argnums=(3,))
def _native_sums(steps: Array, rows: Array, errors: Array, spans: Sequence[int]) -> Any:
    *sums, duration = kernels.window_sums(*xp.stop_gradient((steps, rows, errors)), spans)
    each = [_Each(*sums[k : k + 3]) for k in range(0, len(sums), 3)]
    return by_rule_only((each, duration), (steps, rows, errors))


@_native_sums.defjvp
def _native_sums_jvp(spans: Sequence[int], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The value must be the kernel's: under vmap, JAX expects the batch on the same axes."""
    _, change = jax.jvp(functools.partial(_sums, spans=spans), primals, tangents)
    return _native_sums(*primals, spans), change


def _each_window(steps: Array, rows: Array, errors: Array, span: int) -> _Each:
    """The last transition of each span has no weight, since it leads to the next window."""
    count = len(steps) // span

    def by_window(values: Array) -> Array:
        return values[..., : count * span].reshape(*values.shape[:-1], count, span)

    h = by_window(steps) * (np.arange(span) < span - 1)
    middle = xp.cumsum(h, axis=1) - h / 2
    weights = (h > 0) * middle * (h.sum(axis=1, keepdims=True) - middle)
    size = ((_earlier(weights) - weights) ** 2).sum(axis=1, keepdims=True)
    weights /= xp.sqrt(xp.where(size > 0, size, 1.0))

    held = weights * h
    mean = (held + _earlier(held)) / 2
    figures = [
        size[:, 0],
        (held**2).sum(axis=1),
        (mean**2).sum(axis=1),
        xp.abs(((_earlier(weights) - weights) * mean).sum(axis=1)),
        (weights**2 * h).sum(axis=1),
    ]
    rows, errors = ((by_window(part) * weights).sum(axis=-1) for part in (rows, errors))
    return _Each(rows, errors, xp.stack(figures))


def _summary(each: _Each, span: int, count: int, duration: Array, *, averaged: bool) -> Windows:
    """Of the first `count` windows, which lie wholly within the log.

    The differences have a norm of 1. They meet the held values only in discrete time, where their
    product is −1/2 in every window, and the averaged ones only if the steps are uneven.
    """
    rows, errors, figures = (leaf[..., :count] for leaf in each)
    rows = rows if count else xp.zeros((len(rows), 1))
    size, (_, hold, level, cross, noise_gain) = figures[0], figures.max(axis=1, initial=0.0)
    quadrature = (errors**2).sum(axis=1) if len(errors) else None
    if averaged:
        leaning = 1 + cross / xp.sqrt(level + 1e-300)
        moments = xp.diag(xp.stack([leaning, leaning * level, hold]))
    else:
        moments = np.array([[1, 0, -0.5], [0, 0, 0], [-0.5, 0, 0]]) + hold * np.diag([0, 0, 1])
    filled = (size > 0).sum(dtype=float)
    return Windows(xp.array(1.0 * span), rows, quadrature, filled, moments, noise_gain, duration)


def _earlier(values: Array) -> Array:
    return xp.pad(values[:, :-1], ((0, 0), (1, 0)))
