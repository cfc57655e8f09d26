"""Runs at one even sampling period, with a row of NaN wherever no transition may be taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.runs import Run, Signals
from ddjax.io.tables.table import warn
from ddjax.io.tables.times import JITTER, Times

_SAME_PERIOD = 0.05


class Samples(NamedTuple):
    """Signals, and their period in seconds if it is known."""

    source: str
    signals: Signals
    dt: float | None = None


def evenly_sampled(run: Run) -> Samples:
    breaks, dt = (_empty_rows(run), None) if run.times is None else _gaps(run, run.times)
    places = 1 + np.flatnonzero(breaks)
    signals = {
        name: np.insert(values, places, np.nan, axis=0) if places.size else values
        for name, values in run.signals.items()
    }
    return Samples(run.table.source, signals, dt)


def join_samples(runs: Sequence[Samples]) -> Samples:
    """The runs one after the other, with a row of NaN between them."""
    if len(runs) == 1:
        return runs[0]
    timed = [(run.source, run.dt) for run in runs if run.dt]
    for source, dt in timed:
        if abs(dt / timed[0][1] - 1) > _SAME_PERIOD:
            raise InputError(
                f"{source} is sampled every {dt:.4g} s and {timed[0][0]} every "
                f"{timed[0][1]:.4g} s; the runs of one design need one sampling period"
            )
    arrays = [list(run.signals.values()) for run in runs]
    columns = sum(array[0].size for array in arrays[0])
    limits.require_table("the joined log", sum(len(run[0]) for run in arrays), columns)
    signals = {}
    for signal, first in runs[0].signals.items():
        gap = np.full_like(first[:1], np.nan)
        parts = [part for run in runs for part in (run.signals[signal], gap)]
        signals[signal] = np.concatenate(parts[:-1])
    return Samples(runs[0].source, signals, timed[0][1] if timed else None)


def _empty_rows(run: Run) -> Bool[np.ndarray, " steps"]:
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


def _gaps(run: Run, times: Times) -> tuple[Bool[np.ndarray, " steps"], float | None]:
    steps = np.diff(times.elapsed)
    breaks = _uneven(steps)
    if breaks.all():
        place = run.table.place(0, run.time_column)
        raise InputError(f"{place}: no two rows in a row have a time")
    period = float(steps[~breaks].mean())
    if breaks.any():
        _report_gaps(run, breaks, steps / period)
    return breaks, period if times.in_seconds else None


def _uneven(steps: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    if np.isnan(steps).all():
        return np.isnan(steps)
    # The lower quartile is still one period in a log that has lost most of its samples.
    period = np.nanquantile(steps, 0.25, method="lower")
    period = np.median(steps[np.abs(steps - period) <= 2 * JITTER * abs(period)])
    return ~(np.abs(steps - period) <= JITTER * period)


def _report_gaps(run: Run, breaks: np.ndarray, periods: np.ndarray) -> None:
    step = int(breaks.argmax())
    cause = f"a gap in time, with a step of {periods[step]:.3g} sampling periods"
    if np.isnan(periods[step]):
        cause = "a time is missing here or in the row above"
    elif periods[step] < 1:
        cause = f"a step of only {periods[step]:.3g} sampling periods"
    more = f", as are {breaks.sum() - 1} more like it" if breaks.sum() > 1 else ""
    place = run.table.place(step + 1, run.time_column)
    warn(f"{place}: {cause}; the transition across it is dropped{more}")
