"""The steps of runs, with a row of NaN wherever no transition may be taken."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.runs import Run, Signals, continuous_hint
from ddjax.io.tables.table import and_more, warn
from ddjax.io.tables.times import JITTER

_SAME_PERIOD = 0.05
# Times that stay within this share of a step from an even grid were only rounded.
_ROUNDING = 1e-3
# A logger with a clock has at most this share of steps that are neither a period nor a dropout.
_ODD_SHARE = 0.1
# Without a clock, a gap is over twice as long as the third longest of the 129 steps around it.
_GAP_FACTOR, _GAP_RANK, _GAP_WINDOW = 2.05, 3, 129

Steps: TypeAlias = Float[np.ndarray, " steps"]
Breaks: TypeAlias = Bool[np.ndarray, " steps"]


class SampledRun(NamedTuple):
    """Signals, and in seconds either their period or, if they have none, each of their steps."""

    source: str
    signals: Signals
    dt: float | None = None
    steps: Steps | None = None


def sampled(run: Run, *, continuous: bool) -> SampledRun:
    """Only a plant in continuous time can use steps of unlike lengths."""
    if run.times is None:
        return _split(run, _empty_rows(run))
    steps = np.diff(run.times.elapsed)
    if not (steps > 0).any():
        place = run.table.place(0, run.time_column)
        raise InputError(f"{place}: no two consecutive rows have a time")
    period, keeps_steps = _period(steps[steps > 0]), continuous and run.times.in_seconds
    regular = np.abs(steps - period) <= JITTER * period
    odd = ~regular & (steps < (2 - JITTER) * period)
    breaks = ~regular
    if keeps_steps:
        is_clocked = odd.mean() <= _ODD_SHARE
        longest = (1 + JITTER) * period if is_clocked else _longest_steps(steps)
        breaks = ~((steps > 0) & (steps <= longest))
    if breaks.all():
        raise InputError(f"{run.table.place(0, run.time_column)}: the times have no usable step")
    period = float(steps[~breaks].mean())
    if breaks.any():
        is_uneven = odd.any() and run.times.in_seconds and not continuous
        _report_gaps(run, breaks, steps / period, continuous_hint() if is_uneven else "")
    samples = _split(run, breaks)
    if keeps_steps and np.abs(np.cumsum(steps[~breaks] - period)).max() > _ROUNDING * period:
        return samples._replace(steps=np.repeat(np.where(breaks, np.nan, steps), 1 + breaks))
    return samples._replace(dt=period if run.times.in_seconds and period < np.inf else None)


def join_samples(runs: Sequence[SampledRun], *, continuous: bool = False) -> SampledRun:
    """The runs one after the other, with a row of NaN between them."""
    if len(runs) == 1:
        return runs[0]
    dt, steps = _joined_steps(runs) if continuous else (_common_period(runs), None)
    arrays = [list(run.signals.values()) for run in runs]
    columns = sum(array[0].size for array in arrays[0])
    limits.require_table("the joined log", sum(len(run[0]) for run in arrays), columns)
    signals = {}
    for signal, first in runs[0].signals.items():
        gap = np.full_like(first[:1], np.nan)
        parts = [part for run in runs for part in (run.signals[signal], gap)]
        signals[signal] = np.concatenate(parts[:-1])
    return SampledRun(runs[0].source, signals, dt, steps)


def _common_period(runs: Sequence[SampledRun]) -> float | None:
    timed = [(run.source, run.dt) for run in runs if run.dt]
    for source, dt in timed:
        if abs(dt / timed[0][1] - 1) > _SAME_PERIOD:
            raise InputError(
                f"{source} is sampled every {dt:.4g} s and {timed[0][0]} every {timed[0][1]:.4g} "
                f"s; the runs of one design need one sampling period{continuous_hint()}"
            )
    return timed[0][1] if timed else None


def _joined_steps(runs: Sequence[SampledRun]) -> tuple[float | None, Steps | None]:
    parts: list[Steps] = []
    for run in runs:
        if run.dt is None and run.steps is None:
            raise InputError(f"{run.source} needs times in seconds for a plant in continuous time")
        of_run = np.full(len(run.signals["x"]) - 1, run.dt) if run.steps is None else run.steps
        parts += of_run, np.full(2, np.nan)
    steps, first = np.concatenate(parts[:-1]), runs[0].dt
    if first and np.abs(np.nancumsum(steps - first)).max() <= _ROUNDING * first:
        return first, None
    return None, steps


def _split(run: Run, breaks: Breaks) -> SampledRun:
    places = 1 + np.flatnonzero(breaks)
    signals = {
        name: np.insert(values, places, np.nan, axis=0) if places.size else values
        for name, values in run.signals.items()
    }
    return SampledRun(run.table.source, signals)


def _empty_rows(run: Run) -> Breaks:
    """Without times, an empty row may stand for a lost sample."""
    table = run.table
    steps = np.diff(table.rows)
    breaks = steps > min(steps.min(), 2)
    if breaks.any():
        warn(
            f"{table.source}, row {table.rows[breaks.argmax()] + 1} is empty and there is no time "
            f"column, so no transition is taken across it ({breaks.sum()} in all)"
        )
    return breaks


def _period(steps: Steps) -> float:
    # The lower quartile is still one period in a log that has lost most of its samples.
    period = np.quantile(steps, 0.25, method="lower")
    return float(np.median(steps[np.abs(steps - period) <= 2 * JITTER * period]))


def _longest_steps(steps: Steps) -> Steps:
    """A simulator takes its long steps again and again, whereas a dropout stands alone."""
    from scipy.ndimage import rank_filter

    padded = np.pad(np.nan_to_num(steps), _GAP_WINDOW)
    usual = rank_filter(padded, -_GAP_RANK, _GAP_WINDOW)[_GAP_WINDOW:-_GAP_WINDOW]
    return _GAP_FACTOR * np.maximum(usual, np.nanmedian(steps))


def _report_gaps(run: Run, breaks: Breaks, periods: Steps, hint: str) -> None:
    step = int(breaks.argmax())
    cause = f"a gap in time, with a step of {periods[step]:.3g} sampling periods"
    if np.isnan(periods[step]):
        cause = "a time is missing here or in the row above"
    elif periods[step] == 0:
        cause = "a state jumps while the time stands still"
    elif periods[step] < 1:
        cause = f"a step of only {periods[step]:.3g} sampling periods"
    more = and_more(breaks.sum() - 1)
    place = run.table.place(step + 1, run.time_column)
    warn(f"{place}: {cause}; the transition across it is dropped{more}{hint}")
