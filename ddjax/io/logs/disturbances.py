"""Measured disturbances: the columns `d` that all units share, and each unit's own.

What a description names must be there. A column that only has such a name, as a duty cycle d1 may,
never causes an error: if it cannot serve, it is left out with a warning.
"""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.columns import find_column, standard_disturbance
from ddjax.io.logs.description import Description
from ddjax.io.logs.runs import Run
from ddjax.io.tables.numbers import with_readings
from ddjax.io.tables.table import Table, key, listing, quoted, warn

_MOST_MISSING = 0.1
# The share of a column's variation that the unit's other signals must leave unexplained.
_OWN_SHARE = 0.01

Column: TypeAlias = Float[np.ndarray, " rows"]
Titles: TypeAlias = list[list[str]]
"""For each unit, the columns of its disturbances, the shared ones first."""


def with_disturbances(
    runs: Sequence[Run], units: Sequence[str], description: Description
) -> tuple[Sequence[Run], Titles]:
    """The runs with the signal d, padded with zeros, if any unit has one."""
    if description.names_disturbances:
        by_unit = (getattr(description.units.get(key(unit)), "d", None) for unit in units)
        titles = [[*(description.d or ()), *(names or ())] for names in by_unit]
        values = {title: _described(runs, title, description) for title in _distinct(titles)}
    elif description.columns:
        return runs, [[] for _ in units]
    else:
        titles, values = _discovered(runs, units)
    if not (width := max(map(len, titles))):
        return runs, titles
    source, rows = runs[0].table.source, sum(len(run.table.rows) for run in runs)
    limits.require(f"{source}: d", width, limits.CHANNELS)
    limits.require(f"{source}: d, for all units,", rows * len(units) * width, limits.VALUES)
    extended = []
    for k, run in enumerate(runs):
        d = np.zeros((len(run.table.rows), len(units), width))
        for i, names in enumerate(titles):
            for channel, title in enumerate(names):
                d[:, i, channel] = values[title][k]
        extended.append(run._replace(signals=run.signals | {"d": d}))
    if gappy := [t for t in _distinct(titles) if any(np.isnan(c[:-1]).any() for c in values[t])]:
        warn(f"{source}: values are missing in {listing(gappy)}; their transitions are dropped")
    return extended, titles


def _distinct(titles: Titles) -> list[str]:
    return list(dict.fromkeys(title for names in titles for title in names))


def _described(runs: Sequence[Run], title: str, description: Description) -> list[Column]:
    columns = _in_each([run.table for run in runs], title)
    if all(np.isnan(column).all() for column in columns):
        raise InputError(f"{description.source}: the disturbance {quoted(title)} has no values")
    return columns


def _in_each(tables: Sequence[Table], title: str) -> list[Column]:
    positions = [find_column(table, title) for table in tables]
    return [with_readings(t, [i]).columns[i] for t, i in zip(tables, positions, strict=True)]


def _discovered(
    runs: Sequence[Run], units: Sequence[str]
) -> tuple[Titles, dict[str, list[Column]]]:
    first, known = runs[0].table, {"", *map(key, units)}
    owners: dict[str, list[str]] = {}
    values: dict[str, list[Column]] = {}
    for title in sorted(dict.fromkeys(first.header), key=_by_number):
        if (owner := standard_disturbance(title)) not in known:
            continue
        try:
            values[title] = _complete(_in_each([run.table for run in runs], title), title)
        except InputError as fault:
            warn(f"{quoted(title)} is not taken as a measured disturbance: {fault}")
        else:
            owners.setdefault(owner or "", []).append(title)
    titles: Titles = [[] for _ in units]
    idle: dict[str, None] = {}
    for i, unit in enumerate(units if values else ()):
        others = [np.concatenate([run.signals[s][:, i] for run in runs]) for s in runs[0].signals]
        for title in (*owners.get("", ()), *owners.get(key(unit), ())):
            column = np.concatenate(values[title])[:, None]
            if len(titles[i]) < limits.CHANNELS.most and _is_own_signal(column, np.hstack(others)):
                titles[i].append(title)
                others.append(column)
            elif np.nan_to_num(column).any():  # zeros are padding
                idle[title] = None
    if idle:
        subject = listing(idle) if len(idle) == 1 else f"each of {listing(idle)}"
        warn(
            f"{first.source}: {subject} is not taken as a measured disturbance where it is "
            "constant or follows the unit's other signals; `d` in a description overrides this"
        )
    return titles, values


def _by_number(title: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d{1,4}", title)]


def _complete(columns: list[Column], title: str) -> list[Column]:
    if np.isnan(np.concatenate([column[:-1] for column in columns])).mean() > _MOST_MISSING:
        raise InputError(f"over {_MOST_MISSING:.0%} of the values of {quoted(title)} are missing")
    return columns


def _is_own_signal(column: np.ndarray, others: np.ndarray) -> bool:
    signals = np.hstack([others, column])
    signals = signals[np.isfinite(signals).all(axis=1)]
    if len(signals) < 2 or not np.ptp(signals[:, -1] / 2):
        return False
    signals = signals / np.abs(signals).max(axis=0).clip(min=np.finfo(float).tiny)
    signals -= signals.mean(axis=0)
    others, column = signals[:, :-1], signals[:, -1]
    residual = column - others @ np.linalg.lstsq(others, column)[0]
    return bool(np.linalg.norm(residual) > _OWN_SHARE * np.linalg.norm(column))
