"""Find the blocks of a store that are marked as done, but whose files are lost or cut short.

Zarr writes no file for a chunk of fill values, and reads a missing file as such a chunk. So the
outcomes must vouch for each other: every network has units, and their statuses tell which other
outcomes it must have.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from ddjax.options import GIVEN
from ddjax.studies.jobs import NOT_AUDITED
from ddjax.studies.layout import NO_COUNT, Results, extra_outcomes
from ddjax.synthesis.status import Status

_COUNTS = ("outside", "refuted_units")
_UNDECODABLE = (RuntimeError, ValueError)


def survey(folder: Path, results: Results) -> tuple[Bool[np.ndarray, "cells blocks"], ...]:
    """Which blocks are marked as done, and which are damaged."""
    description, block = results.description, results.description["block"]
    damaged = np.zeros(results.done.shape, bool)

    def any_in_block(flags: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(flags, range(0, description["networks"], block), axis=1)

    done = _read(results.done, damaged)
    found = {
        name: _read(array, damaged) for name, array in results.arrays.items() if name not in GIVEN
    }
    counts = found["unit_count"]
    with_gain = counts[..., Status.CERTIFIED]
    units = counts.sum(axis=-1) + np.maximum(found.get("refuted_units", 0), 0)
    certified = with_gain == units
    lacking = (units == 0) | (certified & (~found["certified"] | (found["audit"] == NOT_AUDITED)))
    lacking |= np.isnan(found["margin"])
    expected = [extra_outcomes(cell, description["keep"]) for cell in description["cells"]]
    for index, names in enumerate(expected):
        for name in found.keys() & names:
            values = found[name][index]
            missing = values == NO_COUNT if name in _COUNTS else np.isnan(values)
            lacking[index] |= missing & (certified[index] | (name in (*_COUNTS, "set_radius")))
    lost = any_in_block(lacking)
    for name in results.arrays.keys() & GIVEN:
        # Gains can be too many to read, so only their files are looked at.
        needed = any_in_block(with_gain > 0) & np.array([[name in names] for names in expected])
        for place, path in chunk_files(folder / name):
            needed[place] &= path.stat().st_size == 0
        lost |= needed
    return done, damaged | (done & lost)


def chunk_files(array: Path) -> Iterator[tuple[tuple[int, int], Path]]:
    """Each file of an array's values, with its cell and block."""
    for path in list(array.glob("c/**/*")):
        indices = path.relative_to(array / "c").parts
        if path.is_file() and all(map(str.isdecimal, indices)):
            yield (int(indices[0]), int(indices[1])), path


def _read(array: Any, damaged: np.ndarray) -> np.ndarray:
    """The array's values. The blocks that cannot be decoded are marked in `damaged`."""
    with contextlib.suppress(*_UNDECODABLE):
        return array[...]
    values, size = np.full(array.shape, array.fill_value, array.dtype), array.chunks[1]
    for cell, block in np.ndindex(damaged.shape):
        place = (cell, slice(block * size, (block + 1) * size))
        try:
            values[place] = array[place]
        except _UNDECODABLE:
            damaged[cell, block] = True
    return values
