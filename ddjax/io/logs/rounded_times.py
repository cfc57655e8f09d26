"""An even clock whose times were written with too few digits to tell its steps."""

import numpy as np
from jaxtyping import Float

from ddjax.io.tables.times import JITTER, Instants, Times

_FEWEST_ROUNDINGS = 5
_PRINTED_DIGITS = range(5, 9)
_EXACT = 1e-4


def rounded_period(times: Times, states: list[Float[np.ndarray, " rows"]]) -> float | None:
    """The period, if the steps are uneven and yet every time is an even grid's, rounded."""
    elapsed, steps = times.elapsed, np.diff(times.elapsed)
    if not np.isfinite(elapsed).all() or not elapsed[-1] > 0 or steps.min() < 0:
        return None
    mean = elapsed[-1] / len(steps)
    is_even = steps.max() <= (1 + JITTER + _EXACT) * steps.min()
    if is_even or min((steps > mean).sum(), (steps < mean).sum()) < _FEWEST_ROUNDINGS:
        return None
    resolution = _resolution(times)
    if resolution is None or np.ptp(steps) > 1.5 * resolution.max():
        return None
    if not _moves_alike(states, steps == 0):
        return None
    rows = np.arange(len(elapsed), dtype=float)
    slope = float(np.polyfit(rows, elapsed, 1, w=resolution.min() / resolution)[0])

    def fits(period: float, slack: float) -> bool:
        rest = elapsed - period * rows
        return (rest - resolution / 2).max() - (rest + resolution / 2).min() <= slack * period

    if not slope > 0 or not fits(slope, JITTER):
        return None
    # People choose a round period or a round rate.
    roundest = (
        period
        for digits in range(1, 7)
        for period in (float(f"{slope:.{digits}g}"), 1 / float(f"{1 / slope:.{digits}g}"))
    )
    return next((period for period in roundest if fits(period, _EXACT)), slope)


def may_be_dropouts(times: Times) -> bool:
    """Steps of one and two last digits are also what a faster clock leaves if it loses samples."""
    steps = np.diff(times.elapsed)
    return bool(steps.min() > 0 and np.isin(np.round(steps / steps.min(), 2), (1, 2)).all())


def _resolution(times: Times) -> Instants | None:
    """What the last digit of each time is worth, under fixed decimals or fixed digits."""
    scale = times.scale or 1.0
    counts, steps = times.elapsed / scale, np.diff(times.elapsed) / scale
    coarsest = int(np.floor(np.log10(steps[steps > 0].min()) + _EXACT))
    for digit in 10.0 ** np.arange(coarsest, coarsest - 7, -1):
        if counts[-1] < 1e15 * digit and _are_multiples(counts, digit):
            break
    else:
        return None
    if times.scale is None:
        # A spreadsheet drops the seconds of a date.
        return np.full(len(counts), 60.0 if _are_multiples(counts, 60) else digit)
    written = np.abs(counts + times.start / scale).clip(min=digit)
    leading = 10.0 ** np.floor(np.log10(written) + 1e-12)
    lasts = (leading / 10.0 ** (digits - 1) for digits in _PRINTED_DIGITS)
    last = next((last for last in lasts if _are_multiples(written, last)), 0.0)
    return np.maximum(np.full(len(counts), digit), last) * scale


def _are_multiples(values: Instants, unit: float | Instants) -> bool:
    return bool(np.abs(values / unit - np.round(values / unit)).max() < _EXACT)


def _moves_alike(states: list[np.ndarray], still: np.ndarray) -> bool:
    """At a simulator's breakpoint the time truly stands still, and so do the states."""
    if not still.any():
        return True
    with np.errstate(all="ignore"):
        changes = (np.nan_to_num(np.abs(np.diff(state))) for state in states)
        ratios = [own[still].mean() / own[~still].mean() for own in changes if own.any()]
        return bool(ratios) and bool(1 / 3 < np.median(ratios) < 3)
